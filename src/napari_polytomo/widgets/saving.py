"""Asking where to save, and a stage's button for that."""

from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QWidget

from ..core.base.errors import PolytomoError
from ..io.faults import require_unread
from ..layers.stacks import files_in_use
from .form import Form
from .parts import button, column
from .plans import Plan
from .session import Session
from .stages import Export


def ask_where(parent: QWidget, session: Session, what: str, endings: dict[str, str]) -> Path | None:
    """The path that the user picks for one of `endings`, which are listed by their descriptions.

    Raises
    ------
    PolytomoError
        If that file was read for what is open in the viewer.
    """
    filters = {f"{description} (*{ending})": ending for description, ending in endings.items()}
    dialog = QFileDialog(parent, f"Save the {what}", what.split()[0], ";;".join(filters))
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    # The dialog adds the ending itself, so that it can ask before it overwrites.
    dialog.setDefaultSuffix(next(iter(filters.values())))
    dialog.filterSelected.connect(lambda chosen: dialog.setDefaultSuffix(filters[chosen]))
    if not dialog.exec():
        return None
    path, angles = Path(dialog.selectedFiles()[0]), session.inputs["angles"]
    require_unread(path, [*files_in_use(session.viewer.layers), *filter(None, [angles])])
    return path


class ExportPanel(QWidget):
    """An export's settings and its button. Saving is a run, with progress and Cancel."""

    def __init__(self, session: Session, export: Export, speaker: str, *, indent: int = 0) -> None:
        super().__init__()
        self._session, self._export, self._speaker = session, export, speaker
        self.form = Form(session, export.settings, speaker)
        tooltip = f"Write the {export.noun} as {', '.join(export.endings)}."
        self.run = button(f"Save {export.noun}…", tooltip, self._save)
        column(self, self.form, self.run.native).setContentsMargins(indent, 0, 0, 0)
        session.changed.connect(self._refresh)
        self._refresh()

    def _refresh(self) -> None:
        self.run.enabled = not self._session.busy and self._session.inputs.result() is not None

    def _save(self) -> None:
        try:
            path = ask_where(self, self._session, self._export.noun, self._export.endings)
        except PolytomoError as error:
            return self._session.fail(error, speaker=self._speaker)
        if path is not None:
            self._session.run(partial(self._plan, path), self._speaker)

    def _plan(self, path: Path, plan: Plan) -> None:
        plan.saves = path
        self._export.plan(plan, path)
