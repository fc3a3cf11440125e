"""The switch to 3D and the status line, which several docks show."""

from qtpy.QtWidgets import (
    QHBoxLayout,
    QProgressBar,
    QPushButton,
    QWidget,
)

from .canvas import Sight
from .parts import button, column, paragraph, row
from .session import BELOW_THE_CANVAS, Session

PROGRESS_STEPS = 1000
SIGHT_TOOLTIPS = {
    Sight.PROJECTIONS: "Show the stack, with the result drawn over each view.",
    Sight.SLICES: "Step through the tomogram, with the outline of any fitted surface.",
    Sight.SPACE: "Show the result in 3D, as layers that you can restyle, screenshot and save.",
}


class SightSwitch(QWidget):
    """Between the projections and 3D in the main viewer.

    Attributes
    ----------
    buttons
        By their words.
    """

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.buttons = {sight.value: QPushButton(sight.value) for sight in Sight}
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(1)
        for sight, each in zip(Sight, self.buttons.values(), strict=True):
            each.setCheckable(True)
            each.setToolTip(SIGHT_TOOLTIPS[sight])
            each.clicked.connect(self._throw)
            layout.addWidget(each)
        session.changed.connect(self._refresh)
        self._refresh()

    def _throw(self) -> None:
        (words,) = (words for words, each in self.buttons.items() if each is self.sender())
        self._session.canvas.show(Sight(words))
        self._refresh()

    def _refresh(self) -> None:
        canvas = self._session.canvas
        shown, can_switch = canvas.sight, canvas.views is not None
        for sight, each in zip(Sight, self.buttons.values(), strict=True):
            each.setChecked(sight is shown)
            each.setVisible(sight is not Sight.SLICES or canvas.has_tomogram)
            each.setEnabled(can_switch or sight is shown)


class StatusLine(QWidget):
    """Progress with a Cancel button during a run, and the last message for the dock `speaker`.

    The docks at the side are tabs of one another, so each shows the progress of all.
    """

    def __init__(self, session: Session, speaker: str) -> None:
        super().__init__()
        self._session, self._speaker = session, speaker
        self.bar = QProgressBar()
        self.bar.setRange(0, PROGRESS_STEPS)
        self.cancel = button("Cancel", "Stop, and leave the layers as they are.", self._cancel)
        self.message = paragraph()
        self._progress = row(self.bar, self.cancel.native)
        column(self, self._progress, self.message)
        session.changed.connect(self._refresh)
        session.progressed.connect(self._refresh)
        self._refresh()

    def _cancel(self) -> None:
        self._session.cancel()

    def _refresh(self) -> None:
        session = self._session
        is_for_all = session.busy and BELOW_THE_CANVAS not in (session.speaker, self._speaker)
        concerned = session.speaker == self._speaker or is_for_all
        self._progress.setVisible(session.busy and concerned)
        self.bar.setValue(round(session.fraction * PROGRESS_STEPS))
        text = session.message if concerned else ""
        self.message.setText(text and session.tone.html(text, session.viewer))
        self.message.setVisible(bool(text))
