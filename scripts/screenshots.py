"""Remake the pictures in docs/images/ by working the plugin in a real window.

Without a display: xvfb-run -s "-screen 0 1366x768x24" python scripts/screenshots.py [SAMPLE ...]
"""

import sys
from pathlib import Path

import napari
from qtpy.QtCore import QEventLoop, QTimer

from napari_polytomo.widgets.result_dock import ResultDock

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"
PLUGIN = "napari-polytomo"
WINDOW = (1366, 740)
# For each sample: the picture's name, the switch's position, and the Result dock's tab.
PICTURES = {
    "specimen": [("specimen", "Slices", "Shifts"), ("specimen-axis", "Projections", "Summary")],
    "polyhedron": [("polyhedron", "Projections", "Summary"), ("polyhedron-3d", "3D", "Facets")],
    "crystal": [("crystal", "3D", "Summary"), ("crystal-tomogram", "Slices", "Tilts")],
    "field": [("field", "Projections", "Particles")],
    "point_sources": [("point-sources", "Projections", "Sources")],
    "marker_scan": [("markers", "Projections", "Angles")],
    "sinogram": [("sinogram", "Projections", "Summary")],
}


def wait(seconds):
    loop = QEventLoop()
    QTimer.singleShot(round(1000 * seconds), loop.quit)
    loop.exec()


def press(button, session):
    button.native.click()
    while session.busy:
        wait(0.1)
    if session.failed:
        raise SystemExit(session.message)


def photograph(viewer, name):
    wait(1)
    viewer.window.screenshot(str(FOLDER / f"{name}.png"), flash=False)


def main(samples):
    viewer = napari.Viewer()
    viewer.window.resize(*WINDOW)
    _, workflow = viewer.window.add_plugin_dock_widget(PLUGIN, "Workflow")
    for sample in samples:
        viewer.layers.clear()
        wait(0.2)
        viewer.open_sample(PLUGIN, sample)
        press(workflow.run, workflow.session)
        report = next(x for x in viewer.window.dock_widgets.values() if isinstance(x, ResultDock))
        for name, sight, tab in PICTURES[sample]:
            report.tabs.setCurrentWidget(report.pages.get(tab, report.summary))
            stage = {"specimen-axis": "axis", "crystal-tomogram": "tomogram"}.get(name)
            for each in ("axis", "tomogram"):
                workflow.rows[each].toggleButton().setChecked(each == stage)
            if stage:
                press(workflow.rows[stage].run, workflow.session)
            workflow.switch.buttons[sight].native.click()
            photograph(viewer, name)
    viewer.close()


if __name__ == "__main__":
    main(sys.argv[1:] or PICTURES)
