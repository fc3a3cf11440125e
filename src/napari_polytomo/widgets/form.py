"""Controls that show and change the session's settings."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from magicgui.widgets import create_widget
from qtpy.QtWidgets import (
    QFormLayout,
    QLabel,
    QSizePolicy,
    QWidget,
)

from ..layers.placement import transform_of
from .canvas import Sight
from .inputs import LAYER_SETTINGS, TYPED_ANGLES
from .kinds import SETTINGS
from .parts import button, row
from .pixel_size import PixelSize
from .session import Session

LABEL_WIDTH = 48
FILE_BUTTON_WIDTH = 26


class Form(QWidget):
    """magicgui controls that show, and change, the session's settings.

    Attributes
    ----------
    controls
        By the name of their setting.
    """

    def __init__(self, session: Session, names: Iterable[str], speaker: str) -> None:
        super().__init__()
        self._session, self._speaker = session, speaker
        self._refreshing = False
        self.controls: dict[str, Any] = {}
        self._rows: dict[str, tuple[QWidget, QWidget]] = {}
        layout = QFormLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setVerticalSpacing(3)
        layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        for name in names:
            field, label = self._field(name), QLabel(SETTINGS[name].label)
            label.setToolTip(SETTINGS[name].tooltip)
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

    def _field(self, name: str) -> QWidget:
        if name == "pixel_size":
            self.pixel_size = PixelSize(self._session, self._speaker, SETTINGS[name].tooltip)
            return self.pixel_size
        names = TYPED_ANGLES if name == TYPED_ANGLES[0] else (name,)
        self.controls.update({each: self._control(each) for each in names})
        parts = [self.controls[each].native for each in names]
        if name == "region":
            self.draw = button("Draw", "Draw a rectangle round the object.", self._draw)
            return row(*parts, self.draw.native)
        return row(*parts, stretch=None) if len(parts) > 1 else parts[0]

    def _control(self, name: str) -> Any:
        setting, inputs = SETTINGS[name], self._session.inputs
        options = {"tooltip": setting.tooltip, "nullable": False, **setting.options}
        if name in LAYER_SETTINGS:
            options["choices"] = lambda _widget: inputs.choices(name)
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
        self._session.canvas.show(Sight.PROJECTIONS)
        if inputs["region"] is None:
            # Two-dimensional, so that the rectangle shows in every view.
            place = transform_of(inputs["image"]) if inputs["image"] else {}
            place = {name: place[name][-2:] for name in ("scale", "units") if name in place}
            style = {"face_color": "transparent", "edge_color": "yellow"}
            style["blending"] = "translucent_no_depth"  # Or its clear face would hide 3D layers.
            inputs.set("region", viewer.add_shapes(name="region", ndim=2, **style, **place))
        viewer.layers.selection.active = inputs["region"]
        inputs["region"].mode = "add_rectangle"
        hint = "Drag a rectangle that holds the object in every view."
        self._session.say(hint, speaker=self._speaker)
