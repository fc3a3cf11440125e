"""PNG, JPEG and BMP: one view in a file, grey or grey saved as colour."""

from pathlib import Path

import imageio.v3 as iio

from ...core.base.arrays import Array
from ...core.data.stack import Stack
from .pixels import blank, grey

KIND = "an image"
JPEG_TINT = 3  # Levels by which compression can part the channels of a grey pixel.


def holds_views(path: Path) -> bool:
    """One picture is never a stack."""
    return False


def describe(path: Path, series: str | None = None) -> Stack:
    """Return the size and type, with blank pixels."""
    header = iio.improps(path, index=0, plugin="pillow")
    return Stack(blank(header.shape[:2], header.dtype))


def read_pixels(path: Path, series: str | None = None) -> Array:
    """Return the image, as a stack of one."""
    image = iio.imread(path, index=0, plugin="pillow")
    tint = JPEG_TINT if path.suffix.lower() in (".jpg", ".jpeg") else 0
    return (image if image.ndim == 2 else grey(image, tint))[None]


def read(path: Path, series: str | None = None) -> Stack:
    """Return the image, as a stack of one."""
    dtype = describe(path).data.dtype
    return Stack(read_pixels(path).astype(dtype, copy=False))
