"""The views' geometry for other reconstruction programs: IMOD, ASTRA and RELION."""

import re
import threading
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...core import Calibration, Frame, PolytomoError, Reconstruction
from ...core.data.calibration import voxel_scale
from ...core.data.geometry import frame_centre, tilt_rotations
from ...core.data.orient import is_oriented
from ...core.tomogram.scan import (
    Alignment,
    centre_of,
    specimen_points,
    view_angles_deg,
    with_every_pose,
)
from ..atomic import write_atomically
from ..faults import FilePath
from ..metadata import in_angstroms
from ..report import caveats

MAX_XF_ERROR = 0.5  # px; about the residual of a good alignment.
TO_ASTRA = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])  # A proper turn that makes z the axis.
DETECTOR_SETBACK = 2.0  # Moves our detector, drawn through the axis, clear of the object.
EXCLUDE_LIST = re.compile(rb"EXCLUDELIST2 [0-9,-]+\s*")
IMAGES_NAME = "projections.mrcs"
# RELION insists on a microscope. Without a CTF, these values are never used.
PLACEHOLDER_OPTICS = {"rlnVoltage": 300.0, "rlnSphericalAberration": 2.7}
_FILTERS = threading.Lock()  # Threads that restore the warning filters out of turn corrupt them.


def tlt_text(result: Alignment) -> str:
    """Return IMOD's tilt angles: degrees, one a line. The format has no room for a comment."""
    angles = view_angles_deg(with_every_pose(result))
    if isinstance(result, Calibration):
        is_tied, start, verb = result.nominal_angles_deg is not None, "upwards from 0", "Calibrate"
    else:
        is_tied, start, verb = is_oriented(result), "from an arbitrary view", "Reconstruct"
    if not is_tied:
        warnings.warn(
            f"The angles in the .tlt count {start}, since their true zero and sense are unknown. "
            "IMOD takes 0 for the untilted view, so its tomogram will be turned, and may be "
            f"mirrored. {verb} with the stage's angles, such as a .rawtlt.",
            stacklevel=1,
        )
    return "".join(f"{angle:9.4f}\n" for angle in angles)


def xf_text(result: Alignment) -> str:
    """Return IMOD's transforms from raw to aligned views: ``A11 A12 A21 A22 DX DY``.

    In an aligned view a point lands at (x cos(angle) + z sin(angle), y). The origin is the point
    that stays nearest the image centre, so that aligning crops as little as possible.
    """
    result = with_every_pose(result)
    geometry, turns = result.geometry, tilt_rotations(view_angles_deg(result))
    _require_frame(result)
    if geometry.sources is not None:
        raise PolytomoError(
            "An .xf file cannot describe a cone beam. Save the volume, or a calibration's ASTRA "
            "geometry (.astra.txt)."
        )
    attitudes = geometry.rotations @ turns.transpose(0, 2, 1)
    origin, kept = centre_of(result), result.used_views
    depths = turns[kept, 2] @ (specimen_points(result) - origin).T
    error = (np.hypot(*attitudes[kept, :2, 2].T)[:, None] * abs(depths)).max(initial=0)
    if error > MAX_XF_ERROR:
        raise PolytomoError(
            f"The axis leans out of the image plane, which an .xf file cannot describe; points "
            f"would be off by {error:.1f} px. Save the ASTRA geometry (.astra.txt) or the "
            "volume instead."
        )
    scales = np.ones(len(turns)) if geometry.magnifications is None else geometry.magnifications
    matrices = np.linalg.pinv(attitudes[:, :2, :2] * scales[:, None, None])
    moves = -(matrices @ geometry.project(origin[None]).transpose(0, 2, 1))[..., 0]
    if result.rows_inverted:
        # y changes sign before, and y or x after. Only x keeps the hand; either keeps the angles.
        after = np.array([-1, 1] if result.handedness_known else [1, -1])
        matrices, moves = after[:, None] * matrices * [1, -1], moves * after
    return "".join(
        "".join(f"{a:12.7f}" for a in matrix.ravel()) + f" {dx:11.3f} {dy:11.3f}\n"
        for matrix, (dx, dy) in zip(matrices, moves, strict=True)
    )


