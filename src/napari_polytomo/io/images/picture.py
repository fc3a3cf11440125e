"""PNG, JPEG and BMP: one view in a file, grey or grey saved as colour."""

from pathlib import Path

import imageio.v3 as iio

from ...core import Array
from ..metadata import Draft
from .pixels import blank, grey

KIND = "an image"
JPEG_TINT = 3  # Levels by which compression can part the channels of a grey pixel.


def holds_views(path: Path) -> bool:
    """Return False: one picture is never a stack."""
    return False


def read(path: Path, series: str | None = None, *, pixels: bool = True) -> Draft:
    """Return the image, as a stack of one."""
    header = iio.improps(path, index=0, plugin="pillow")
    data = blank(header.shape[:2], header.dtype)
    return Draft(read_view(path)[None].astype(data.dtype, copy=False) if pixels else data)


def read_view(path: Path) -> Array:
    """Return the image alone."""
    image = iio.imread(path, index=0, plugin="pillow")
    tint = JPEG_TINT if path.suffix.lower() in (".jpg", ".jpeg") else 0
    return image if image.ndim == 2 else grey(image, tint)
