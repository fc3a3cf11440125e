"""The npe2 reader for a list of tilt angles, which joins the stack on show."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari.utils.notifications import show_info

from ..core import PolytomoError, Stack
from ..io.angles import read_angles
from .placement import pixels_of
from .reader import notify, stack_on_show
from .stacks import STACK_KEY

NO_LAYER = [(None,)]  # How a reader tells napari that it has succeeded without adding one.


def get_reader(path: str | list[str]) -> Callable[[Any], Any] | None:
    """Return the function that attaches one file of angles."""
    return None if isinstance(path, list | tuple) else _attach


def _attach(path: str) -> Any:
    file, image = Path(path), stack_on_show()
    if image is None:
        raise PolytomoError(f"{file.name} holds angles. Open their stack, and then drop it again.")
    angles = read_angles(file, n_views=pixels_of(image).shape[0])
    known = image.metadata.get(STACK_KEY, Stack(None))
    sources = {**known.sources, "angles_deg": file.name}
    known = replace(known, angles_deg=angles, sources=sources, files=(*known.files, file))
    image.metadata = {**image.metadata, STACK_KEY: known}
    span = f"{angles[0]:g}° to {angles[-1]:g}°"
    notify(f"{image.name} now has the angles of {file.name}: {span}.", show_info)
    return NO_LAYER
