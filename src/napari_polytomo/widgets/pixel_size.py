"""The control for a stack's pixel size. The layer's scale and units hold its value."""

from qtpy.QtWidgets import QComboBox, QHBoxLayout, QLineEdit, QSizePolicy, QWidget

from ..core.base.errors import PolytomoError
from ..io.figures.numbers import SYMBOLS, unit_symbol
from ..layers.stacks import stack_metadata
from .session import Session
from .settings import typed_length


class PixelSize(QWidget):
    """A length and its unit, which take effect once both are given.

    Attributes
    ----------
    length, unit
        The line of text and the list.
    """

    def __init__(self, session: Session, speaker: str, tooltip: str) -> None:
        super().__init__()
        self._session, self._speaker = session, speaker
        self._shown: object = None
        self.length, self.unit = QLineEdit(), QComboBox()
        self.length.setPlaceholderText("unknown")
        self.length.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        for unit, symbol in [(None, "unit"), *SYMBOLS.items()]:
            self.unit.addItem(symbol, unit)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        for part in (self.length, self.unit):
            part.setToolTip(tooltip)
            layout.addWidget(part, stretch=int(part is self.length))
        self.length.editingFinished.connect(self._apply)
        self.unit.activated.connect(self._apply)
        session.changed.connect(self._refresh)
        self._refresh()

    def _refresh(self) -> None:
        image = self._session.inputs["image"]
        self.setEnabled(image is not None and not self._session.busy)
        known = image and stack_metadata(image)
        size, unit = (known.pixel_size, known.pixel_unit) if known else (None, None)
        if (shown := (self._session.inputs.owner, size, unit)) == self._shown:
            return  # What is half typed stays.
        self._shown = shown
        self.length.setText(f"{size:.6g}" if size else "")
        if unit and self.unit.findData(unit) < 0:
            self.unit.addItem(unit_symbol(unit), unit)
        self.unit.setCurrentIndex(max(self.unit.findData(unit), 0))

    def _apply(self) -> None:
        session, unit = self._session, self.unit.currentData()
        if session.inputs["image"] is None or session.busy:
            return
        known = stack_metadata(session.inputs["image"])
        try:
            size = typed_length(self.length.text(), "pixel size")
        except PolytomoError as error:
            return session.fail(error, speaker=self._speaker)
        # The line shows six digits, which must not replace the header's by being looked at.
        if size and known.pixel_size and f"{size:.6g}" == f"{known.pixel_size:.6g}":
            size = known.pixel_size
        if (size, size and unit) == (known.pixel_size, known.pixel_size and known.pixel_unit):
            return
        if size and not unit:
            return session.say("Choose the pixel size's unit.", speaker=self._speaker)
        session.set_pixel_size(*((size, unit) if size else (1.0, "pixel")))
