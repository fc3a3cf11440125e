"""The run that writes what the docks show as an HTML report."""

from pathlib import Path
from typing import Any

from ..io.writers.page import write_page
from ..layers.contract import record_of
from ..layers.scene import TOMOGRAM_ROLE, has_scene
from ..layers.stacks import sinogram_from_layer
from .kinds import KINDS, SETTINGS
from .plans import Plan
from .session import Session

PAGE_ENDING = ".html"
_NOT_SETTINGS = ("image", "points", "result", "shape", "angles", "source_distance")


def plan_page(session: Session, path: Path, plan: Plan) -> None:
    """Add the writing of the result on show, with its stack and any preview of its tomogram."""
    plan.saves, plan.is_repeatable = path, False
    result, stack = plan.result(object, "a result"), session.inputs.values["image"]
    contents: dict[str, Any] = {"name": stack and stack.name, "settings": _settings(session, plan)}
    if plan.image is not None and has_scene(plan.script.values["result"]):
        contents["stack"] = plan.stack()
    elif plan.image is not None:
        contents["stack"] = sinogram_from_layer(plan.image, region=plan.bounds)
    volume: Any = session.canvas.find(TOMOGRAM_ROLE)
    if session.canvas.has_tomogram and (record := record_of(volume)):
        contents["preview"], result = (volume.data, record.binning), session.canvas.judged
    plan.script.call("", write_page, result, path, **contents)


def _settings(session: Session, plan: Plan) -> dict[str, str]:
    """Return the settings as they were when the result was made, by their labels."""
    words = {"Object": KINDS[session.ledger.job()].title}
    if plan.image is not None and plan.bounds not in (None, (0, 0, *plan.image.data.shape[-2:])):
        top, left, bottom, right = plan.bounds or (0,) * 4
        words["Region"] = f"rows {top} to {bottom - 1}, columns {left} to {right - 1}"
    for name, value in session.ledger.settings_used().items():
        if name not in _NOT_SETTINGS and (value is not None or SETTINGS[name].widget == "ComboBox"):
            label = SETTINGS[name].label
            label += f" ({name.split('_')[0]})" * (label in words)  # Several stages have a Method.
            words[label] = SETTINGS[name].in_words(value)
    if session.ledger.result_is_stale():
        words["Out of date"] = "The input has changed since this result was made."
    return words
