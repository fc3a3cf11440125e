"""``polytomo demo``: the bundled stack, reconstructed from its pixels alone."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from importlib.resources import as_file, files
from pathlib import Path

import numpy as np

from .. import Reconstruction, Stack, read_stack, reconstruct
from ..io.atomic import write_atomically
from ..io.report import headline, mirror_note, stack_summary, verdict
from .terminal import RELIABLE, UNRELIABLE, conclude, progress_bar, summarise

NAME = "polytomo-demo"
PROBE_SECONDS = 30
# Qt aborts the whole process if it cannot reach the display, so another process tries first.
PROBE = """
from qtpy import QtGui
app = QtGui.QGuiApplication([])
usable = app.platformName() not in ("offscreen", "minimal") and QtGui.QOpenGLContext().create()
raise SystemExit(not usable)
"""


def run_demo(options: Namespace) -> int:
    """Run the command and return its exit status."""
    with as_file(files("napari_polytomo_assets") / "sample_data" / "polyhedron.tif") as path:
        stack = read_stack(path)
    print("A simulated polyhedron, with its shape, its blur and the views all unknown.")
    print(stack_summary(stack), end="\n\n", flush=True)
    with progress_bar(options.quiet) as progress:
        result = reconstruct(stack, progress=progress)

    if not options.no_window and can_open_window():
        import napari

        from ..widgets.launch import open_viewer

        print(summarise(result), "\n\nOpening napari. Close its windows to finish.", flush=True)
        open_viewer(stack, result, name="polyhedron (simulated)")
        napari.run()
        return RELIABLE if result.reliable else UNRELIABLE

    folder = options.output
    folder.mkdir(parents=True, exist_ok=True)
    if folder == Path() and not os.access(folder, os.W_OK):
        folder = Path(tempfile.mkdtemp(prefix=NAME))
    saved = [folder / f"{NAME}.json", folder / f"{NAME}.png"]
    result.save(saved[0])
    write_atomically(saved[1], _picture(stack, result))
    status = conclude(result, saved, [])
    if not options.no_window:
        print("napari needs a display with OpenGL and 'napari-polytomo[qt]', so it stayed closed.")
    return status


def _picture(stack: Stack, result: Reconstruction) -> bytes:
    """Return a PNG of some views with the fitted edges, above the solid from three sides."""
    import imageio.v3 as iio
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from ..io.figures.pictures import body_picture, views_picture

    figures = views_picture(result, stack), body_picture(result)
    figures[0].suptitle(f"{headline(result)}: {verdict(result)}")
    figures[1].supxlabel(mirror_note(result), fontsize=9)
    canvases = [FigureCanvasAgg(figure) for figure in figures]
    for canvas in canvases:
        canvas.figure.set_size_inches(10, 3.2)
        canvas.draw()
    pixels = np.concatenate([np.asarray(canvas.buffer_rgba()) for canvas in canvases])
    return iio.imwrite("<bytes>", pixels, extension=".png")


def can_open_window() -> bool:
    """Return whether Qt is installed and can show an OpenGL window."""
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        return False
    try:
        command = [sys.executable, "-c", PROBE]
        return subprocess.run(command, capture_output=True, timeout=PROBE_SECONDS).returncode == 0
    except subprocess.TimeoutExpired:
        return False
