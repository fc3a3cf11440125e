"""The physical scale of a calibration, from known distances or from the stack's metadata."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain

import numpy as np

from ...base.errors import PolytomoError
from ...data.calibration import Calibration, voxel_scale
from ...data.remark import Remark, without_code
from ...data.stack import Stack

Distances = Mapping[tuple[int | str, int | str], float]

MAX_DISTANCE_MISFIT = 0.03  # Relative; more than a ruler's or a detector tilt's error.
MAX_SOURCE_MISFIT = 0.2  # Relative; the markers fix a distant source only roughly.
UNSCALED = Remark(
    "unscaled", "Without a pixel size or a known distance, the physical scale is undetermined."
)


def described_by(calibration: Calibration, stack: Stack) -> Calibration:
    """Add what the stack knows: its pixel size, its row order and where its source was."""
    result, stated = replace(calibration, **stack.inherited), stack.source_distance
    # A scanner that states where its source was gives the size at the axis.
    if result.voxel_size is None and (stack.pixel_at_axis or stated is not None):
        result = replace(result, voxel_size=stack.pixel_size, voxel_unit=stack.pixel_unit)
    found = result.source_distance
    if stated is not None and (found is None or abs(found / stated - 1) > MAX_SOURCE_MISFIT):
        text = f"The scanner puts the source {stated:.4g} px from the axis, and the markers "
        text += "show no perspective." if found is None else f"put it at {found:.4g} px."
        result = replace(result, notes=(*result.notes, Remark("source-disagrees", text)))
    if voxel_scale(result) is None:
        return result
    return replace(result, assumptions=without_code(result.assumptions, UNSCALED.code))


def check_distances(distances: Distances | None) -> None:
    """Refuse malformed distances before any long work."""
    try:
        items = [] if distances is None else distances.items()
        lengths = [float(length) for (_, _), length in items]
    except (AttributeError, TypeError, ValueError) as error:
        raise PolytomoError("Give distances as {(marker, other marker): length}.") from error
    if not all(0 < length < np.inf for length in lengths):
        raise PolytomoError(f"Known distances must be positive and finite; got {lengths}.")


def scaled(calibration: Calibration, distances: Distances | None, unit: str | None) -> Calibration:
    """Set `voxel_size` from known distances between markers, if there are any."""
    if not distances:
        if voxel_scale(calibration) is not None:
            return calibration
        return replace(calibration, assumptions=(*calibration.assumptions, UNSCALED))
    known = np.array(list(distances.values()), float)
    ends = np.array([[calibration.tracks.index_of(end) for end in pair] for pair in distances])
    for marker, index in zip(chain(*distances), ends.ravel(), strict=True):
        if not calibration.used[:, index].any():
            raise PolytomoError(f"A known distance names marker {marker!r}, which was not fitted.")
    if (ends[:, 0] == ends[:, 1]).any():
        raise PolytomoError("A known distance joins a marker to itself. Name two different ones.")
    measured = np.linalg.norm(np.subtract(*calibration.markers[ends.T]), axis=1)
    voxel_size = float(known @ measured / (measured @ measured))
    spread = np.linalg.norm(calibration.marker_errors[ends], axis=(1, 2))
    misfit = abs(known / voxel_size - measured)
    doubts = calibration.doubts
    if (misfit > MAX_DISTANCE_MISFIT * measured + 3 * spread).any():
        text = (
            f"The known distances disagree with the markers by up to {max(misfit / measured):.0%}."
        )
        doubts += (Remark("distances-disagree", f"{text} Check which markers each one joins."),)
    return replace(calibration, voxel_size=voxel_size, voxel_unit=unit, doubts=doubts)
