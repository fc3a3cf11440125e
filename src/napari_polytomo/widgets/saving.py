"""Saving from the docks: asking where, and writing a result, its report or a stage's output."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QFileDialog

from ..core import PolytomoError, Result
from ..io.export import FORMATS, formats_for, write_result
from ..io.faults import require_unread
from ..io.writers.page import write_page
from ..io.writers.voxels import VOXEL_ENDINGS, bytes_text
from ..layers.contract import record_of
from ..layers.scene import has_scene
from ..layers.stacks import files_in_use, sinogram_from_layer, stack_from_layer
from .controls import Form, Panel
from .kinds.voxels import Export
from .parts import agrees, button, column, paragraph
from .plans import Plan
from .session import Session
from .settings import SETTINGS
from .wording import Tone

FLOAT_BYTES = 4
VOXEL_FORMATS = {"MRC": ".mrc", "TIFF": ".tif", "OME-Zarr": ".zarr"}
_ENDINGS = (*VOXEL_ENDINGS, *(ending for each in FORMATS for ending in each.endings))
_NOT_SETTINGS = ("image", "points", "result", "shape", "angles", "source_distance")


def save_result(dock: Any, *, as_page: bool = False) -> None:
    """Ask where to write the result on show, in any of its formats or as a report, and do so."""
    session, result = dock.session, dock.session.inputs.result()

    def write(path: Path) -> None:
        if as_page or path.suffix.lower() == ".html":
            return session.run(dock.speaker, partial(_plan_page, session, path), copied=False)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            write_result(result, path)
        caveats = [str(each.message) for each in caught if each.category is UserWarning]
        message = " ".join([f"Saved {path.name}.", *caveats])
        session.say(message, Tone.CAUTION if caveats else Tone.PLAIN, speaker=dock.speaker)

    if as_page:
        return _save(dock, "report", {"HTML report": ".html"}, write)
    formats = formats_for(type(result)).values()
    _save(dock, "result", {each.description: each.endings[0] for each in formats}, write)


class ExportPanel(Panel):
    """An export's settings, its size and its button. Saving is a run, with progress and Cancel."""

    def __init__(self, session: Session, speaker: str, export: Export) -> None:
        super().__init__(session, speaker)
        self._export, self.form = export, Form(session, speaker, export.settings)
        tooltip = f"Write the {export.noun} as {', '.join(VOXEL_FORMATS)}."
        self.run, self.file_size = button(f"Save {export.noun}…", tooltip, self._ask), paragraph()
        column(self, self.form, self.file_size, self.run)

    def refresh(self) -> None:
        self.run.enabled = not self.session.busy and self.inputs.result() is not None
        if self.isVisible():
            self._measure()

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._measure()

    def _measure(self) -> str:
        """Show and return the shape of what would be written, and its size on disk."""
        image, record, words = self.inputs["image"], self.inputs.record(), ""
        if record and image is not None:
            with suppress(PolytomoError):  # Saving will say what is wrong.
                stack = stack_from_layer(image, region=record.owner and record.placement.bounds)
                shape = self._export.shape(stack, self.session.canvas)
                words = f"{' × '.join(map(str, shape))}, {bytes_text(FLOAT_BYTES * prod(shape))}"
        self.file_size.setText(f"To save: {words}")
        self.file_size.setVisible(bool(words))
        return words

    def _ask(self) -> None:
        _save(self, self._export.noun, VOXEL_FORMATS, self._start, self._measure())

    def _start(self, path: Path) -> None:
        self.session.run(self.speaker, partial(self._export.calls, path))


def _save(
    panel: Any, what: str, endings: dict[str, str], write: Callable[[Path], None], size: str = ""
) -> None:
    """Ask for a path with one of `endings`, which are listed by their descriptions, and `write`."""
    session, inputs = panel.session, panel.session.inputs
    stack, files = inputs.values["image"], files_in_use(filter(None, [inputs["image"]]))
    name = re.sub(r"[^\w.+-]+", "_", f"{stack.name if stack else ''} {what.split()[0]}").strip("_.")
    start = (files[0].parent if files else Path.cwd()) / name
    filters = {f"{description} (*{ending})": ending for description, ending in endings.items()}
    title = f"Save the {what}" + (size and f": {size}")
    dialog = QFileDialog(panel, title, str(start), ";;".join(filters))
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    # The dialog adds the ending itself, so that it can ask before it overwrites.
    dialog.setDefaultSuffix(next(iter(filters.values())))
    dialog.filterSelected.connect(lambda chosen: dialog.setDefaultSuffix(filters[chosen]))
    if not dialog.exec():
        return
    path = Path(dialog.selectedFiles()[0])
    # To the dialog, a name such as Au_0.5nm has an ending already.
    if completed := not path.name.lower().endswith(_ENDINGS):
        path = path.with_name(path.name + filters[dialog.selectedNameFilter()])
    try:
        in_use = [*files_in_use(session.viewer.layers), *filter(None, [inputs["angles"]])]
        require_unread(path, in_use)
        question = f"{path.name} already exists. Replace it?"
        if not (completed and path.exists()) or agrees("Replace the file?", question):
            write(path)
    except Exception as error:
        session.fail(error, speaker=panel.speaker)


def _plan_page(session: Session, path: Path, plan: Plan) -> None:
    """Add the writing of the result on show, with its stack and any preview of its tomogram."""
    stack = session.inputs.values["image"]
    plan.result(Result, "a result")
    contents: dict[str, Any] = {"name": stack and stack.name, "settings": _settings(session, plan)}
    if plan.image is not None and has_scene(plan.values["result"]):
        contents["stack"] = plan.stack()
    elif plan.image is not None:
        contents["stack"] = sinogram_from_layer(plan.image, region=plan.bounds)
    if volume := session.canvas.tomogram:
        contents["preview"] = (volume.data, record_of(volume).binning)
    plan.write(path, write_page, session.canvas.judged, **contents)


def _settings(session: Session, plan: Plan) -> dict[str, str]:
    """Return the settings as they were when the result was made, by their labels."""
    words = {"Object": SETTINGS["job"].in_words(session.ledger.job())}
    if plan.image and plan.bounds and plan.bounds != (0, 0, *plan.image.data.shape[-2:]):
        top, left, bottom, right = plan.bounds
        words["Region"] = f"rows {top} to {bottom - 1}, columns {left} to {right - 1}"
    for name, value in session.ledger.settings_used().items():
        if name not in _NOT_SETTINGS and (value is not None or SETTINGS[name].widget == "ComboBox"):
            label = SETTINGS[name].label
            label += f" ({name.split('_')[0]})" * (label in words)  # Several stages have a Method.
            words[label] = SETTINGS[name].in_words(value)
    if session.ledger.is_stale(session.ledger.maker()):
        words["Out of date"] = "The input has changed since this result was made."
    return words
