"""A scan without markers: its views as line integrals, and the calibration that it gets."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from ..base.arrays import Array
from ..base.parallel import map_items
from ..base.pixels import binned
from ..base.progress import Progress
from ..base.reading import read_views
from ..data.axis import series_rotations
from ..data.calibration import UNKNOWN_ANGLE_ERROR_DEG, Calibration, with_recorded_axis
from ..data.geometry import Geometry
from ..data.points import Tracks
from ..data.remark import Remark
from ..data.result import MIRROR_NOTE
from ..data.stack import Stack, spread_views
from ..prepare.clean import Cleaner, Flaws
from ..prepare.radiographs import holds_counts

SAMPLED_VIEWS, SIDE = 9, 48  # For the polarity: views, and binned pixels along a side.
SMOOTHEST = 3  # Per cent of the pixels.
EVEN_EDGE = 0.3  # Of the views' spread. An edge that varies by less counts as air.
OVERLAY_PIXELS, OVERLAY_SHARE = 12, 0.1  # The least and the most area of what is burnt in.
MIN_TRANSMISSION = 0.01  # Of the bright level. The logarithm of less is mostly noise.


class Series:
    """A stack that holds only the records to be used, and its wanted `views` in order of angle."""

    def __init__(self, stack: Stack, views: Array, polarity: str | None) -> None:
        """Learn from a few of the views how to read them all, and how matter appears."""
        stage, sampled = stack.angles_deg, views[spread_views(len(views), SAMPLED_VIEWS)]
        cleaner = Cleaner.of(replace(stack, bad_pixels=_overlays(stack, sampled)), views=views)
        binning = max(min(stack.frame) // SIDE, 1)
        images = np.array([_read(stack.data, cleaner, binning, None, j)[0] for j in sampled], float)
        if polarity is None:
            brightness = _brightness_of_matter(images, None if stage is None else stage[sampled])
            polarity = "dark" if stack.flat is not None or brightness < 0 else "bright"
        floor = MIN_TRANSMISSION * float(np.percentile(images, 99))
        self.floor = floor if polarity == "dark" and holds_counts(images) and floor > 0 else None
        self.stack, self.cleaner, self.polarity = stack, cleaner, polarity
        self.views = views if stage is None else views[np.argsort(stage[views], kind="stable")]
        self.flaws: dict[int, Flaws] = {}  # Of the views that have been read.
        self.doubts, self.notes, self.assumptions = (list[Remark]() for _ in range(3))  # So far.

    def read(self, views: Array, binning: int, progress: Progress) -> tuple[Array, Array]:
        """Return binned views, and the share of each pixel that had to be filled in.

        Matter adds up along each ray, with any sign and scale. Each view's mean is zero.
        """
        read = partial(_read, self.stack.data, self.cleaner, binning, self.floor)
        found = map_items(read, views.tolist(), progress, "Reading the views")
        images, holes, flaws = zip(*found, strict=True)
        self.flaws.update(zip(views.tolist(), flaws, strict=True))
        values = np.array([image - image.mean(dtype=float) for image in images])
        return (values / (abs(values).max() or 1)).astype(np.float32), np.array(holes)

    def calibration(
        self, angles_deg: Array, errors_deg: Array, axis_deg: float, shifts: Array, used: Array
    ) -> Calibration:
        """Return all J views, about an axis through (J, 2) `shifts`. Only those `used` count."""
        count, distance = len(angles_deg), self.stack.source_distance
        sources = None if distance is None else np.tile([0.0, 0.0, -distance], (count, 1))
        seen_as = Remark("polarity", f"Matter was taken to be {self.polarity} in the views.")
        is_used = np.isin(np.arange(count), used)
        result = Calibration(
            beam="parallel" if distance is None else "cone",
            angles_deg=angles_deg,
            angle_errors_deg=np.where(is_used, errors_deg, UNKNOWN_ANGLE_ERROR_DEG),
            geometry=Geometry(series_rotations(axis_deg, angles_deg), shifts, None, sources),
            markers=np.empty((0, 3)),
            marker_errors=np.empty((0, 3)),
            tracks=Tracks(np.empty((count, 0, 2)), self.stack.frame),
            used=np.empty((count, 0), bool),
            nominal_angles_deg=self.stack.angles_deg,
            excluded_views=tuple(np.flatnonzero(~is_used).tolist()),
            handedness_known=distance is not None,
            polarity=self.polarity,
            doubts=(*self.doubts, *self.cleaner.doubts),
            notes=(*self.notes, *self.cleaner.remarks(self.flaws), *self.stack.warnings),
            assumptions=(*self.assumptions, seen_as, *[MIRROR_NOTE] * (distance is None)),
        )
        return with_recorded_axis(result, self.stack.axis_deg)


def _read(
    data: Any, cleaner: Cleaner, binning: int, floor: float | None, view: int
) -> tuple[Array, Array, Flaws]:
    """Return a binned view, as −log(view + `floor`) unless that is None; its holes; its flaws."""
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
    size = np.minimum([1, 5, max(5, images.shape[2] // SIDE)], images.shape)
    roughness = ndimage.maximum_filter(levels, size) - ndimage.minimum_filter(levels, size)
    evidence = -np.tanh(levels[roughness <= np.percentile(roughness, SMOOTHEST)].mean())
    for edges in (levels[..., [0, -1]], levels[:, [0, -1]]):
        evidence -= edges.mean() / (edges.std() + EVEN_EDGE)
    if tilts_deg is not None and abs(tilts_deg).max() < 85 and np.ptp(abs(tilts_deg)):
        paths = 1 / np.cos(np.radians(tilts_deg))
        evidence += np.polyfit(paths, means / spread, 1)[0] * np.ptp(paths)
    return float(evidence)
