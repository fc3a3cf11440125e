from dataclasses import replace

import numpy as np
import pytest
from napari.layers import Points, Shapes, Surface
from napari.layers._layer_actions import _duplicate_layer
from numpy.testing import assert_allclose

from napari_polytomo import PolytomoError, simulate, simulate_2d
from napari_polytomo.layers import add_result, result_from_layer
from napari_polytomo.layers.placement import mapped
from napari_polytomo.layers.scene import look_along


def test_the_surface_is_outward_and_in_physical_units(viewer, scene):
    result = replace(scene.truth, pixel_size=0.5, pixel_unit="nanometer")
    layers = add_result(viewer, result)
    vertices, faces = layers[0].data[:2]
    assert_allclose(vertices, result.vertices[:, ::-1])
    assert np.linalg.det(vertices[faces]).sum() / 6 == pytest.approx(result.volume)
    assert_allclose(abs(layers[0].scale), 0.5)
    assert {str(unit) for unit in layers[0].units} == {"nanometer"}
    assert all(result_from_layer(layer) is result for layer in layers)


def test_the_camera_sees_what_the_view_saw_and_not_its_mirror_image(viewer, scene):
    result = scene.truth
    surface = add_result(viewer, result)[0]
    world, camera = mapped(surface.data_to_world, surface.data[0]), viewer.scene.camera
    assert camera.handedness == "right"
    for view, rotation in enumerate(result.rotations):
        look_along(viewer, result, view)
        away, up = np.array(camera.view_direction), np.array(camera.up_direction)
        on_screen = world @ np.array([np.cross(away, up), -up, away]).T
        assert_allclose(on_screen, result.vertices @ rotation.T, atol=1e-6)


def test_overlays_lie_on_a_region_of_a_scaled_stack(viewer, scene):
    field = np.pad(scene.stack, ((0, 0), (10, 5), (20, 0)))
    image = viewer.add_image(field, scale=(1, 2, 2), translate=(0, 30, -7))
    model, residual, edges = add_result(viewer, scene.truth, image=image, region=(10, 20, 74, 100))
    assert viewer.dims.nsteps[0] == 4
    assert viewer.layers[-1] is edges
    assert_allclose(model.data_to_world((0, 0, 0)), image.data_to_world((0, 10, 20)))
    assert_allclose(np.asarray(model.data) + np.asarray(residual.data), scene.stack, atol=1e-4)
    assert np.asarray(residual.data[2, :, 8:-8]).std() == pytest.approx(scene.truth.noise[2], 0.1)

    x, y = scene.truth.geometry.project(scene.truth.vertices)[2].T
    in_view = edges.data[edges.data[:, 0, 0] == 2]
    ends = np.r_[in_view[:, 0], in_view.sum(axis=1)][:, 1:]
    assert len(in_view) == len(scene.truth.edges)
    assert_allclose(
        np.unique(ends.round(3), axis=0), sorted(zip(y + 41.5, x + 59.5, strict=True)), atol=2e-3
    )


def test_a_new_result_updates_the_layers_and_keeps_a_users_name(viewer, scene):
    first = add_result(viewer, scene.truth)
    first[1].name = "mine"
    cube = replace(simulate("cube", size=32).truth, doubts=("No.",), handedness_known=False)
    assert add_result(viewer, cube) == first == list(viewer.layers)
    assert len(first[0].data[0]) == 8
    assert first[0].name == "UNRELIABLE polyhedron"
    assert first[1].name == "mine"
    assert max(len(layer.name) for layer in first) <= 24  # What napari's list can show.

    sources = add_result(viewer, simulate(shape="points", n_vertices=9, size=32).truth)
    assert isinstance(sources[0], Points)
    assert len(sources[0].data) == 9
    assert not any(isinstance(layer, Surface) for layer in viewer.layers)


@pytest.mark.parametrize(("shape", "kind"), [("polygon", Shapes), ("points", Points)])
def test_a_planar_result_lies_beside_its_sinogram(viewer, shape, kind):
    scene = simulate_2d(shape, n_vertices=4, n_views=5, size=64)
    image = viewer.add_image(scene.sinogram, scale=(6, 1))
    dots, layer = add_result(viewer, scene.truth, image=image)
    assert isinstance(layer, kind)
    assert "mirror" in layer.name
    assert_allclose(np.squeeze(layer.data), scene.truth.vertices[:, ::-1], atol=1e-4)
    assert layer.extent.world[0, 1] > image.extent.world[1, 1]
    assert_allclose(
        mapped(dots.data_to_world, dots.data)[4], [6, scene.truth.project()[1, 0] + 31.5]
    )


def duplicate(viewer, layer):
    """The Duplicate Layer menu item, which napari offers only as a private function."""
    viewer.layers.selection.active = layer
    _duplicate_layer(viewer.layers)
    return viewer.layers[f"{layer.name} copy"]


def test_a_users_copy_of_a_layer_is_left_alone(viewer, scene):
    surface = add_result(viewer, scene.truth)[0]
    copy = duplicate(viewer, surface)
    add_result(viewer, simulate("cube", size=32).truth)
    assert (len(surface.data[0]), len(copy.data[0])) == (8, 5)
    assert len(result_from_layer(copy).vertices) == 5


def test_what_is_not_a_result_of_this_stack_is_refused(viewer, scene):
    image = viewer.add_image(scene.stack[:3])
    with pytest.raises(PolytomoError, match="does not match"):
        add_result(viewer, scene.truth, image=image)
    with pytest.raises(PolytomoError, match="Expected a reconstruction"):
        add_result(viewer, scene.stack)
    with pytest.raises(PolytomoError, match="holds no result"):
        result_from_layer(image)


def test_sources_with_a_size_are_drawn_at_that_size(viewer):
    radii = np.array([1.0, 2.0, 3.0, 4.0])
    balls = replace(simulate(shape="points", n_vertices=4, size=32).truth, radii=radii)
    discs = replace(simulate_2d("points", n_vertices=4, size=32).truth, radii=radii)
    for result in (balls, discs):
        layer = add_result(viewer, result)[0]
        assert_allclose(layer.size, 2 * radii)
        assert_allclose(layer.features["radius"], radii)
