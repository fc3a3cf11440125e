"""Progress, cancelling, errors, and what may happen to the viewer in mid-run."""

import gc
import weakref

import numpy as np
import pytest
from scipy.spatial import QhullError

from napari_polytomo import PolytomoError
from napari_polytomo.widgets import last_call
from napari_polytomo.widgets.docks import TomogramDock
from napari_polytomo.widgets.result_dock import ResultDock
from napari_polytomo.widgets.workflow import WorkflowDock


@pytest.fixture
def running(user, scene, slow_fit):
    """The workflow dock, half way through a run."""
    user.viewer.add_image(scene.stack, name="views")
    workflow = user.workflow
    workflow.run.native.click()
    user.qtbot.waitUntil(lambda: workflow.status.message.text() == "Half way")
    return workflow


def assert_stops(user, thread, slow_fit):
    user.qtbot.waitUntil(lambda: not thread.is_alive())
    assert not slow_fit.finished


def test_progress_shows_and_cancel_frees_the_docks_at_once(user, running, slow_fit):
    assert running.status.bar.value() == running.status.bar.maximum() / 2
    other = user.dock("Pair")
    assert not running.run.enabled
    assert not other.run.enabled
    thread = running.session.worker.thread
    running.status.cancel.native.click()
    assert running.run.enabled
    assert other.run.enabled
    assert_stops(user, thread, slow_fit)
    assert len(user.viewer.layers) == 1


def test_any_failure_is_a_sentence_and_the_button_recovers(user, running, slow_fit):
    slow_fit.error = QhullError("flat")  # A RuntimeError, which napari's workers swallow.
    slow_fit.release.set()
    assert "QhullError: flat" in user.wait(fails=True)
    assert user.states[3] == "failed"
    slow_fit.error = None
    assert user.press(running) == "Done."


def test_bad_input_is_a_sentence(user, scene):
    workflow = user.workflow
    assert "There is no stack" in user.press(workflow, fails=True)
    with pytest.raises(PolytomoError, match="Nothing has been run"):
        last_call(user.viewer)
    image = user.viewer.add_image(scene.stack[:2])
    assert "2 views" in user.press(workflow, fails=True)
    image.data = np.where(np.arange(5)[:, None, None] == 3, np.nan, scene.stack)
    assert "view 3" in user.press(workflow.rows["find"], fails=True).lower()
    assert "view 3" in workflow.status.message.text().lower()
    assert "needs a calibration" in user.press(other := user.dock("Slice"), fails=True)
    assert "needs a calibration" in other.status.message.text()
    assert not workflow.status.message.text()
    assert workflow.controls["job"].value == "polyhedron"
    user.press(workflow.rows["orient"], fails=True)
    assert user.states[4] == "failed"


def test_renaming_the_stack_and_closing_the_dock_lose_no_result(window, user, running, slow_fit):
    user.viewer.layers["views"].name = "renamed"
    user.viewer.window.remove_dock_widget(running)
    running.deleteLater()
    user.qtbot.wait(60)
    slow_fit.release.set()
    user.qtbot.waitUntil(lambda: "edges" in user.viewer.layers)
    assert user.workflow.controls["image"].current_choice == "renamed"
    assert user.states[3] == "done"


def test_deleting_the_stack_stops_the_run(user, running, slow_fit):
    thread = running.session.worker.thread
    user.viewer.layers.remove("views")
    assert "'views' was deleted" in user.wait()
    assert_stops(user, thread, slow_fit)
    assert not user.viewer.layers


def test_closing_the_window_stops_the_run(window, user, running, slow_fit):
    thread = running.session.worker.thread
    user.viewer.close()
    assert_stops(user, thread, slow_fit)


def test_closed_docks_leave_the_viewer_alone(user, scene):
    user.viewer.add_image(scene.stack)
    docks = [WorkflowDock(user.viewer), ResultDock(user.viewer), TomogramDock(user.viewer)]
    session = weakref.ref(docks[0].session)
    user.qtbot.wait(10)
    del docks
    user.qtbot.waitUntil(lambda: gc.collect() >= 0 and session() is None)
