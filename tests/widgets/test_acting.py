"""From a result's residuals to a better result."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backend_bases import MouseEvent
from qtpy.QtCore import Qt

from napari_polytomo import calibrate
from napari_polytomo.core.simulate.markers import simulate_marker_tracks
from napari_polytomo.layers import tracks_from_layer

PLUGIN = "napari-polytomo"


def residuals(user):
    page = user.report.pages["Residuals"]
    user.report.tabs.setCurrentWidget(page)
    user.qtbot.waitUntil(lambda: page.chart is not None, timeout=60_000)
    return page


def test_the_worst_view_is_found_and_left_out(user, scene, slow_fit):
    stack = scene.stack.copy()
    stack[1, 40:50, 40:50] *= 1.1
    user.viewer.add_image(stack)
    slow_fit.release.set()
    user.press(user.workflow)
    page = residuals(user)
    page.next_largest.native.click()
    assert user.viewer.dims.current_step[0] == 1
    assert page.leave_out.text == "Leave out view 1"
    page.leave_out.native.click()
    assert user.report.tables["Views"].item(1, 0).checkState() == Qt.CheckState.Unchecked
    assert "Out of date" in user.report.verdict.text()

    user.report.again.native.click()
    user.wait()
    assert user.report.result.excluded_views == (1,)
    assert "Out of date" not in user.report.verdict.text()
    chart = residuals(user).chart
    assert list(chart.plot.views) == [0, 2, 3, 4]
    assert chart.plot.y == pytest.approx(1, abs=0.2)
    dot = chart.axes.transData.transform((3, chart.plot.y[2]))
    chart.callbacks.process("button_press_event", MouseEvent("button_press_event", chart, *dot))
    assert user.viewer.dims.current_step[0] == 3


def test_a_solution_from_points_has_the_residuals_of_those_points(user, paired, question):
    question.answer = "Yes"
    moved = paired.data.copy()
    moved[12, 1] += 3
    paired.data = moved
    user.press(user.workflow.rows["reconstruct"])
    page, result = residuals(user), user.report.result
    misses = tracks_from_layer(paired).positions - result.geometry.project(result.vertices)
    misses = np.linalg.norm(misses, axis=-1)
    assert page.chart.plot.y == pytest.approx(misses.mean(axis=1))
    page.next_largest.native.click()
    assert f"#1: {misses.max():.3g} px, point {misses.argmax() % 5}" in page.caption.text()


def test_a_reopened_calibration_has_markers_that_sort_and_can_be_left_out(user, tmp_path, save_as):
    truth = simulate_marker_tracks(beam="parallel", n_views=20, n_markers=12, size=64, noise=0.05)
    positions = truth.tracks.positions.copy()
    positions[7, 10] += 1.5
    calibrate(replace(truth.tracks, positions=positions, nominal_angles_deg=None)).save(
        tmp_path / "scan.json"
    )
    viewer, report = user.viewer, user.dock("Result")
    viewer.add_image(np.zeros((20, 64, 64)))
    viewer.open(tmp_path / "scan.json", plugin=PLUGIN)
    assert user.states[:4] == ["loaded"] * 3 + ["not run"]

    residuals(user).next_largest.native.click()
    markers = viewer.layers["markers"]
    (ring,) = markers.selected_data
    assert (viewer.dims.current_step[0], markers.features["id"][ring]) == (7, 10)

    views, table = report.tables["Views"], report.tables["Markers"]
    views.sortItems(2, Qt.SortOrder.DescendingOrder)
    views.cellClicked.emit(0, 0)
    assert viewer.dims.current_step[0] == report.result.view_residuals.round(2).argmax()
    table.sortItems(0, Qt.SortOrder.DescendingOrder)
    assert [table.item(row, 0).text() for row in range(3)] == ["11", "10", "9"]
    table.item(1, 0).setCheckState(Qt.CheckState.Unchecked)
    views.item(0, 0).setCheckState(Qt.CheckState.Unchecked)
    left_out = int(views.item(0, 0).text())
    report.again.native.click()
    user.wait()
    assert report.result.excluded_views == (left_out,)
    assert list(np.flatnonzero(~report.result.used.any(axis=0))) == [10]
    assert user.states[:3] == ["loaded", "loaded", "done"]
    report.result.save(tmp_path / "fewer.json")
    viewer.layers.clear()
    viewer.open(tmp_path / "fewer.json", plugin=PLUGIN)
    inputs = user.workflow.session.inputs
    assert (inputs["exclude_markers"], inputs["exclude_views"]) == ("10", str(left_out))
    assert "19 of 20 views, 11 of 12 markers" in report.verdict.text()
    save_as(tmp_path / "scan.tlt")
    report.save.native.click()
    assert "zero" in report.status.message.text()
