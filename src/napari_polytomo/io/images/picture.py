"""PNG, JPEG and BMP: one view in a file, grey or grey saved as colour."""

from pathlib import Path

import imageio.v3 as iio

from ..metadata import Draft
from .pixels import blank, grey

KIND = "an image"
JPEG_TINT = 3  # Levels by which compression can part the channels of a grey pixel.


def holds_views(path: Path) -> bool:
    """Return False: one picture is never a stack."""
    return False


def read(path: Path, series: str | None = None, *, pixels: bool = True) -> Draft:
    """Return the image, as a stack of one."""
    with iio.imopen(path, "r", plugin="pillow") as file:
        header = file.properties(index=0)
        data = blank(header.shape[:2], header.dtype)
        if pixels:
            image = file.read(index=0)
            tint = JPEG_TINT if path.suffix.lower() in (".jpg", ".jpeg") else 0
            image = image if image.ndim == 2 else grey(image, tint)
            data = image[None].astype(data.dtype, copy=False)
    return Draft(data)
