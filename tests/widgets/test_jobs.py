"""Each job from its pixels to its result."""

import re

import dask.array as da
import numpy as np
import pytest
import tifffile
from napari.layers import Points, Shapes, Surface, Tracks, Vectors
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from napari_polytomo import Detections, Stack, compare, simulate, simulate_marker_scan
from napari_polytomo.core.simulate.markers import simulate_marker_tracks
from napari_polytomo.layers import result_from_layer, tracks_from_layer
from napari_polytomo.layers.reader import point_to_workflow
from napari_polytomo.layers.stacks import stack_layer

PLUGIN = "napari-polytomo"


def only(layers, kind):
    (layer,) = (layer for layer in layers if isinstance(layer, kind))
    return layer


def assert_same_shape(points, truth, tolerance):
    assert_allclose(np.sort(pdist(points)), np.sort(pdist(truth)), atol=tolerance)


def assert_rings_match_the_table(user, tolerance=1e-6):
    result, rings = user.report.result, tracks_from_layer(user.viewer.layers["vertices"])
    assert_allclose(rings.positions, result.geometry.project(result.vertices), atol=tolerance)
    assert rings.names is None


def test_each_stages_button_in_turn_gives_the_true_surface(user, companion, scene, tmp_path):
    tifffile.imwrite(tmp_path / "views.tif", scene.stack, photometric="minisblack")
    user.viewer.open(tmp_path / "views.tif", plugin=PLUGIN)
    find = user.dock("Find vertices")
    assert find.controls["n_vertices"].native.text() == "estimate"
    find.controls["n_vertices"].value = 5
    assert "How many: 5" in user.workflow.facts.text()
    user.press(find)
    points = only(user.viewer.layers, Points)
    assert len(points.data) == 25
    assert len(np.unique(points.border_color, axis=0)) == 1
    assert user.states == ["done", "not run", "not run", "not run", "optional"]

    user.press(user.dock("Pair"))
    assert len(np.unique(np.c_[points.features["id"], points.border_color], axis=0)) == 5
    assert len(np.unique(points.border_color, axis=0)) == 5

    user.press(user.dock("Reconstruct"))
    surface = only(user.report.companion.viewer.layers, Surface)
    assert_same_shape(surface.data[0], scene.truth.vertices, 2.0)
    assert_rings_match_the_table(user, 2.0)

    user.press(user.dock("Fit to images"))
    assert_same_shape(surface.data[0], scene.truth.vertices, 0.2)
    assert compare(result_from_layer(surface), scene.truth).direction_deg < 0.3
    noise = np.asarray(user.viewer.layers["residual"].data).std(axis=(1, 2))
    assert_allclose(noise, scene.truth.noise, rtol=0.15)
    assert user.states == ["done"] * 4 + ["optional"]
    assert_rings_match_the_table(user)

    find.controls["n_vertices"].value = 6
    assert user.states == ["out of date"] * 4 + ["optional"]
    assert "Out of date" in user.report.verdict.text()


def test_the_noisy_sample_in_one_click(user, monkeypatch):
    hints = []
    monkeypatch.setattr("napari_polytomo.layers.reader.show_info", hints.append)
    user.viewer.open_sample(PLUGIN, "polyhedron")
    workflow = user.workflow
    point_to_workflow()
    assert len(hints) == 1
    assert "Plugins > Polytomo > Workflow" in hints[0]
    assert "0.25 nm a pixel, from the ImageJ metadata" in workflow.facts.text()
    workflow.rows["fit"].form.controls["n_vertices"].value = 6
    user.press(workflow)
    assert_rings_match_the_table(user)
    result = user.report.result
    assert result.reliable
    shown = re.search(r"Volume\s+(\S+) ± \S+ nm³", user.report.summary.toPlainText())[1]
    assert float(shown.replace(",", "")) == pytest.approx(result.volume * 0.25**3, 1e-3)
    assert user.viewer.dims.nsteps[0] == 8
    user.switch("3D")
    assert len(only(user.viewer.layers, Surface).data[0]) == 6
    assert len(user.viewer.layers["directions"].data) == 8