def write_exclude_list(views: Iterable[int], beside: FilePath) -> None:
    """List the excluded views in ``<stem>.exclude.txt``, as a line for IMOD's ``tilt.com``.

    IMOD counts views from 1. With none excluded, an earlier list is removed. A file of that name
    that holds anything else is never touched.
    """
    beside = Path(beside).expanduser()
    path = beside.with_name(re.sub(r"\.(ome|astra)$", "", beside.stem) + ".exclude.txt")
    numbers = np.unique(list(views)).astype(int) + 1
    is_list = path.is_file() and EXCLUDE_LIST.fullmatch(path.read_bytes())
    if not len(numbers):
        if is_list:
            path.unlink()
        return
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    listed = ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    if is_list or not path.exists():
        write_atomically(path, f"EXCLUDELIST2 {listed}\n".encode())
    else:
        warnings.warn(
            f"{path.name} holds something else and was kept. Tell IMOD to exclude views {listed}.",
            stacklevel=1,
        )


def astra_text(result: Calibration) -> str:
    """Return twelve numbers a view for ASTRA's ``parallel3d_vec`` or ``cone_vec``."""
    height, width = _require_frame(result)
    vectors = result.geometry.vectors() @ TO_ASTRA.T
    kind, first = "parallel3d_vec", "ray direction"
    if result.beam == "cone":
        kind, first = "cone_vec", "source"
        vectors[:, 1] = vectors[:, 0] + DETECTOR_SETBACK * (vectors[:, 1] - vectors[:, 0])
        vectors[:, 2:] *= DETECTOR_SETBACK
    comments = [
        f"astra.create_proj_geom('{kind}', {height}, {width}, numpy.loadtxt(this_file))",
        f"Each row: {first}, detector centre, column step, row step; each (X, Y, Z).",
        "The unit is one pixel at the axis. The axis is Z; marker (x, y, z) is at (x, -z, y).",
    ]
    if scale := voxel_scale(result):
        unit = scale[1] or "in the unit of the known distances"
        comments.append(f"One unit is {scale[0]:.12g} {unit}.")
    elif result.pixel_size is not None:
        comments.append(
            f"A detector pixel is {result.pixel_size:.12g} {result.pixel_unit or 'unit'}. "
            "Divide that by the magnification for the size of one unit."
        )
    if excluded := ", ".join(map(str, result.excluded_views)):
        comments.append(f"Leave out these views, counted from 0: {excluded}.")
    comments += ["ASTRA takes the projections as stack.transpose(1, 0, 2).", *caveats(result)]
    rows = [" ".join(f"{number:.12g}" for number in row) for row in vectors.reshape(-1, 12)]
    header = [f"# {comment}".encode("ascii", "replace").decode() for comment in comments]
    return "\n".join([*header, *rows, ""])


def star_text(result: Reconstruction) -> str:
    """Return the poses of the views that took part, as a RELION 3.1 STAR file."""
    import pandas as pd
    import starfile

    if (frame := result.frame) is None:
        raise PolytomoError("RELION's origins depend on the image size. Give the tracks a frame.")
    if result.sources is not None:
        raise PolytomoError("RELION's poses cannot describe a cone beam. Save the .json instead.")
    height, width = frame
    spacing, views = in_angstroms(result.pixel_size, result.pixel_unit), result.used_views
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # Any of the equal answers will do.
        turns = Rotation.from_matrix(result.rotations[views].transpose(0, 2, 1))
        angles = turns.as_euler("ZYZ", degrees=True)
    # RELION's centre is the pixel n // 2, and an origin is the move that undoes a shift.
    shifts = result.shifts[views] + frame_centre(frame) - [width // 2, height // 2]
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


def _require_frame(result: Alignment) -> Frame:
    if result.frame is None:
        raise PolytomoError(
            "This format measures from the image centre, and the tracks came without an image "
            "size. Use result.in_frame((height, width)), or --frame on the command line."
        )
    return result.frame
