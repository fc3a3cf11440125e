"""Real particles and fields of them. The fits are core's to test; here the truth stands in."""

from dataclasses import replace

import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose
from qtpy.QtCore import Qt

from napari_polytomo import Stack, simulate_microscope
from napari_polytomo.layers import add_result
from napari_polytomo.layers.stacks import stack_layer
from napari_polytomo.widgets.charts import HistogramsPage

PLUGIN = "napari-polytomo"


def named(viewer, start):
    return next(layer for layer in viewer.layers if layer.name.startswith(start))


def volume(surface):
    return trimesh.Trimesh(*surface.data[:2], process=False).volume


def test_a_rounded_crystal_shows_its_surface_core_and_tilts(user):
    tilts = np.linspace(-60, 60, 5)
    scene = simulate_microscope("cube", tilts_deg=tilts, size=48, radius=16, core_density=2)
    result = replace(scene.truth, volume_error=12.0, tilt_errors_deg=np.full(5, 0.2))
    off = np.array([1, -1, 0, -1, 1])
    data, options, _ = stack_layer(Stack(scene.stack, result.tilts_deg + 30 - off), "series")
    viewer, report = user.viewer, user.dock("Result")
    add_result(viewer, result, image=viewer.add_image(data, **options))
    summary = report.summary.toPlainText()
    assert all(words in summary for words in ("cube", "± 12 px³", "Edge radius", "Core density"))
    assert_allclose(report.pages["Tilts"].plot.y, off, atol=1e-9)

    user.switch("3D")
    shell, core = named(viewer, "polyhedron"), viewer.layers["core"]
    assert volume(shell) == pytest.approx(result.volume, 0.01)
    assert volume(core) == pytest.approx(result.core.volume, 0.05)
    assert shell.opacity < core.opacity
    assert not viewer.layers["3D edges"].visible


def test_a_field_has_a_table_histograms_and_one_scene_that_reopens(user, monkeypatch, tmp_path):
    viewer, dock = user.viewer, user.dock("Simulate")
    for name, value in {
        "scene": "particles",
        "scene_vertices": 3,
        "size": 96,
        "n_views": 5,
    }.items():
        dock.controls[name].value = value
    user.press(dock)
    truth = viewer.layers[0].metadata["truth"]
    doubted = replace(truth.particles[1], doubts=("It overlaps.",))
    field = replace(truth, particles=(truth.particles[0], doubted, truth.particles[2]))
    monkeypatch.setattr("napari_polytomo.reconstruct_particles", lambda stack, **_: field)
    user.press(user.workflow)
    report, volumes = user.report, np.array([each.volume for each in field.particles])
    assert user.states == ["done"]
    assert len(np.unique(viewer.layers["outlines"].edge_color, axis=0)) == 2
    assert sum(bar.get_height() for bar in report.pages["Histograms"].chart.axes.patches) == 2

    table = report.tables["Particles"]
    table.sortItems(5, Qt.SortOrder.DescendingOrder)
    order = [int(table.item(row, 0).text()) for row in range(3)]
    assert order == list(np.argsort(-volumes))
    table.cellClicked.emit(order.index(1), 0)
    assert report.companion.result is doubted
    assert "It overlaps." in report.pages["Details"].toPlainText()
    x, y = field.geometry.project(field.positions)[viewer.dims.current_step[0], 1] + 47.5
    assert_allclose(viewer.scene.camera.center[1:], (y, x), atol=1e-3)
    report.tabs.setCurrentWidget(page := report.pages["Histograms"])
    assert report.companion.result is field
    page.measure.setCurrentIndex(1)
    assert page.chart.axes.get_xlabel() == page.measure.currentText()
    assert sum(bar.get_height() for bar in page.chart.axes.patches) == 2
    alike = HistogramsPage(viewer, {"aspect ratio": np.array([1, np.nextafter(1, 2)])})
    assert max(bar.get_height() for bar in alike.chart.axes.patches) == 2
    user.workflow.controls["job"].value = "markers"
    assert "set Object to Several particles" in user.workflow.facts.text()

    user.switch("3D")
    assert volume(named(viewer, "UNRELIABLE particles")) == pytest.approx(volumes[1], 0.02)
    named(viewer, "3D numbers").save(str(tmp_path / "field.json"), plugin=PLUGIN)
    viewer.layers.clear()
    sound, *_ = viewer.open(tmp_path / "field.json", plugin=PLUGIN)
    assert volume(sound) == pytest.approx(volumes[[0, 2]].sum(), 0.02)
    report.tables["Particles"].cellClicked.emit(2, 0)
    assert_allclose(viewer.scene.camera.center, field.positions[2, ::-1] * [-1, 1, 1], atol=1e-3)


def test_a_cubic_crystal_is_coloured_and_measured_by_family(user):
    tilts = np.linspace(-60, 60, 3)
    scene = simulate_microscope("truncated octahedron", tilts_deg=tilts, size=32, radius=12)
    result = replace(scene.truth, rounding=0.0, family_errors=np.full((3, 2), 0.01))
    report = user.dock("Result")
    add_result(user.viewer, result)
    for name, family in result.families.items():
        mesh = trimesh.Trimesh(*user.viewer.layers[f"{name} facets"].data[:2], process=False)
        assert mesh.area == pytest.approx(family.share * result.surface_area, 0.01)
    summary = report.summary.toPlainText()
    assert "22.4 ± 1.0% of the area, in 6 facets" in summary
    assert "assume a cubic lattice" in summary
    assert [report.tables["Facets"].item(row, 1).text() for row in (0, 13)] == ["{111}", "{100}"]


def test_a_field_is_clicked_and_mirrored_against_the_stage(user):
    tilts = np.linspace(-60, 60, 5)
    scene = simulate_microscope(n_particles=2, tilts_deg=tilts, size=48, radius=7)
    data, options, _ = stack_layer(Stack(scene.stack, tilts), "series")
    viewer, report, field = user.viewer, user.dock("Result"), scene.truth
    add_result(viewer, field, image=viewer.add_image(data, **options))
    for index, (x, y) in enumerate(field.geometry.project(field.positions)[2] + 23.5):
        user.click((2, y, x))
        assert report.tables["Particles"].currentRow() == index
    report.mirror.native.click()
    user.wait()
    assert_allclose(report.result.positions, field.positions * [1, 1, -1], atol=1e-6)
    assert "run against the stage" in report.verdict.text()
    assert "From the reversed stage" in report.summary.toPlainText()


def test_a_doubt_about_a_region_names_the_likeliest_cause_first(user, scene):
    report, image = (
        user.dock("Result"),
        user.viewer.add_image(np.pad(scene.stack, [(0,), (4,), (4,)])),
    )
    doubted = replace(scene.truth, doubts=("Expose longer.",))
    add_result(user.viewer, doubted, image=image, region=(4, 4, 100, 100))
    assert report.summary.toPlainText().startswith("Check the region first.")


def test_a_solid_in_a_cone_beam_is_drawn_in_perspective_and_has_no_mirror(user, scene):
    cone = replace(scene.truth, sources=np.tile([0, 0, -100.0], (5, 1)))
    report, image = user.dock("Result"), user.viewer.add_image(scene.stack)
    lines = add_result(user.viewer, cone, image=image)[-1].data
    landed = cone.geometry.project(cone.vertices)[0, cone.edges[:, 0], ::-1] + 47.5
    assert_allclose(lines[lines[:, 0, 0] == 0][:, 0, 1:], landed, atol=1e-3)
    assert report.mirror.native.isHidden()
