"""The views with the axis upright and in the middle."""

from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np

from ..base.arrays import Array, Frame
from ..base.errors import name_views
from ..data.calibration import voxel_scale
from ..data.remark import Remark
from ..data.stack import Stack
from ..prepare.radiographs import flat_fielded
from .scan import Alignment, Scan, view_angles_deg


@dataclass(frozen=True, eq=False)
class AlignedStack(Stack):
    """A stack that knows which of its views were only placed by their neighbours."""

    excluded_views: tuple[int, ...] = ()


def align(stack: Any, calibration: Alignment) -> Stack:
    """Undo each view's shift, roll and magnification, and a cone-beam detector's tilts.

    In a parallel beam a point then lands at (x cos(angle) + z sin(angle), y) from the image
    centre, as under the exported ``.xf``.

    Parameters
    ----------
    stack : (J, H, W) array-like or Stack
    calibration : Calibration, or the Reconstruction or Particles of a tilt series

    Returns
    -------
    Stack
        With the measured angles, and a float32 dask array of all J views. They keep their grey
        levels, once corrected by the flat and dark fields; what lies outside a view gets its
        mean. Height and width swap if the axis was nearer horizontal, and an offset detector's
        views widen. An excluded view takes its stage angle or its neighbours' trend, and is
        named in the warnings.
    """
    import dask.array as da

    scan = Scan.of(stack, calibration)
    stack, orbit = scan.stack, scan.orbit()
    kept = orbit.select(scan.views)
    height, width = stack.frame if kept.axis_is_vertical else stack.frame[::-1]
    width += 2 * round(abs(kept.offset))
    from_indices = [[0, 1, (1 - width) / 2], [1, 0, (1 - height) / 2], [0, 0, 1]]
    to_ideal = np.tile(from_indices, (len(orbit.angles), 1, 1))
    turned = np.unwrap(orbit.angles)  # A helix keeps its rise, or the views would be mostly empty.
    to_ideal[:, 1, 2] += kept.pitch * (turned - turned[scan.views].mean()) / (2 * np.pi)

    views = stack.data
    if not hasattr(views, "dask"):
        views = da.from_array(views, chunks=(1, -1, -1), name=False)
    data = views.rechunk((1, -1, -1)).map_blocks(
        partial(_aligned, orbit.warps @ to_ideal, (height, width), stack.flat, stack.dark),
        chunks=(1, height, width),
        meta=np.empty((0, 0, 0), np.float32),
        name=f"aligned-{uuid4().hex}",
    )
    size, unit = voxel_scale(scan.result) or (None, None)
    warnings, excluded = scan.result.doubts, scan.result.excluded_views
    if excluded:
        text = f"Not aligned, so leave out of a tomogram: {name_views(excluded)}, counted from 0."
        warnings += (Remark("views-left-out", text),)
    return AlignedStack(
        data,
        np.array(view_angles_deg(scan.result)),
        size,
        unit,
        sources={"angles_deg": "the alignment"},
        warnings=warnings,
        rows_inverted=stack.rows_inverted or scan.result.rows_inverted,
        files=stack.files,
        excluded_views=excluded,
    )


def _aligned(
    warps: Array, frame: Frame, flat: Array | None, dark: Array | None, block: Array, block_id: Any
) -> Array:
    from .kernels import warp

    image = np.ascontiguousarray(flat_fielded(np.asarray(block)[0], flat, dark), np.float32)
    values, positions = np.empty(frame, np.float32), np.empty((2, *frame), np.float32)
    warp(image, warps[block_id[0]], values, positions)
    for position, size in zip(positions, image.shape[::-1], strict=True):
        values[abs(position - (size - 1) / 2) > size / 2] = image.mean()
    return values[None]
