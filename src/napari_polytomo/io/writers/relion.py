"""Poses as a RELION 3.1 STAR file."""

import threading
import warnings

import numpy as np
from scipy.spatial.transform import Rotation

from ...core.base.errors import PolytomoError
from ...core.data.geometry import frame_centre
from ...core.data.reconstruction import Reconstruction
from ..metadata import in_angstroms
from ..report import caveats

IMAGES_NAME = "projections.mrcs"
# RELION insists on a microscope. Without a CTF, these values are never used.
PLACEHOLDER_OPTICS = {"rlnVoltage": 300.0, "rlnSphericalAberration": 2.7}
_FILTERS = threading.Lock()  # Threads that restore the warning filters out of turn corrupt them.


def star_text(result: Reconstruction) -> str:
    """Return the Euler angles and origins of the views that took part."""
    import pandas as pd
    import starfile

    if result.frame is None:
        raise PolytomoError("RELION's origins depend on the image size. Give the tracks a frame.")
    if result.sources is not None:
        raise PolytomoError("RELION's poses cannot describe a cone beam. Save the .json instead.")
    height, width = result.frame
    spacing = in_angstroms(result.pixel_size, result.pixel_unit)
    views = np.delete(np.arange(len(result.shifts)), list(result.excluded_views))
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # Any of the equal answers will do.
        turns = Rotation.from_matrix(result.rotations[views].transpose(0, 2, 1))
        angles = turns.as_euler("ZYZ", degrees=True)
    # RELION's centre is the pixel n // 2, and an origin is the move that undoes a shift.
    shifts = result.shifts[views] + frame_centre(result.frame) - [width // 2, height // 2]
    origins = -shifts * (spacing or 1.0)
    optics = {
        "rlnOpticsGroup": 1,
        "rlnOpticsGroupName": "opticsGroup1",
        "rlnImagePixelSize": spacing or 1.0,
        "rlnImageSize": width,
        "rlnImageDimensionality": 2,
        **PLACEHOLDER_OPTICS,
    }
    particles = {
        "rlnImageName": [f"{view + 1:06}@{IMAGES_NAME}" for view in views],
        **dict(zip(("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"), angles.T, strict=True)),
        **dict(zip(("rlnOriginXAngst", "rlnOriginYAngst"), origins.T, strict=True)),
        "rlnOpticsGroup": 1,
    }
    comments = [
        *caveats(result),
        f"Save or link the stack as {IMAGES_NAME}. Voltage and aberration are placeholders.",
    ]
    if spacing is None:
        comments.append("The pixel size is not known and is written as 1 angstrom.")
    if height != width:
        comments.append(f"RELION needs square images: pad or crop the rows evenly to {width}.")
    blocks = {"optics": pd.DataFrame([optics]), "particles": pd.DataFrame(particles)}
    # starfile's own comment holds the time, which would make equal results differ.
    lines = [line for line in starfile.to_string(blocks).splitlines() if not line.startswith("#")]
    text = "\n".join([*(f"# {comment}" for comment in comments), *lines, ""])
    return text.replace("\ndata_", "\n# version 30001\n\ndata_")
