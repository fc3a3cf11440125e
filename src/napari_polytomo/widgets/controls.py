"""The parts that several docks show, each kept in step with the session."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from magicgui.widgets import create_widget
from qtpy.QtWidgets import QComboBox, QFormLayout, QLabel, QProgressBar, QSizePolicy, QWidget

from ..core import PolytomoError
from ..io.figures.numbers import SYMBOLS, unit_symbol
from ..layers.stacks import stack_metadata
from .canvas import Sight
from .parts import button, column, paragraph, row
from .session import BELOW_THE_CANVAS, Session
from .settings import LAYER_TYPES, SETTINGS, TYPED_ANGLES, Setting, typed_number

LABEL_WIDTH, FILE_BUTTON_WIDTH = 48, 26
PROGRESS_STEPS = 1000
SIGHT_TOOLTIPS = {
    Sight.PROJECTIONS: "Show the stack, with the result drawn over each view.",
    Sight.SLICES: "Step through the tomogram, with the outline of any fitted surface.",
    Sight.SPACE: "Show the result in 3D, as layers that you can restyle, screenshot and save.",
}


class Panel(QWidget):
    """A widget of the dock `speaker`. Its `refresh` is called whenever the session changes."""

    def __init__(self, session: Session, speaker: str = "") -> None:
        super().__init__()
        self.session, self.inputs, self.speaker = session, session.inputs, speaker
        session.changed.connect(self.refresh)

    def refresh(self) -> None:
        raise NotImplementedError


class SightSwitch(Panel):
    """Between the projections and 3D in the main viewer. `buttons` has them by their words."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.buttons = {}
        for sight, tooltip in SIGHT_TOOLTIPS.items():
            self.buttons[sight.value] = button(sight.value, tooltip, partial(self._throw, sight))
            self.buttons[sight.value].native.setCheckable(True)
        column(self, row(*self.buttons.values(), stretch=None))

    def refresh(self) -> None:
        canvas = self.session.canvas
        shown, can_switch = canvas.sight, canvas.views is not None
        for sight, each in zip(Sight, self.buttons.values(), strict=True):
            each.native.setChecked(sight is shown)
            each.native.setVisible(sight is not Sight.SLICES or canvas.tomogram is not None)
            each.enabled = can_switch or sight is shown

    def _throw(self, sight: Sight) -> None:
        self.session.canvas.show(sight)
        self.refresh()


class StatusLine(Panel):
    """Progress with a Cancel button during a run, and the last message for its dock.

    The docks at the side are tabs of one another, so each shows the progress of all.
    """

    def __init__(self, session: Session, speaker: str) -> None:
        super().__init__(session, speaker)
        self.bar, self.message = QProgressBar(), paragraph()
        self.bar.setRange(0, PROGRESS_STEPS)
        self.cancel = button("Cancel", "Stop, and leave the layers as they are.", session.cancel)
        self._progress = row(self.bar, self.cancel)
        column(self, self._progress, self.message)
        session.progressed.connect(self.refresh)

    def refresh(self) -> None:
        session = self.session
        is_for_all = session.busy and BELOW_THE_CANVAS not in (session.speaker, self.speaker)
        concerned = session.speaker == self.speaker or is_for_all
        self._progress.setVisible(session.busy and concerned)
        self.bar.setValue(round(session.fraction * PROGRESS_STEPS))
        text = session.message if concerned else ""
        self.message.setText(text and session.tone.html(text, session.viewer))
        self.message.setVisible(bool(text))


