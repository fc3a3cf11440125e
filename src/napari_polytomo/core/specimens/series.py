"""A scan without markers: its views as line integrals, and the calibration that it gets."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.parallel import map_items
from ..base.pixels import binned
from ..base.progress import Progress
from ..base.reading import read_views
from ..data.calibration import Calibration, with_recorded_axis
from ..data.geometry import Geometry, tilt_rotations
from ..data.points import Tracks
from ..data.remark import Remark
from ..data.result import MIRROR_NOTE
from ..data.stack import Stack, spread_views
from ..prepare.clean import Cleaner, Flaws
from ..prepare.radiographs import holds_counts

SAMPLED_VIEWS, BLOCKS = 9, 48  # For the polarity: views, and binned pixels along a side.
SMOOTHEST = 3  # Per cent of the pixels.
EVEN_EDGE = 0.3  # Of the views' spread. An edge that varies by less counts as air.
OVERLAY_PIXELS, OVERLAY_SHARE = 12, 0.1  # The least and the most area of what is burnt in.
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
    cleaner, flaws
        The second grows as views are read.
    """

    stack: Stack
    views: Array
    stage_deg: Array | None
    axis_deg: float | None
    source_distance: float | None
    polarity: str
    floor: float | None
    cleaner: Cleaner
    flaws: dict[int, Flaws] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        stack: Stack,
        views: Array,
        stage_deg: Array | None,
        axis_deg: float | None,
        source_distance: float | None,
        polarity: str | None,
    ) -> "Series":
        """Learn from a few of the views how to read them all."""
        if stage_deg is not None and not np.ptp(stage_deg[views]):
            raise PolytomoError("The nominal angles are all the same. Correct them or give none.")
        sampled = views[spread_views(len(views), SAMPLED_VIEWS)]
        cleaner = Cleaner.of(replace(stack, bad_pixels=_overlays(stack, sampled)), views=views)
        binning = max(min(stack.frame) // BLOCKS, 1)
        images = np.array([_read(stack.data, cleaner, binning, None, j)[0] for j in sampled], float)
        if polarity is None:
            tilts = None if stage_deg is None else stage_deg[sampled]
            is_dark = stack.flat is not None or _brightness_of_matter(images, tilts) < 0
            polarity = "dark" if is_dark else "bright"
        floor = MIN_TRANSMISSION * float(np.percentile(images, 99))
        absorbs = polarity == "dark" and holds_counts(images) and floor > 0
        known = stack, views, stage_deg, axis_deg, source_distance
        return cls(*known, polarity, floor if absorbs else None, cleaner)

    def read(self, views: Array, binning: int, progress: Progress) -> tuple[Array, Array]:
        """Return binned views, and the share of each pixel that had to be filled in.

        Matter adds up along each ray, with any sign and scale. Each view's mean is zero.
        """
        read = partial(_read, self.stack.data, self.cleaner, binning, self.floor)
        found = map_items(read, views.tolist(), progress, "Reading the views")
        self.flaws.update(zip(views.tolist(), (each[2] for each in found), strict=True))
        images = np.array([each[0] - each[0].mean(dtype=float) for each in found])
        images /= abs(images).max() or 1
        return images.astype(np.float32), np.array([each[1] for each in found])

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
            doubts=(*doubts, *self.cleaner.doubts),
            notes=(*notes, *self.cleaner.remarks(self.flaws), *self.stack.warnings),
            assumptions=(*assumptions, seen_as, *[MIRROR_NOTE] * (not is_cone)),
        )
        return with_recorded_axis(result, self.axis_deg)


def _read(
    data: Any, cleaner: Cleaner, binning: int, floor: float | None, view: int
) -> tuple[Array, Array, Flaws]:
    cleaned = cleaner(read_views(data, np.array([view]))[0])
    image = binned(cleaned.values, binning)
    image = image if floor is None else -np.log(np.maximum(image, 0) + floor)
    holes = binned(~cleaned.measured, binning).astype(np.float32)
    return image, holes, replace(cleaned.flaws, packed=b"")


def _overlays(stack: Stack, views: Array) -> Array | None:
    """Return the stack's bad pixels, with any scale bar or lettering that is burnt into `views`."""
    raw = read_views(stack.data, views)
    labels, _ = ndimage.label((raw == raw[0]).all(axis=0) & (raw[0] != np.median(raw[0])))
    areas = np.bincount(labels.ravel())
    is_burnt = (areas >= OVERLAY_PIXELS) & (areas < OVERLAY_SHARE * labels.size)
    is_burnt[0] = False
    found = is_burnt[labels]
    if not found.any() or found.mean() > OVERLAY_SHARE:
        return stack.bad_pixels
    found = ndimage.binary_dilation(found, iterations=2)  # Lettering has soft edges.
    return found if stack.bad_pixels is None else found | np.asarray(stack.bad_pixels, bool)


def _brightness_of_matter(images: Array, tilts_deg: Array | None) -> float:
    """Return evidence that is positive if matter is bright.

    Empty space is where the views are smoothest, and tends to lie at their edges. A section that
    shows none grows thicker as it tilts.
    """
    means, spread = images.mean(axis=(1, 2)), images.std(axis=(1, 2)).mean() + 1e-30
    levels = (images - means[:, None, None]) / spread
    for axis in (1, 2):  # Uneven lighting says nothing.
        ends = np.moveaxis(levels, axis, 0)[[0, -1]].mean(axis=(1, 2))
        ramp = np.linspace(-0.5, 0.5, levels.shape[axis]) * (ends[1] - ends[0])
        levels = levels - (ramp[:, None] if axis == 1 else ramp)
    levels /= levels.std() + 1e-30
    size = np.minimum([1, 5, max(5, images.shape[2] // BLOCKS)], images.shape)
    roughness = ndimage.maximum_filter(levels, size) - ndimage.minimum_filter(levels, size)
    evidence = -np.tanh(levels[roughness <= np.percentile(roughness, SMOOTHEST)].mean())
    for edges in (levels[..., [0, -1]], levels[:, [0, -1]]):
        evidence -= edges.mean() / (edges.std() + EVEN_EDGE)
    if tilts_deg is not None and abs(tilts_deg).max() < 85 and np.ptp(abs(tilts_deg)):
        paths = 1 / np.cos(np.radians(tilts_deg))
        evidence += np.polyfit(paths, means / spread, 1)[0] * np.ptp(paths)
    return float(evidence)
