"""Remake the pictures in docs/images/ by working the plugin in a real window.

Without a display: xvfb-run -s "-screen 0 1366x768x24" python scripts/screenshots.py
"""

from pathlib import Path

import napari
from qtpy.QtCore import QEventLoop, QTimer

from napari_polytomo.widgets.result_dock import ResultDock

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"
PLUGIN = "napari-polytomo"
WINDOW = (1366, 740)
# The picture's name, the sample, and the Result dock's tab.
PICTURES = [
    ("polyhedron", "polyhedron", "Summary"),
    ("point-sources", "point_sources", "Sources"),
    ("markers", "marker_scan", "Angles"),
    ("sinogram", "sinogram", "Summary"),
]


def wait(seconds):
    loop = QEventLoop()
    QTimer.singleShot(round(1000 * seconds), loop.quit)
    loop.exec()


def main():
    viewer = napari.Viewer()
    viewer.window.resize(*WINDOW)
    _, workflow = viewer.window.add_plugin_dock_widget(PLUGIN, "Workflow")
    for name, sample, tab in PICTURES:
        viewer.layers.clear()
        wait(0.2)
        viewer.open_sample(PLUGIN, sample)
        workflow.run.native.click()
        while workflow.session.busy:
            wait(0.1)
        if workflow.session.failed:
            raise SystemExit(workflow.session.message)
        tabs = next(
            x for x in viewer.window.dock_widgets.values() if isinstance(x, ResultDock)
        ).tabs
        tabs.setCurrentIndex([tabs.tabText(index) for index in range(tabs.count())].index(tab))
        wait(1)
        viewer.window.screenshot(str(FOLDER / f"{name}.png"), flash=False)
    viewer.close()


if __name__ == "__main__":
    main()