class Form(Panel):
    """Shows, and changes, the session's settings. `controls` has magicgui's by their names."""

    def __init__(self, session: Session, speaker: str, names: Iterable[str]) -> None:
        super().__init__(session, speaker)
        self._refreshing = False
        self.controls: dict[str, Any] = {}
        self._rows = {name: (QLabel(SETTINGS[name].label), self._field(name)) for name in names}
        layout = QFormLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setVerticalSpacing(3)
        layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        for name, (label, field) in self._rows.items():
            label.setToolTip(SETTINGS[name].tooltip)
            label.setMinimumWidth(LABEL_WIDTH)
            layout.addRow(label, field)

    def show_only(self, names: Iterable[str]) -> None:
        """Hide the controls that do not apply."""
        for name, widgets in self._rows.items():
            for widget in widgets:
                widget.setVisible(name in names)

    def refresh(self) -> None:
        self._refreshing = True
        for name, control in self.controls.items():
            if name in LAYER_TYPES:
                control.reset_choices()
            meaning, value = SETTINGS[name].meaning, self.inputs.values[name]
            if meaning(control.value) != meaning(value):
                control.value = value
        self._refreshing = False

    def _field(self, name: str) -> QWidget:
        if name == "pixel_size":
            self.pixel_size = PixelSize(self.session, self.speaker)
            return self.pixel_size
        if name == "region":
            self.draw = button("Draw", "Draw a rectangle round the object.", self._draw)
            return row(self._bound(name), self.draw)
        if name in TYPED_ANGLES:
            return row(*map(self._bound, TYPED_ANGLES), stretch=None)
        return self._bound(name)

    def _bound(self, name: str) -> Any:
        inputs, setting = self.inputs, SETTINGS[name]
        options = {"choices": lambda _widget: inputs.choices(name)} if name in LAYER_TYPES else {}
        self.controls[name] = control = _control(setting, inputs.values[name], **options)
        # magicgui does not report the choice of an entry whose value is None.
        changed = getattr(control.native, "currentIndexChanged", control.changed)
        changed.connect(partial(self._on_edit, name))
        return control.native

    def _on_edit(self, name: str, *_: Any) -> None:
        if not self._refreshing:
            self.inputs.choose(name, self.controls[name].value)

    def _draw(self) -> None:
        inputs, image, viewer = self.inputs, self.inputs["image"], self.session.viewer
        self.session.canvas.show(Sight.PROJECTIONS)
        if inputs["region"] is None:
            # Two-dimensional, so that the rectangle shows in every view.
            place = {"scale": image.scale[-2:], "units": image.units[-2:]} if image else {}
            style = {"face_color": "transparent", "edge_color": "yellow"}
            style["blending"] = "translucent_no_depth"  # Or its clear face would hide 3D layers.
            inputs.set("region", viewer.add_shapes(name="region", ndim=2, **style, **place))
        viewer.layers.selection.active = inputs["region"]
        inputs["region"].mode = "add_rectangle"
        hint = "Drag a rectangle that holds the object in every view."
        self.session.say(hint, speaker=self.speaker)


class PixelSize(Panel):
    """A `length` and its `unit`, which go into the layer's scale and units once both are given."""

    def __init__(self, session: Session, speaker: str) -> None:
        super().__init__(session, speaker)
        self._shown: object = None
        self.length, self.unit = _control(SETTINGS["pixel_size"], "").native, QComboBox()
        self.unit.setToolTip(SETTINGS["pixel_size"].tooltip)
        for unit, symbol in [(None, "unit"), *SYMBOLS.items()]:
            self.unit.addItem(symbol, unit)
        column(self, row(self.length, self.unit))
        self.length.editingFinished.connect(self._apply)
        self.unit.activated.connect(self._apply)

    def refresh(self) -> None:
        self.setEnabled(self.inputs["image"] is not None and not self.session.busy)
        size, unit = self._present()
        if (shown := (self.inputs.owner, size, unit)) == self._shown:
            return  # What is half typed stays.
        self._shown = shown
        self.length.setText(f"{size:.6g}" if size else "")
        if unit and self.unit.findData(unit) < 0:
            self.unit.addItem(unit_symbol(unit), unit)
        self.unit.setCurrentIndex(max(self.unit.findData(unit), 0))

    def _present(self) -> tuple[float | None, str | None]:
        known = self.inputs["image"] and stack_metadata(self.inputs["image"])
        return (known.pixel_size, known.pixel_unit) if known else (None, None)

    def _apply(self) -> None:
        session, unit, (old, old_unit) = self.session, self.unit.currentData(), self._present()
        if self.inputs["image"] is None or session.busy:
            return
        try:
            size = typed_number(self.length.text(), "pixel size", positive=True)
        except PolytomoError as error:
            return session.fail(error, speaker=self.speaker)
        # The line shows six digits, which must not replace the header's by being looked at.
        if size and old and f"{size:.6g}" == f"{old:.6g}":
            size = old
        if size == old and (not size or unit == old_unit):
            return
        if size and not unit:
            return session.say("Choose the pixel size's unit.", speaker=self.speaker)
        session.set_pixel_size(*((size, unit) if size else (1.0, "pixel")))


def _control(setting: Setting, value: Any, **options: Any) -> Any:
    options.update(setting.options, tooltip=setting.tooltip, nullable=False)
    control: Any = create_widget(value, widget_type=setting.widget, options=options)
    native = getattr(control, "line_edit", control).native
    if setting.widget == "FileEdit":
        control.choose_btn.text, control.choose_btn.tooltip = "…", "Choose the file."
        control.choose_btn.min_width = control.choose_btn.max_width = FILE_BUTTON_WIDTH
        native.setToolTip(setting.tooltip)
    if setting.widget == "FloatSpinBox":
        native.setSpecialValueText(setting.blank)
        native.setDecimals(int(isinstance(setting.value, float)))
    elif setting.widget != "ComboBox":
        native.setPlaceholderText(setting.blank)
    # Long layer names must not widen the dock.
    native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    return control
