"""A scan without markers: its views as line integrals, and the calibration that it gets."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..base.parallel import map_items
from ..base.pixels import binned
from ..base.progress import Progress
from ..data.calibration import Calibration, with_recorded_axis
from ..data.geometry import Geometry, tilt_rotations
from ..data.points import Tracks
from ..data.remark import Remark
from ..data.result import MIRROR_NOTE
from ..data.stack import Stack, spread_views
from ..prepare.radiographs import flat_fielded, holds_counts

SAMPLED_VIEWS, BLOCKS = 9, 48  # For the polarity: views, and binned pixels along a side.
SMOOTHEST = 3  # Per cent of the pixels.
EVEN_EDGE = 0.3  # Of the views' spread. An edge that varies by less counts as air.
MIN_TRANSMISSION = 0.01  # Of the bright level. The logarithm of less is mostly noise.


@dataclass(frozen=True, eq=False)
class Series:
    """A stack and what is known of it.

    Attributes
    ----------
    stack
    views
        The indices of the views that the caller wants used.
    stage_deg, axis_deg, source_distance
        As in `Stack`, or None if unknown or not to be used.
    polarity : "dark" or "bright"
        How matter appears.
    floor : float or None
        Added to the grey levels before their logarithm is taken; None for no logarithm.
    """

    stack: Stack
    views: Array
    stage_deg: Array | None
    axis_deg: float | None
    source_distance: float | None
    polarity: str
    floor: float | None

    def read(self, views: Array, binning: int, progress: Progress) -> Array:
        """Return binned views in which matter adds up along each ray, up to a sign and a level."""
        read = partial(_read, self.stack, binning, self.floor)
        return np.array(map_items(read, views.tolist(), progress, "Reading the views"))

    def geometry(self, angles_deg: Array, axis_deg: float, shifts: Array) -> Geometry:
        """Return views at (J,) angles about an axis that passes through (J, 2) `shifts`."""
        rolled = Rotation.from_euler("z", axis_deg, degrees=True).as_matrix()
        sources = None
        if self.source_distance is not None:
            sources = np.tile([0.0, 0.0, -self.source_distance], (len(shifts), 1))
        return Geometry(rolled @ tilt_rotations(angles_deg), shifts, None, sources)

    def calibration(
        self,
        angles_deg: Array,
        errors_deg: Array,
        geometry: Geometry,
        used: Array,
        doubts: list[Remark],
        notes: list[Remark],
        assumptions: list[Remark],
    ) -> Calibration:
        """Return the calibration of all J views, of which those with the `used` indices count."""
        count, is_cone = len(angles_deg), self.source_distance is not None
        seen_as = Remark("polarity", f"Matter was taken to be {self.polarity} in the views.")
        result = Calibration(
            beam="cone" if is_cone else "parallel",
            angles_deg=angles_deg,
            angle_errors_deg=errors_deg,
            geometry=geometry,
            markers=np.empty((0, 3)),
            marker_errors=np.empty((0, 3)),
            tracks=Tracks(np.empty((count, 0, 2)), self.stack.frame),
            used=np.empty((count, 0), bool),
            nominal_angles_deg=self.stage_deg,
            excluded_views=tuple(np.setdiff1d(np.arange(count), used).tolist()),
            handedness_known=is_cone,
            polarity=self.polarity,
            doubts=tuple(doubts),
            notes=(*notes, *self.stack.warnings),
            assumptions=(*assumptions, seen_as, *[MIRROR_NOTE] * (not is_cone)),
        )
        return with_recorded_axis(result, self.axis_deg)


def grey_scale(
    stack: Stack, views: Array, stage_deg: Array | None, polarity: str | None
) -> tuple[str, float | None]:
    """Return the `polarity` and `floor` of a `Series`, from a few of its views."""
    sampled = views[spread_views(len(views), SAMPLED_VIEWS)]
    binning = max(min(stack.frame) // BLOCKS, 1)
    images = np.array([_read(stack, binning, None, view) for view in sampled], float)
    if polarity is None:
        tilts = None if stage_deg is None else stage_deg[sampled]
        is_dark = stack.flat is not None or _brightness_of_matter(images, tilts) < 0
        polarity = "dark" if is_dark else "bright"
    if polarity == "dark" and holds_counts(images):
        return polarity, MIN_TRANSMISSION * float(np.percentile(images, 99)) or None
    return polarity, None


def _read(stack: Stack, binning: int, floor: float | None, view: int) -> Array:
    image = stack.data[int(view)]
    image = np.asarray(image.compute(scheduler="sync") if hasattr(image, "dask") else image)
    image = binned(flat_fielded(image, stack.flat, stack.dark), binning)
    return (image if floor is None else np.log(np.maximum(image, 0) + floor)).astype(np.float32)


def _brightness_of_matter(images: Array, tilts_deg: Array | None) -> float:
    """Return evidence that is positive if matter is bright.

    Empty space is where the views are smoothest, and tends to lie at their edges. A section that
    shows none grows thicker as it tilts.
    """
    means, spread = images.mean(axis=(1, 2)), images.std(axis=(1, 2)).mean() + 1e-30
    levels = (images - means[:, None, None]) / spread
    size = np.minimum([1, 5, max(5, images.shape[2] // BLOCKS)], images.shape)
    roughness = ndimage.maximum_filter(levels, size) - ndimage.minimum_filter(levels, size)
    evidence = -np.tanh(levels[roughness <= np.percentile(roughness, SMOOTHEST)].mean())
    for edges in (levels[..., [0, -1]], levels[:, [0, -1]]):
        evidence -= edges.mean() / (edges.std() + EVEN_EDGE)
    if tilts_deg is not None and abs(tilts_deg).max() < 85 and np.ptp(abs(tilts_deg)):
        paths = 1 / np.cos(np.radians(tilts_deg))
        evidence += np.polyfit(paths, means / spread, 1)[0] * np.ptp(paths)
    return float(evidence)
