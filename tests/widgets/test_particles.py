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
from napari_polytomo.widgets.kinds import particles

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
    monkeypatch.setattr(particles, "reconstruct_particles", lambda stack, progress: field)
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
    page.chart.show_values("aspect ratio", np.array([1, np.nextafter(1, 2)]))
    assert max(bar.get_height() for bar in page.chart.axes.patches) == 2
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
