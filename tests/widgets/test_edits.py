"""Hand edits feed the next stage, and are never replaced unasked."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_polytomo import compare
from napari_polytomo.layers import tracks_from_layer


@pytest.fixture
def paired(user, scene):
    """The Points layer, once the vertices have been found and paired."""
    user.viewer.add_image(scene.stack)
    user.workflow.rows["find"].form.controls["n_vertices"].value = 5
    user.press(user.workflow.rows["reconstruct"])
    return user.viewer.layers["vertices"]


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
    assert_allclose(paired.data[row], removed)
    assert paired.features["id"][row] == identity
    assert user.states[:4] == ["edited", "done", "done", "done"]
    assert not question.asked
    assert sorted(layer.name for layer in user.viewer.layers) == sorted(
        [*names, "model", "residual"]
    )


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

    paired.remove([0])
    user.press(user.workflow.rows["pair"])
    edited = paired.data.copy()
    assert "kept" in user.press(find)
    assert_array_equal(paired.data, edited)

    question.answer = "Yes"
    user.press(find)
    assert len(question.asked) == 2
    assert len(paired.data) == found
    assert user.states[0] == "done"


def test_an_edit_made_during_a_run_is_not_lost(user, paired, question, slow_fit):
    user.workflow.run.native.click()
    paired.remove([0])
    slow_fit.release.set()
    assert "kept" in user.wait()
    assert len(paired.data) == 24


def test_points_projected_from_a_fit_are_not_taken_for_measurements(user, scene, slow_fit):
    user.viewer.add_image(scene.stack)
    slow_fit.release.set()
    user.press(user.workflow)
    points = user.viewer.layers["vertices"]
    points.data = points.data + np.array([0, 0.1, 0])
    user.press(user.workflow.rows["reconstruct"])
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
