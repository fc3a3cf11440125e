import gc
import re
import threading
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytest
from napari.components import ViewerModel
from npe2 import PluginManager
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDockWidget, QFileDialog, QMainWindow, QMessageBox

from napari_polytomo import find_vertices, simulate
from napari_polytomo.widgets.companion import Companion
from napari_polytomo.widgets.result_dock import ResultDock

PATIENCE_MS = 180_000  # The first fit compiles its kernels.


class User:
    """Works a viewer as a person would: through the Plugins menu and the buttons."""

    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot = viewer, qtbot

    def dock(self, name):
        return self.viewer.window.add_plugin_dock_widget("napari-polytomo", name)[1]

    @property
    def workflow(self):
        return self.dock("Workflow")

    @property
    def report(self):
        docks = self.viewer.window.dock_widgets.values()
        (report,) = (dock for dock in docks if isinstance(dock, ResultDock))
        return report

    @property
    def states(self):
        """The workflow's stages as it shows them, but for the last two, which make voxels."""
        rows = self.workflow.rows
        return [
            row.state.text().split(">")[1].split("<")[0].lstrip("✓✎✗! ")
            for row in rows.values()
            if not row.isHidden()
        ][:-2]

    def switch(self, words):
        self.workflow.switch.buttons[words].native.click()

    def click(self, world):
        """Press and release the mouse at a point of the canvas."""
        event = SimpleNamespace(pos=np.zeros(2), position=tuple(world), type="mouse_release")
        for callback in self.viewer.mouse_drag_callbacks:
            if "polytomo" in callback.__module__:
                list(callback(self.viewer, event))

    def press(self, owner, *, fails=False):
        """Press the button of a dock or of a workflow row, and wait for the outcome."""
        owner.run.native.click()
        return self.wait(fails=fails)

    def wait(self, *, fails=False):
        session = self.workflow.session
        self.qtbot.waitUntil(lambda: not session.busy, timeout=PATIENCE_MS)
        assert session.failed == fails, session.message
        assert not re.search(r"napari_polytomo\.(?!layers )", session.source)  # Public names alone.
        return session.message


class BareWindow(QMainWindow):
    """Holds docks as napari's window does, without the canvas and controls that make that slow."""

    def __init__(self):
        super().__init__()
        self.viewer, self.dock_widgets = None, {}

    def add_dock_widget(self, widget, *, name, area=None):
        self.dock_widgets[name], dock = widget, QDockWidget(self)
        dock.setWidget(widget)
        self.addDockWidget(Qt.DockWidgetArea.RightDockWidgetArea, dock)
        return dock

    def add_plugin_dock_widget(self, plugin, title):
        if (name := f"{title} (Polytomo)") not in self.dock_widgets:
            widgets = PluginManager.instance().get_manifest(plugin).contributions.widgets
            (entry,) = (each for each in widgets if each.display_name == title)
            self.add_dock_widget(entry.get_callable()(self.viewer), name=name)
        return self.dock_widgets[name].parent(), self.dock_widgets[name]


class BareViewer(ViewerModel):
    window: Any = None


@pytest.fixture
def window(make_napari_viewer):
    """Ask for this, and `user` works in napari's own window, which draws the layers."""
    return make_napari_viewer()


@pytest.fixture
def companion():
    """Ask for this, and the Result dock's 3D preview gets its layers, which are slow to make."""


@pytest.fixture
def user(request, qtbot, monkeypatch):
    if "window" in request.fixturenames:
        return User(request.getfixturevalue("window"), qtbot)
    if "napari-polytomo" not in PluginManager.instance():
        PluginManager.instance().discover()
    if "companion" not in request.fixturenames:
        monkeypatch.setattr(Companion, "show_result", lambda it, new, _: setattr(it, "result", new))
    viewer = BareViewer()
    viewer.window = BareWindow()
    viewer.window.viewer = viewer
    qtbot.addWidget(viewer.window)
    monkeypatch.setattr("napari.current_viewer", lambda: viewer)
    return User(viewer, qtbot)


@pytest.fixture(scope="module")
def _thaw():
    yield
    gc.unfreeze()


@pytest.fixture(autouse=True)
def _quick_collections(_thaw):
    """napari collects garbage whenever a layer goes; let it walk only what this test has made."""
    gc.freeze()


@pytest.fixture(scope="session")
def scene():
    return simulate(n_vertices=5, n_views=5, size=96, snr_db=40, kernel="gaussian:1.2", rng=2)


@pytest.fixture(scope="session")
def found(scene):
    return find_vertices(scene.stack, n_vertices=5)


@pytest.fixture
def paired(user, scene, found, monkeypatch):
    """The Points layer, once the vertices have been found and paired."""

    def find_vertices(*_, **__):
        return found

    monkeypatch.setattr("napari_polytomo.find_vertices", find_vertices)
    user.viewer.add_image(scene.stack)
    user.workflow.rows["find"].form.controls["n_vertices"].value = 5
    user.press(user.workflow.rows["reconstruct"])
    return user.viewer.layers["vertices"]


@pytest.fixture
def question(monkeypatch):
    """Answers the docks' question with `question.answer`, and keeps what was asked."""
    state = SimpleNamespace(answer="No", asked=[])

    def ask(_parent, _title, text, *_):
        state.asked.append(text)
        return QMessageBox.StandardButton[state.answer]

    monkeypatch.setattr(QMessageBox, "question", ask)
    return state


@pytest.fixture
def save_as(monkeypatch):
    """Call it with the path that the user will give the next file dialog."""

    def answer(path):
        monkeypatch.setattr(QFileDialog, "exec", lambda self: self.selectFile(str(path)) or 1)

    return answer


@pytest.fixture
def fitted(user, scene, slow_fit):
    """The stack's layer, after a click that gave the true answer at once."""
    image = user.viewer.add_image(scene.stack, name="views")
    slow_fit.release.set()
    user.press(user.workflow)
    return image


@pytest.fixture
def slow_fit(monkeypatch, scene):
    """Makes the one-click run report half way, and then wait until `release` is set."""
    gate = SimpleNamespace(release=threading.Event(), finished=False, error=None)
    gate.result = replace(scene.truth, method="fit", gains=np.ones(5))

    def reconstruct(stack, *, progress, exclude_views=(), **options):
        gate.stack, gate.options = stack, options
        progress(0.5, "Half way")
        while not gate.release.wait(0.01):
            progress(0.5, "Half way")
        if gate.error:
            raise gate.error
        gate.finished = True
        return replace(gate.result, excluded_views=exclude_views)

    monkeypatch.setattr("napari_polytomo.reconstruct", reconstruct)
    yield gate
    gate.release.set()
