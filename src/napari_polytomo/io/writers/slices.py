"""A slice as a TIFF."""

import io
from pathlib import Path

from ...core.base.arrays import Array
from ...core.data.calibration import Calibration
from ..atomic import write_atomically
from ..report import caveats, length_scale

SLICE_ENDINGS = (".tif", ".tiff")


def write_slice(image: Array, calibration: Calibration, path: Path, *, binning: int) -> None:
    """Write the slice for ImageJ, with its pixel size where that is known and its caveats."""
    import tifffile

    # A cone beam magnifies by a factor that the views do not reveal.
    size, unit = length_scale(calibration) if calibration.beam == "parallel" else (1.0, "pixel")
    if unit == "meter":  # A TIFF resolution is a ratio of 32-bit integers.
        size, unit = size * 1e6, "micrometer"
    content = io.BytesIO()
    tifffile.imwrite(
        content,
        image,
        imagej=True,
        resolution=(1 / (size * binning),) * 2,
        metadata={"unit": unit, "Info": "\n".join(caveats(calibration))},
    )
    write_atomically(path, content.getvalue())
