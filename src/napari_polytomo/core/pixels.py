"""Small operations on the pixel grid."""

import numpy as np

from .arrays import Array, Frame


def pixel_coordinates(frame: Frame, block: int = 1) -> tuple[Array, Array]:
    """x of each column and y of each row, px from the image centre, after `block_means`."""
    y, x = (np.arange(n // block) * block + (block - n) / 2 for n in frame)
    return x, y


def block_means(images: Array, block: int) -> Array:
    """Bin the last two axes, dropping the rows and columns left over."""
    height, width = (n // block * block for n in images.shape[-2:])
    rows = sum(images[..., offset:height:block, :width] for offset in range(block))
    return (
        np.asarray(sum(np.asarray(rows)[..., offset::block] for offset in range(block))) / block**2
    )


def plane(coefficients: Array, x: Array, y: Array) -> Array:
    """(..., len(y), len(x)) values of (..., 3) planes: level at the origin, x slope, y slope."""
    level, across, down = np.moveaxis(coefficients, -1, 0)[..., None, None]
    return (level + across * x) + down * y[:, None]
