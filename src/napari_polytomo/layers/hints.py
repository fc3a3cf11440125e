"""What napari's notifications say when a file or a sample opens."""

import napari
from napari.utils.notifications import show_info, show_warning

WORKFLOW_HINT = "To reconstruct or calibrate this, open Plugins > Polytomo > Workflow."


def point_to_workflow() -> None:
    """Say where to go next, unless that dock is open."""
    viewer = napari.current_viewer()
    docks = () if viewer is None else viewer.window.dock_widgets
    if not any(
        name.lower().startswith("workflow") and "polytomo" in name.lower() for name in docks
    ):
        show_info(WORKFLOW_HINT)


def warn(text: str) -> None:
    """Show a warning as plain text, although it may quote a file's name."""
    show_warning(_as_text(text))


def tell(text: str) -> None:
    """Show a notice likewise."""
    show_info(_as_text(text))


def _as_text(text: str) -> str:
    # The label guesses whether it holds HTML. After a word joiner, "<" opens no tag.
    return text.replace("<", "<\N{WORD JOINER}")
