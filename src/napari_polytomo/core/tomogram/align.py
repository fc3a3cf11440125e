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
from ..prepare.clean import Cleaner
from .kernels import warp
from .scan import Scan, view_angles_deg


@dataclass(frozen=True, eq=False)
class AlignedStack(Stack):
    """A stack that knows which of its views were only placed by their neighbours."""

    excluded_views: tuple[int, ...] = ()


def aligned_stack(scan: Scan) -> Stack:
    """Return the cleaned views with each one's shift, rotation and magnification undone."""
    import dask.array as da

    stack, orbit, cleaner = scan.stack, scan.orbit(), scan.cleaner()
    kept = orbit.select(scan.views)
    height, width = stack.frame if kept.axis_is_vertical else stack.frame[::-1]
    width += 2 * round(abs(kept.offset))
    from_indices = np.array([[0, 1, (1 - width) / 2], [1, 0, (1 - height) / 2], [0, 0, 1]])
    to_ideal = np.tile(from_indices, (len(orbit.angles), 1, 1))
    turned = np.unwrap(orbit.angles)  # A helix keeps its rise, or the views would be mostly empty.
    to_ideal[:, 1, 2] += kept.pitch * (turned - turned[scan.views].mean()) / (2 * np.pi)

    views = stack.data
    if not hasattr(views, "dask"):
        views = da.from_array(views, chunks=(1, -1, -1), name=False)
    data = views.rechunk((1, -1, -1)).map_blocks(
        partial(_aligned, orbit.warps @ to_ideal, (height, width), cleaner),
        chunks=(1, height, width),
        meta=np.empty((0, 0, 0), np.float32),
        name=f"aligned-{uuid4().hex}",
    )
    size, unit = voxel_scale(scan.result) or (None, None)
    warnings = (*scan.result.doubts, *cleaner.doubts, *cleaner.remarks({}))
    if excluded := scan.result.excluded_views:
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
        axis_deg=0.0 if scan.result.handedness_known else None,
        excluded_views=excluded,
    )


def _aligned(warps: Array, frame: Frame, cleaner: Cleaner, block: Array, block_id: Any) -> Array:
    image = np.ascontiguousarray(cleaner.clean(np.asarray(block))[0], np.float32)
    values, inside = np.empty((1, *frame), np.float32), np.empty((1, *frame), bool)
    edges = np.array([[0, image.shape[2]], [0, image.shape[1]]], "f4") - np.float32(0.5)
    holes, fades = np.zeros(image.shape, bool), np.zeros(2, "f4")
    warp(image, holes, warps[[block_id[0]]], edges, fades, values, inside)
    values[~inside] = image.mean()
    return values