def test_a_rectangle_picks_one_particle_of_a_lazy_scaled_layer(user, scene, slow_fit):
    other = scene.stack[::-1]
    field = da.from_array(np.concatenate([other, scene.stack], axis=2), chunks=(1, -1, -1))
    place = {"scale": (1, 2, 2), "translate": (0, 50, 10), "units": ("pixel", "nm", "nm")}
    image = user.viewer.add_image(field, **place)
    user.workflow.controls["job"].value = "polyhedron"
    slow_fit.release.set()
    user.workflow.form.draw.native.click()
    assert "Draw a rectangle" in user.press(user.workflow, fails=True)
    corners = [image.data_to_world((0, *corner))[1:] for corner in ((-4, 95.5), (99, 200))]
    only(user.viewer.layers, Shapes).add_rectangles([np.array(corners) / 2])
    user.press(user.workflow)

    assert_allclose(slow_fit.stack.data, scene.stack)
    assert (slow_fit.stack.pixel_size, slow_fit.stack.pixel_unit) == (2, "nanometer")
    x, y = scene.truth.geometry.project(scene.truth.vertices)[0].mean(axis=0)
    points = user.viewer.layers["vertices"]
    image.scale = (1, 3, 3)
    drawn = points.data_to_world(points.data[:5].mean(axis=0))
    assert_allclose(drawn, image.data_to_world((0, y + 47.5, x + 47.5 + 96)), atol=0.5)
    user.workflow.controls["region"].value = None
    assert user.workflow.session.inputs["region"] is None


def test_simulated_point_sources_come_out_as_3d_points(user, companion):
    dock = user.dock("Simulate")
    for name, value in {"scene": "points", "size": 64, "snr_db": 15, "n_views": 4}.items():
        dock.controls[name].value = value
    user.press(dock)
    user.press(dock)
    (image,) = user.viewer.layers
    assert user.workflow.rows["find"].text() == "1  Find sources"
    user.press(user.workflow)
    sources = only(user.report.companion.viewer.layers, Points)
    assert_same_shape(sources.data, image.metadata["truth"].vertices, 0.3)


@pytest.mark.parametrize(
    ("settings", "call"),
    [
        ({"scene": "markers", "tilt_range": 60}, "simulate_marker_scan(size=48"),
        ({"imaging": "bright field", "solid": "cube"}, "bright_field=True"),
    ],
)
def test_a_simulated_series_has_the_views_that_were_asked_for(user, settings, call):
    dock = user.dock("Simulate")
    for name, value in {**settings, "size": 48, "n_views": 5}.items():
        dock.controls[name].value = value
    assert dock.controls["snr_db"].native.isHidden()
    user.press(dock)
    assert call in dock.session.source
    assert np.ptp(dock.session.inputs.known().angles_deg) == pytest.approx(130, abs=10.1)
    assert user.viewer.layers[0].data.shape == (5, 48, 48)


def test_a_tilt_series_is_mirrored_and_then_oriented(user, monkeypatch):
    tilts = np.linspace(-60, 60, 5)
    scene = simulate(n_vertices=4, tilts_deg=tilts, size=96, kernel="gaussian:1.2", rng=1)
    data, options, _ = stack_layer(Stack(scene.stack, tilts), "series")
    user.viewer.add_image(data, **options)
    seen = Detections(tuple(scene.truth.geometry.project(scene.truth.vertices)), (96, 96))
    monkeypatch.setattr("napari_polytomo.find_vertices", lambda *_, **__: seen)
    user.press(user.workflow.rows["reconstruct"])
    before = user.report.result
    user.report.mirror.native.click()
    user.wait()
    assert_allclose(user.report.result.vertices, before.vertices * [1, 1, -1])
    assert "cannot tell a shape from its mirror image" in user.report.summary.toPlainText()

    user.press(user.dock("Orient"))
    result = user.report.result
    assert_allclose(np.sort(result.vertices, axis=0), np.sort(scene.truth.vertices, axis=0), atol=1)
    assert "mirror image is ruled out" in user.report.summary.toPlainText()
    assert user.states[-1] == "done"


