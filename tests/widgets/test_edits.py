"""Hand edits feed the next stage, and are never replaced unasked."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtGui import QTextDocument

from napari_polytomo import compare
from napari_polytomo.layers import tracks_from_layer


def test_moved_deleted_and_added_vertices_are_used(user, scene, paired, question):
    rows, names = user.workflow.rows, [layer.name for layer in user.viewer.layers]
    before = user.report.result
    paired.data = paired.data * [1, 0.5, 0.5]
    assert user.states[:3] == ["edited", "done", "out of date"]
    user.press(rows["reconstruct"])
    assert user.report.result.volume == pytest.approx(before.volume / 8, 1e-3)
    assert user.states[:3] == ["edited", "done", "done"]

    paired.data = paired.data * [1, 2, 2]
    removed, identity = paired.data[7].copy(), paired.features["id"][7]
    paired.remove([7])
    assert tracks_from_layer(paired).seen.sum() == 24
    paired.selected_data = {0}
    paired.add(removed)
    assert paired.features["id"].iloc[-1] == -1
    assert user.states[:3] == ["edited", "out of date", "out of date"]
    assert user.workflow.run.text == "Reconstruct from my points"
    user.press(user.workflow)
    assert "start=start" in user.workflow.session.source
    assert compare(user.report.result, scene.truth).vertex < 0.005
    row = np.linalg.norm(paired.data - removed, axis=1).argmin()
    assert_allclose(paired.data[row], removed, atol=1)
    assert paired.features["id"][row] == identity
    assert user.states[:4] == ["done"] * 4
    assert not question.asked
    added = {layer.name for layer in user.viewer.layers} - set(names)
    assert added == {"model", "residual", "your vertices"}


def test_a_rerun_keeps_hand_frame_and_numbers_and_says_what_it_overruled(user, paired, question):
    user.press(user.workflow.rows["fit"])
    user.report.mirror.native.click()
    user.wait()
    before, moved = user.report.result, paired.data.copy()
    moved[12, 1] += 9
    paired.data = moved
    message = user.press(user.workflow)
    assert "overruled 1 of your points: it lies 9 px from it, in view 2" in message
    assert_allclose(user.report.result.vertices, before.vertices, atol=0.1)
    assert_allclose(user.report.result.rotations, before.rotations, atol=0.01)
    assert paired.data[12, 1] == pytest.approx(moved[12, 1] - 9, abs=0.1)
    kept = user.viewer.layers["your vertices"]
    assert_array_equal(kept.data, moved)
    assert kept in user.workflow.rows["fit"].form.controls["points"].choices
    assert not question.asked


def test_rings_keep_the_results_numbers_when_a_vertex_is_deleted_everywhere(user, paired):
    paired.remove(list(np.flatnonzero(paired.features["id"] == 1)))
    user.press(user.workflow.rows["reconstruct"])
    result = user.report.result
    assert sorted(set(paired.features["label"])) == ["0", "1", "2", "3"]
    assert_allclose(
        tracks_from_layer(paired).positions, result.geometry.project(result.vertices), atol=2
    )


def test_finding_again_asks_before_it_replaces_edits(user, paired, question):
    find, found = user.workflow.rows["find"], len(paired.data)
    user.press(find)
    assert not question.asked
    paired.name = "<b>mine</b>"

    paired.remove([0])
    user.press(user.workflow.rows["pair"])
    edited = paired.data.copy()
    assert "kept" in user.press(find)
    assert_array_equal(paired.data, edited)

    question.answer = "Yes"
    user.press(find)
    assert len(question.asked) == 2
    shown = QTextDocument()
    shown.setHtml(question.asked[0])
    assert "'<b>mine</b>'" in shown.toPlainText()
    assert len(paired.data) == found
    assert user.states[0] == "done"


def test_an_edit_made_during_a_run_is_not_lost(user, paired, question, slow_fit):
    user.workflow.run.native.click()
    paired.remove([0])
    slow_fit.release.set()
    assert "kept" in user.wait()
    assert len(paired.data) == 24


def test_an_unreliable_result_replaces_a_reliable_one_only_if_asked(user, fitted, question):
    reliable = user.report.result
    points = user.viewer.layers["vertices"]
    points.data = points.data + np.array([0, 0.1, 0])
    assert "reliable result was kept" in user.press(user.workflow.rows["reconstruct"])
    assert user.report.result is reliable
    assert user.states[2] == "not run"

    question.answer = "Yes"
    user.press(user.workflow.rows["reconstruct"])
    assert len(question.asked) == 2
    assert user.states[:4] == ["edited", "not needed", "unreliable", "not run"]
    assert not user.report.result.reliable
    assert "projected from an earlier fit" in user.report.summary.toPlainText()


def test_a_users_own_points_are_paired_and_left_alone(user, scene):
    user.viewer.add_image(scene.stack)
    x, y = scene.truth.geometry.project(scene.truth.vertices).reshape(-1, 2).T + 47.5
    clicked = np.random.default_rng(0).permutation(np.c_[np.repeat(range(5), 5), y, x])
    layer = user.viewer.add_points(clicked, name="clicked")
    dock = user.dock("Reconstruct")
    dock.controls["points"].value = layer
    user.press(dock)
    assert compare(user.report.result, scene.truth).vertex < 1e-6
    assert_array_equal(layer.data, clicked)


def test_one_click_keeps_the_numbers_of_the_stages_that_it_makes_needless(user, paired, slow_fit):
    before, slow_fit.result = user.report.result, replace(slow_fit.result, handedness_known=False)
    slow_fit.release.set()
    user.press(user.workflow)
    assert user.states == ["not needed"] * 3 + ["done", "optional"]
    assert_allclose(user.report.result.vertices, before.vertices, atol=3)
