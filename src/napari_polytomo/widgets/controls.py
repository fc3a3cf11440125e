"""The parts that docks are made of: settings bound to the session, a fold and a status line."""

from collections.abc import Iterable
from functools import partial
from html import escape
from typing import Any

from magicgui.widgets import PushButton, create_widget
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QProgressBar,
    QSizePolicy,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from ..layers.naming import UNRELIABLE_COLOUR
from ..layers.placement import transform_of
from .inputs import LAYER_SETTINGS
from .publish import UNRELIABLE_MESSAGE
from .session import Session
from .settings import SETTINGS

LABEL_WIDTH = 48
FILE_BUTTON_WIDTH = 26
PROGRESS_STEPS = 1000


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


def coloured(text: str, colour: str) -> str:
    """Plain text as HTML in a colour."""
    return f'<span style="color:{colour}">{escape(text)}</span>'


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

    def __init__(self, session: Session, names: Iterable[str], *, indent: int = 0) -> None:
        super().__init__()
        self._session = session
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
        control.changed.connect(partial(inputs.choose, name))
        return control

    def _refresh(self) -> None:
        inputs = self._session.inputs
        for name, control in self.controls.items():
            with control.changed.blocked():
                if name in LAYER_SETTINGS:
                    control.reset_choices()
                meaning = SETTINGS[name].meaning
                if meaning(control.value) != meaning(inputs.values[name]):
                    control.value = inputs.values[name]

    def _draw(self) -> None:
        inputs, viewer = self._session.inputs, self._session.viewer
        inputs.set("job", inputs["shape"])
        if inputs["region"] is None:
            # Two-dimensional, so that the rectangle shows in every view.
            place = transform_of(inputs["image"]) if inputs["image"] else {}
            place = {name: place[name][-2:] for name in ("scale", "units") if name in place}
            look = {"face_color": "transparent", "edge_color": "yellow"}
            look["blending"] = "translucent_no_depth"  # Or its clear face would hide 3D layers.
            inputs.set("region", viewer.add_shapes(name="region", ndim=2, **look, **place))
        viewer.layers.selection.active = inputs["region"]
        inputs["region"].mode = "add_rectangle"
        self._session.say("Drag a rectangle that holds the particle in every view.")


class StatusLine(QWidget):
    """Progress with a Cancel button during a run, and the last message."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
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
        self._progress.setVisible(session.busy)
        self.bar.setValue(round(session.fraction * PROGRESS_STEPS))
        text = session.message
        alarming = session.failed or text == UNRELIABLE_MESSAGE
        self.message.setText(coloured(text, UNRELIABLE_COLOUR) if alarming else escape(text))
        self.message.setVisible(bool(text))
