"""What docks are made of: settings bound to the session, a fold, a switch, a status line."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from magicgui.widgets import PushButton, create_widget
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QProgressBar,
    QPushButton,
    QSizePolicy,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from ..layers.placement import transform_of
from .canvas import Sight
from .inputs import LAYER_SETTINGS
from .kinds import KINDS, SETTINGS
from .session import Session

LABEL_WIDTH = 48
FILE_BUTTON_WIDTH = 26
PROGRESS_STEPS = 1000
SIGHT_TOOLTIPS = {
    Sight.PROJECTIONS: "Show the stack, with the result drawn over each view.",
    Sight.SLICES: "Step through the tomogram, with the outline of any fitted surface.",
    Sight.SPACE: "Show the result in 3D, as layers that you can restyle, screenshot and save.",
}


def column(parent: QWidget, *children: QWidget, margin: int = 0) -> QVBoxLayout:
    """Lay `children` out from top to bottom."""
    layout = QVBoxLayout(parent)
    layout.setContentsMargins(margin, margin, margin, margin)
    layout.setSpacing(4)
    for child in children:
        layout.addWidget(child)
    return layout


def row(*children: QWidget, stretch: int = 0) -> QWidget:
    """`children` from left to right, with the one at `stretch` taking the spare width."""
    widget = QWidget()
    layout = QHBoxLayout(widget)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for index, child in enumerate(children):
        layout.addWidget(child, stretch=int(index == stretch))
    return widget


def paragraph() -> QLabel:
    """A label that wraps, can be copied, and never widens its dock."""
    label = QLabel()
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.RichText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setMinimumWidth(1)
    return label


def button(text: str, tooltip: str, action: Any) -> PushButton:
    """A magicgui button."""
    widget = PushButton(text=text, tooltip=tooltip)
    widget.native.clicked.connect(action)
    return widget


class Fold(QToolButton):
    """A heading that shows or hides `body`, which starts hidden."""

    def __init__(self, title: str, tooltip: str, body: QWidget) -> None:
        super().__init__()
        self._title, self.body = title, body
        self.setToolTip(tooltip)
        self.setCheckable(True)
        self.setStyleSheet("QToolButton { background: transparent; border: none; padding: 2px; }")
        self.toggled.connect(self._show)
        self._show(False)

    def set_title(self, title: str) -> None:
        """Change the heading."""
        self._title = title
        self._show(self.isChecked())

    def _show(self, opened: bool) -> None:
        self.setText(f"{'▾' if opened else '▸'} {self._title}")
        self.body.setVisible(opened)


class Form(QWidget):
    """magicgui controls that show, and change, the session's settings.

    Attributes
    ----------
    controls
        By the name of their setting.
    """

    def __init__(
        self, session: Session, names: Iterable[str], speaker: str, *, indent: int = 0
    ) -> None:
        super().__init__()
        self._session, self._speaker = session, speaker
        self._refreshing = False
        self.controls: dict[str, Any] = {}
        self._rows: dict[str, tuple[QWidget, QWidget]] = {}
        layout = QFormLayout(self)
        layout.setContentsMargins(indent, 0, 0, 0)
        layout.setVerticalSpacing(3)
        layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        for name in names:
            self.controls[name] = control = self._control(name)
            field = control.native
            if name == "region":
                self.draw = button("Draw", "Draw a rectangle round one particle.", self._draw)
                field = row(field, self.draw.native)
            label = QLabel("" if SETTINGS[name].widget == "CheckBox" else SETTINGS[name].label)
            label.setToolTip(control.tooltip)
            label.setMinimumWidth(LABEL_WIDTH)
            layout.addRow(label, field)
            self._rows[name] = (label, field)
        session.changed.connect(self._refresh)
        self._refresh()

    def show_only(self, names: Iterable[str]) -> None:
        """Hide the controls that do not apply."""
        names = set(names)
        for name, widgets in self._rows.items():
            for widget in widgets:
                widget.setVisible(name in names)

    def _control(self, name: str) -> Any:
        setting, inputs = SETTINGS[name], self._session.inputs
        options = {"tooltip": setting.tooltip, "nullable": False, **setting.options}
        if name in LAYER_SETTINGS:
            options["choices"] = lambda _widget: inputs.choices(name)
        if setting.widget == "CheckBox":
            options["text"] = setting.label
        control: Any = create_widget(
            inputs.values[name], widget_type=setting.widget, options=options
        )
        native = control.line_edit.native if setting.widget == "FileEdit" else control.native
        if setting.widget == "FileEdit":
            control.choose_btn.text, control.choose_btn.tooltip = "…", "Choose the file."
            control.choose_btn.min_width = control.choose_btn.max_width = FILE_BUTTON_WIDTH
            native.setToolTip(setting.tooltip)
        if "min" in setting.options:
            native.setSpecialValueText(setting.blank)
            native.setDecimals(int(isinstance(setting.value, float)))
        elif setting.blank:
            native.setPlaceholderText(setting.blank)
        # Long layer names must not widen the dock.
        native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        # magicgui does not report the choice of an entry whose value is None.
        changed = native.currentIndexChanged if setting.widget == "ComboBox" else control.changed
        changed.connect(partial(self._on_edit, name))
        return control

    def _on_edit(self, name: str, *_: Any) -> None:
        if not self._refreshing and name in self.controls:
            self._session.inputs.choose(name, self.controls[name].value)

    def _refresh(self) -> None:
        inputs = self._session.inputs
        self._refreshing = True
        for name, control in self.controls.items():
            if name in LAYER_SETTINGS:
                control.reset_choices()
            meaning = SETTINGS[name].meaning
            if meaning(control.value) != meaning(inputs.values[name]):
                control.value = inputs.values[name]
        self._refreshing = False

    def _draw(self) -> None:
        inputs, viewer = self._session.inputs, self._session.viewer
        if not KINDS[inputs["job"]].has_region:
            inputs.set("job", inputs["shape"])
        self._session.canvas.show(Sight.PROJECTIONS)
        if inputs["region"] is None:
            # Two-dimensional, so that the rectangle shows in every view.
            place = transform_of(inputs["image"]) if inputs["image"] else {}
            place = {name: place[name][-2:] for name in ("scale", "units") if name in place}
            look = {"face_color": "transparent", "edge_color": "yellow"}
            look["blending"] = "translucent_no_depth"  # Or its clear face would hide 3D layers.
            inputs.set("region", viewer.add_shapes(name="region", ndim=2, **look, **place))
        viewer.layers.selection.active = inputs["region"]
        inputs["region"].mode = "add_rectangle"
        hint = "Drag a rectangle that holds the particle in every view."
        self._session.say(hint, speaker=self._speaker)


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

    A run disables every dock, so each shows its progress, unless it stands `alone`.
    """

    def __init__(self, session: Session, speaker: str, *, alone: bool = False) -> None:
        super().__init__()
        self._session, self._speaker, self._alone = session, speaker, alone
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
        concerned = session.speaker == self._speaker or (session.busy and not self._alone)
        self._progress.setVisible(session.busy and concerned)
        self.bar.setValue(round(session.fraction * PROGRESS_STEPS))
        text = session.message if concerned else ""
        self.message.setText(text and session.tone.html(text, session.viewer))
        self.message.setVisible(bool(text))
