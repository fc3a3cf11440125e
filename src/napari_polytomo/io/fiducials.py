"""IMOD's binary models, brought to the pixels of the whole image in the order of its file."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.base.arrays import Array, Frame
from ..core.base.errors import PolytomoError
from .faults import COPY_AGAIN, read_small_file, reading, require_bytes

MAX_COORDINATE = 1e6  # px; far beyond any detector.
# Etomo tracks its fiducials on the prealigned stack, so that comes first.
IMAGE_ENDINGS = ("_preali.mrc", ".preali", ".mrc", ".st", ".mrcs")
HAS_IMAGE_ORIGIN = 1 << 14  # Among the model's flags.
MIN_OFFSET = 0.01  # px; less is rounding.


@dataclass(frozen=True)
class Model:
    """N points: each one's view, contour and (x, y) from the centre of the first pixel."""

    views: Array
    contours: Array
    points: Array
    n_views: int
    frame: Frame | None
    rows_inverted: bool
    warnings: tuple[str, ...]


def image_beside(path: Path) -> Path | None:
    """Return the MRC stack that a model of this name was most likely made on."""
    images = (path.with_name(path.stem + ending) for ending in IMAGE_ENDINGS)
    return next((image for image in images if image.is_file()), None)


def read_model(path: Path, frame: Frame | None, rows_inverted: bool | None) -> Model:
    """Return the model's points. `frame` and `rows_inverted` describe its stack, if known."""
    model = _parse(read_small_file(path))
    contours = [c.points for item in model.objects for c in item.contours if len(c.points)]
    if not contours:
        raise PolytomoError("the model has no points. Track the fiducials first.")
    header, (offset, warnings) = model.header, _subset_offset(model)
    points = np.concatenate(contours) + offset
    if not (abs(points) < MAX_COORDINATE).all() or points[:, 2].min() < -0.5:
        raise PolytomoError(f"some points lie outside any stack. {COPY_AGAIN}")

    size = (header.ymax, header.xmax) if min(header.xmax, header.ymax) > 0 else None
    if rows_inverted is None and (image := image_beside(path)):
        try:
            frame_beside, rows_inverted = _describe(image)
            frame = frame or frame_beside
        except PolytomoError as error:
            warnings.append(f"Could not tell whether IMOD inverts the rows of {error}")
    if abs(offset[:2]).max() > MIN_OFFSET:  # The model's size may be that of the subset.
        holds_points = size is not None and (points[:, 1::-1] <= size).all()
        size = frame or (size if holds_points else None)
    size = size or frame
    if rows_inverted:
        if size is None:
            raise PolytomoError("its rows cannot be inverted without the image size. Give frame.")
        points[:, 1] = size[0] - points[:, 1]
    return Model(
        views=points[:, 2].round().astype(int),
        contours=np.repeat(np.arange(len(contours)), [len(contour) for contour in contours]),
        points=points[:, :2] - 0.5,  # In a model the first pixel spans 0 to 1.
        n_views=header.zmax,
        frame=size,
        rows_inverted=bool(rows_inverted),
        warnings=tuple(warnings),
    )


def _describe(image: Path) -> tuple[Frame, bool]:
    from .images import mrc

    with reading(image, mrc.KIND):
        stack = mrc.describe(image)
    return stack.frame, stack.rows_inverted


def _subset_offset(model: Any) -> tuple[Array, list[str]]:
    """Return (x, y, z) of the first pixel loaded when the model was saved, and any warning."""
    reference, none = model.minx, np.zeros(3)
    if reference is None or not all(reference.cscale):
        return none, []
    if int(model.header.flags) & HAS_IMAGE_ORIGIN:
        return np.subtract(reference.otrans, reference.ctrans) / reference.cscale, []
    if not any(reference.ctrans):
        return none, []
    return none, [
        "The model has an offset but not its image's origin, so it was taken to be made on the "
        "whole image. If it was not, load it on the whole image in 3dmod and save it again."
    ]


class _ExactReader(io.BytesIO):
    """imodmodel loops for ever on a truncated model, and allocates by counts it has not checked."""

    def read(self, size: int | None = -1) -> bytes:
        content = super().read(size)
        if content in (b"CONT", b"MESH"):  # Then a count of points follows, of 12 bytes each.
            # Not getbuffer: Python 3.12.1 crashes if a traceback keeps that view alive.
            whole, here = self.getvalue(), self.tell()
            require_bytes(12 * int.from_bytes(whole[here : here + 4]), len(whole) - here)
        if len(content) < (size or 0):
            raise PolytomoError(f"the file is truncated: the model ends early. {COPY_AGAIN}")
        return content


def _parse(content: bytes) -> Any:
    from imodmodel.parsers import parse_model

    if not content.startswith(b"IMOD"):
        raise PolytomoError("this is not a binary IMOD model. Save it again from 3dmod.")
    return parse_model(_ExactReader(content))