def test_a_marker_scan_stage_by_stage_and_in_one_click(user):
    scan = simulate_marker_scan(beam="parallel", n_views=16, n_markers=5, size=64, diameter=4)
    data, options, _ = stack_layer(scan.stack, "scan")
    image, layers = user.viewer.add_image(data, **options), user.viewer.layers
    assert user.workflow.controls["job"].value == "markers"
    for name in ("Detect markers", "Link", "Calibrate", "Slice"):
        user.press(user.dock(name))
    assert user.states == ["done"] * 4
    assert len(np.unique(only(layers, Tracks).data[:, 0])) == 5
    assert isinstance(layers["positions"], Vectors)
    measured, nominal = layers["slice"], layers["stage slice"]
    lefts, rights = np.array([x.extent.world[:, -1] for x in (image, measured, nominal)]).T
    assert (lefts[1:] > rights[:-1]).all()
    assert not np.allclose(measured.data, nominal.data)

    names = [layer.name for layer in layers]
    user.press(user.workflow)
    assert [layer.name for layer in layers] == names
    assert user.viewer.dims.nsteps[0] == 16
    result = user.report.result
    errors = np.array([result.angles_deg, scan.stack.angles_deg]) - scan.truth.angles_deg
    assert errors[0].std() < 0.3 < errors[1].std()
    dots, _, (bars,) = user.report.pages["Angles"].axes.containers[0]
    assert_allclose(dots.get_xydata().sum(axis=1), result.angles_deg)
    assert_allclose(np.ptp(bars.get_segments(), axis=1)[:, 1], 2 * result.angle_errors_deg)

    user.workflow.session.inputs.set("exclude_views", "3")
    user.report.again.native.click()
    user.wait()
    assert result_from_layer(layers["slice"]).excluded_views == (3,)


def test_tracks_from_a_file_calibrate_without_images(user, tmp_path):
    truth = simulate_marker_tracks(beam="parallel", n_views=20, noise=0.01)
    truth.save(path := tmp_path / "beads.tracks.csv")
    np.savetxt(tmp_path / "stage.tlt", truth.nominal_angles_deg)
    dock = user.dock("Calibrate")
    user.viewer.open(path, plugin=PLUGIN)
    dock.controls["angles"].value = tmp_path / "stage.tlt"
    dock.controls["distances"].value = "0 to 1"
    assert "Cannot read the distance" in user.press(dock, fails=True)
    dock.controls["distances"].value = f"0 1 {3 * pdist(truth.markers)[0]}"
    user.press(dock)
    assert np.std(user.report.result.angles_deg - truth.angles_deg) < 0.05
    assert user.report.result.voxel_size == pytest.approx(3, 0.01)
    assert user.viewer.dims.nsteps[0] == 20
    user.viewer.layers.clear()
    user.viewer.add_image(np.zeros((20, 9, 9)))
    assert user.workflow.session.inputs.known().angles_deg is None


def test_a_sinogram_gives_a_polygon(user, tmp_path):
    simulator, dock = user.dock("Simulate"), user.dock("Reconstruct in 2D")
    settings = {"scene": "sinogram", "scene_vertices": 3, "n_views": 5, "size": 48, "snr_db": 50}
    for name, value in settings.items():
        simulator.controls[name].value = value
    user.press(simulator)
    dock.controls["n_vertices"].value = 3
    dock.controls["kernel"].value = simulator.controls["scene_kernel"].value
    dock.controls["exclude_views"].value = "2"
    truth = user.viewer.layers[0].metadata["truth"]
    np.savetxt(tmp_path / "rows.tlt", truth.angles_deg)
    user.viewer.open(tmp_path / "rows.tlt", plugin=PLUGIN)
    user.press(dock)
    polygon = only(user.viewer.layers, Shapes)
    result = result_from_layer(polygon)
    assert_same_shape(polygon.data[0], truth.vertices, 0.5)
    assert_allclose(np.sort(result.vertices, axis=0), np.sort(truth.vertices, axis=0), atol=1)
    assert result.excluded_views == (2,)
    assert len(user.viewer.layers[-2].data) == 4 * 3
    assert "angles = array([" in user.workflow.session.source
