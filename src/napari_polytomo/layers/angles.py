"""The npe2 reader for a list of tilt angles, which joins the stack on show."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
from napari.layers import Image

from ..core.base.errors import PolytomoError
from ..core.data.stack import Stack
from ..io.angles import read_angles
from ..io.metadata import with_files
from .contract import record_of
from .hints import tell
from .placement import pixels_of
from .stacks import STACK_KEY

NO_LAYER = [(None,)]  # How a reader tells napari that it has succeeded without adding one.


def get_reader(path: str | list[str]) -> Callable[[Any], Any] | None:
    """Return the function that attaches one file of angles."""
    return None if isinstance(path, list | tuple) else _attach


def _attach(path: str) -> Any:
    file, viewer = Path(path), napari.current_viewer()
    layers = reversed(viewer.layers) if viewer else ()
    stacks = [x for x in layers if isinstance(x, Image) and record_of(x) is None]
    if not stacks:
        raise PolytomoError(f"{file.name} holds angles. Open their stack, and then drop it again.")
    # While its result is shown in 3D, the chosen stack is hidden and its own layers are not.
    shown = (record_of(x) for x in viewer.layers if x.visible) if viewer else ()
    owners = {record.placement.owner for record in shown if record}
    image = max(stacks, key=lambda x: (x.visible, str(x.unique_id) in owners))
    angles = read_angles(file, n_views=pixels_of(image).shape[0])
    known = image.metadata.get(STACK_KEY, Stack(None))
    known = replace(known, angles_deg=angles, sources={**known.sources, "angles_deg": file.name})
    image.metadata = {**image.metadata, STACK_KEY: with_files(known, file)}
    tell(f"{image.name} now has the angles of {file.name}: {angles[0]:g}° to {angles[-1]:g}°.")
    return NO_LAYER
