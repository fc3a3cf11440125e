from dataclasses import replace

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from napari_polytomo import PolytomoError, Reconstruction, simulate_microscope
from napari_polytomo.core.data.axis import in_order, series_rotations
from napari_polytomo.core.data.rearrange import as_series, renumbered
from napari_polytomo.core.simulate.solids import NAMED


def solid(vertices, **fields):
    views = series_rotations(5.0, np.array([-40.0, 0, 30]))
    return Reconstruction(
        shape="polyhedron",
        method="simulation",
        vertices=vertices,
        rotations=views,
        shifts=np.zeros((3, 2)),
        **fields,
    )


def truth(**options):
    return simulate_microscope(size=16, radius=6, tilts_deg=[-30, 0, 40], **options).truth


def test_a_rounded_cube_has_the_measures_of_its_slabs_cylinders_and_ball():
    cube = solid(10.0 * NAMED["cube"], rounding=3.0)
    assert cube.volume == pytest.approx(14**3 + 6 * 14**2 * 3 + 3 * 14 * np.pi * 9 + 36 * np.pi)
    assert cube.surface_area == pytest.approx(6 * 14**2 + 6 * 14 * np.pi * 3 + 36 * np.pi)
    assert (len(cube.facets), cube.habit) == (6, "cube")
    assert cube.aspect_ratio == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    "options", [{"rounding": 0.2}, {"rounding": 1.0}, {"dent": 0.3}, {"dent": -0.8}]
)
@pytest.mark.parametrize("name", ["cube", "octahedron", "random"])
def test_the_surface_is_closed_and_outward_and_holds_the_volume(name, options):
    result = truth(solid=name, **options)
    for each in (
        result,
        result.mirrored(),
        renumbered(result, np.arange(len(result.vertices))[::-1]),
    ):
        mesh = trimesh.Trimesh(*each.surface, process=False)
        assert mesh.is_volume
        assert mesh.volume == pytest.approx(result.volume, rel=0.02)


def test_rounding_that_does_not_fit_is_refused():
    with pytest.raises(PolytomoError, match="less than 10"):
        _ = solid(10.0 * NAMED["cube"], rounding=11.0).volume


@pytest.mark.parametrize("name", NAMED)
def test_habits_are_named_in_any_attitude(name):
    rng = np.random.default_rng(0)
    vertices = Rotation.random(rng=rng).apply(NAMED[name] * rng.uniform(0.96, 1.04, 3))
    assert solid(vertices).habit == {"pentagonal bipyramid": "decahedron"}.get(name, name)


def test_other_shapes_get_their_own_names_or_none():
    assert solid(NAMED["cube"] * [1.0, 1, 2]).habit == "cuboid"
    assert solid(NAMED["pentagonal bipyramid"] * [1, 1, 4]).habit == "pentagonal bipyramid"
    assert solid(NAMED["hexagonal prism"] * [1, 1, 4]).habit == "hexagonal rod"
    assert truth(solid="random").habit is None
    assert truth(dent=0.3).habit == "concave cube"
    ball = solid(10.0 * NAMED["cube"], rounding=9.9)
    assert (ball.habit, ball.facets) == ("sphere", ())


def test_shell_thickness_is_the_gap_between_two_cubes():
    shell = solid(10.0 * NAMED["cube"])
    assert replace(shell, core=solid(6.0 * NAMED["cube"])).shell_thickness == pytest.approx(4)


@pytest.mark.parametrize(
    "tilts", [[100.0, 70, 20, -10], [170.0, 200, 150, 230], [0.0, 120, 240, 350]]
)
def test_a_series_is_recovered_from_any_frame(tilts):
    views = series_rotations(20.0, np.array(tilts))
    result = replace(solid(NAMED["cube"] * [1.0, 2, 3]), rotations=views, shifts=np.zeros((4, 2)))
    found = as_series(result.turned(Rotation.random(rng=1).as_matrix()))
    expected = np.array(tilts) - (max(tilts) + min(tilts)) / 2
    np.testing.assert_allclose(abs(found.tilts_deg), abs(expected), atol=1e-9)
    np.testing.assert_allclose(found.rotations, series_rotations(20.0, found.tilts_deg), atol=1e-9)
    np.testing.assert_allclose(
        found.geometry.project(found.vertices), result.geometry.project(result.vertices), atol=1e-9
    )
    np.testing.assert_allclose(found.mirrored().tilts_deg, -found.tilts_deg, atol=1e-9)
    assert found.turned(Rotation.from_euler("x", 1).as_matrix()).tilts_deg is None


def test_order_allows_a_slip_only_in_a_long_series():
    assert in_order(np.array([0.0, 10, 20, 32, 27, 50, 60, 70, 80, 90]))
    assert not in_order(np.array([0.0, 32, 27, 60]))
    assert not in_order(np.array([0.0, 10, -10, 20, -20, 30, -30, 40, -40]))
