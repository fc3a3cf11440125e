"""Asking where to save, and a stage's button for that."""

import math
import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QFileDialog, QWidget

from ..core.base.errors import PolytomoError
from ..io.export import FORMATS
from ..io.faults import require_unread
from ..io.figures.numbers import figure
from ..io.writers.voxels import VOXEL_ENDINGS
from ..layers.contract import record_of
from ..layers.stacks import files_in_use, stack_from_layer
from .form import Form
from .parts import button, column, paragraph
from .plans import Plan
from .questions import may_overwrite
from .session import Session
from .stages import Export

FLOAT_BYTES = 4
_ENDINGS = (*VOXEL_ENDINGS, *(ending for each in FORMATS for ending in each.endings))


def ask_where(
    parent: QWidget, session: Session, what: str, endings: dict[str, str], size: str = ""
) -> Path | None:
    """Return the path that the user picks for one of `endings`, listed by their descriptions.

    Raises
    ------
    PolytomoError
        If that file was read for what is open in the viewer.
    """
    filters = {f"{description} (*{ending})": ending for description, ending in endings.items()}
    title, start = f"Save the {what}" + (size and f": {size}"), _suggested(session, what.split()[0])
    dialog = QFileDialog(parent, title, str(start), ";;".join(filters))
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    # The dialog adds the ending itself, so that it can ask before it overwrites.
    dialog.setDefaultSuffix(next(iter(filters.values())))
    dialog.filterSelected.connect(lambda chosen: dialog.setDefaultSuffix(filters[chosen]))
    if not dialog.exec():
        return None
    path, angles = Path(dialog.selectedFiles()[0]), session.inputs["angles"]
    # To the dialog, a name such as Au_0.5nm has an ending already.
    if completed := not path.name.lower().endswith((*_ENDINGS, *endings.values())):
        path = path.with_name(path.name + filters[dialog.selectedNameFilter()])
    require_unread(path, [*files_in_use(session.viewer.layers), *filter(None, [angles])])
    return None if completed and path.exists() and not may_overwrite(path) else path


def _suggested(session: Session, what: str) -> Path:
    """Return a path beside the stack, with its name."""
    stack = session.inputs.values["image"]
    files = files_in_use(filter(None, [session.inputs["image"]]))
    name = re.sub(r"[^\w.+-]+", "_", f"{stack.name} {what}" if stack else what).strip("_.")
    return (files[0].parent if files else Path.cwd()) / name


def size_in_words(shape: tuple[int, ...]) -> str:
    """Return an array's shape and its size on disk."""
    size = FLOAT_BYTES * math.prod(shape)
    power = min(max(int(math.log10(size)) // 3, 1), 4)
    return f"{' × '.join(map(str, shape))}, {figure(size / 1000**power, 3)} {' kMGT'[power]}B"


class ExportPanel(QWidget):
    """An export's settings, its size and its button. Saving is a run, with progress and Cancel."""

    def __init__(self, session: Session, export: Export, speaker: str) -> None:
        super().__init__()
        self._session, self._export, self._speaker = session, export, speaker
        self.form = Form(session, export.settings, speaker)
        tooltip = f"Write the {export.noun} as {', '.join(export.endings)}."
        self.run = button(f"Save {export.noun}…", tooltip, self._save)
        self.file_size, self._size = paragraph(), ""
        column(self, self.form, self.file_size, self.run.native)
        session.changed.connect(self._refresh)
        self._refresh()

    def _refresh(self) -> None:
        self.run.enabled = not self._session.busy and self._session.inputs.result() is not None
        if self.isVisible():
            self._measure()

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._measure()

    def _measure(self) -> None:
        inputs, self._size = self._session.inputs, ""
        if (record := record_of(inputs.result_layer())) and inputs["image"] is not None:
            region = record.placement.bounds if record.placement.owner else None
            with suppress(PolytomoError):  # Saving will say what is wrong.
                stack = stack_from_layer(inputs["image"], region=region)
                shape = self._export.shape(stack, record.result, self._session.canvas, inputs)
                self._size = size_in_words(shape)
        self.file_size.setText(f"To save: {self._size}")
        self.file_size.setVisible(bool(self._size))

    def _save(self) -> None:
        self._measure()
        export = self._export
        try:
            path = ask_where(self, self._session, export.noun, export.endings, self._size)
        except PolytomoError as error:
            return self._session.fail(error, speaker=self._speaker)
        if path is not None:
            self._session.run(partial(self._plan, path), self._speaker)

    def _plan(self, path: Path, plan: Plan) -> None:
        plan.saves = path
        self._export.plan(plan, path)
