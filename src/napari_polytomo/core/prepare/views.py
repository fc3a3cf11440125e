"""From a stack as measured to checked, background-free views of one object."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from ..base.arrays import Array, Frame
from ..base.errors import PolytomoError, name_views
from ..base.parallel import map_views
from ..base.pixels import binned, pixel_coordinates, plane
from ..base.progress import Progress
from ..base.threads import THREADS, in_batches, side_by_side
from ..data.remark import Remark
from ..data.stack import MIN_VIEWS, Stack, spread_views
from .clean import Cleaner
from .noise import pixel_detail, robust_sigma
from .radiographs import absorbance
from .support import crowded_support, find_support

BINS_ACROSS = 64  # Binning to about this size lifts a −10 dB object clear of its noise.
MIN_SIDE = 16
MAX_PIXELS = 2**30  # The views are held in memory, at 8 bytes a pixel.
PIXELS_BETWEEN_REPORTS = 2**22
CROWDED_NOISE = 6.0  # A rim this much noisier than a pixel is particles, not background.
UNEVEN_NOISE = 1.12  # A ratio of two noise estimates above this is no accident.
NOISE_SAMPLES = 64  # Across the object, and in up to 8 views: the median is good to 1%.
CUT_SIGMAS, CUT_FRACTION = 6.0, 0.05  # Signal on the frame's edge, against noise and the peak.

READING = "Reading the views"
BLANK = "No object stands out from the noise in {}. Check the exposure, or remove what is blank."
CUT = (
    "The object is cut by the frame in {}. Use a wider field or crop, with background all round "
    "the object."
)
EXCLUDED = "Left out {}, as asked."
REPEATED = "An earlier view is repeated exactly in {}. Give views from different directions."


@dataclass(frozen=True, eq=False)
class Views:
    """The usable views of a stack: grey level = scale × image + background.

    Attributes
    ----------
    images : (J, H, W) array
        Bright on zero, with values of order one.
    scale
        A power of two, so that dividing by it loses nothing; negative for a dark object.
    background : (J, 3) array
        In grey levels: the level at the image centre and the slopes along x and y.
    noise : (J,) array
        Standard deviation of a pixel of `images`. May be zero.
    binning, masks : int and (J, H // binning, W // binning) booleans
        Where the object is, generously, on the grid of `binned`.
    bin_noise : (J,) array
        Standard deviation of a bin of background: noise / binning if the noise is white.
    centroids : (J, 2) array
        (x, y), px from the image centre.
    indices : (J,) array
        Each view's place in the stack.
    rejected
        For each reason why views were left out, those views' places in the stack.
    notes, doubts
        What was mended, and what could not be.
    """

    images: Array
    scale: float
    background: Array
    noise: Array
    binning: int
    masks: Array
    bin_noise: Array
    centroids: Array
    indices: Array
    rejected: dict[str, tuple[int, ...]]
    notes: tuple[str, ...]
    doubts: tuple[str, ...] = ()

    @property
    def frame(self) -> Frame:
        """(H, W)."""
        return self.images.shape[1], self.images.shape[2]

    @property
    def problems(self) -> tuple[str, ...]:
        """Why views were left out, naming them."""
        return tuple(
            Remark("views-left-out", reason.format(name_views(views)))
            for reason, views in self.rejected.items()
        )

    @cached_property
    def object_noise(self) -> float:
        """A pixel's noise where the object is thick, as if every view had the typical noise."""
        found = []
        for view in spread_views(len(self.images), 8):
            image = self.images[view]
            step = 1 + int(self.binning * np.sqrt(self.masks[view].sum())) // NOISE_SAMPLES
            above, middle, below = image[:-2:step], image[1:-1:step], image[2::step]
            sums, bends = above + middle + below, above + below - 2 * middle
            # Over the same 3 × 3 pixels, the sum is uncorrelated with the second differences.
            smooth = sums[:, :-2:step] + sums[:, 1:-1:step] + sums[:, 2::step]
            detail = (bends[:, :-2:step] - 2 * bends[:, 1:-1:step] + bends[:, 2::step]) / 6
            thick = self.mask(view)[1:-1:step, 1:-1:step] & (smooth >= smooth.max() / 4)
            if thick.any():
                own = self.noise[view]
                found.append(
                    robust_sigma(detail[thick]) * (np.median(self.noise) / own if own else 1)
                )
        return float(np.median(found or [0]))

    def mask(self, view: int) -> Array:
        """Return (H, W) booleans for where the object is."""
        mask = self.masks[view]
        for axis in (1, 0):
            widths = np.full(mask.shape[axis], self.binning)
            widths[-1] += self.frame[axis] % self.binning  # The last takes what `binned` drops.
            mask = mask.repeat(widths, axis)
        return np.asarray(mask)

    def select(self, views: Array) -> "Views":
        """Return only these views."""
        if np.array_equal(views, np.arange(len(self.images))):
            return self
        fields: dict[str, Any] = {
            name: each[views] for name, each in vars(self).items() if isinstance(each, np.ndarray)
        }
        return replace(self, **fields)

    def without(self, reasons: dict[str, Array]) -> "Views":
        """Leave out the views that (J,) booleans mark for each reason, if three remain."""
        rejected = {
            why: tuple(self.indices[at].tolist()) for why, at in reasons.items() if at.any()
        }
        kept = np.flatnonzero(~np.any(list(reasons.values()), axis=0))
        views = replace(self.select(kept), rejected=self.rejected | rejected)
        if len(kept) < MIN_VIEWS:
            raise PolytomoError(
                f"{' '.join(views.problems)} That leaves {len(kept)} of the {MIN_VIEWS} views "
                "needed."
            )
        return views

    def require_all(self) -> None:
        """Refuse the stack if any view is unusable, for methods that cannot leave one out."""
        if self.rejected:
            raise PolytomoError(" ".join(self.problems))


def prepare_views(
    stack: Stack,
    progress: Progress,
    *,
    shape: str = "polyhedron",
    keep_cut: bool = False,
    exclude: Iterable[int] = (),
) -> Views:
    """Check every view, and measure background, contrast, noise and the object's extent.

    Blank, cut and repeated views are left out while three others remain. Hot pixels are mended
    unless `shape` is "points", which can look like them. `keep_cut` is for methods that model
    what leaves the frame. The views in `exclude` are left out whatever they hold.
    """
    excluded = excluded_mask(exclude, stack.data.shape[0])
    images, noise, notes, doubts = load_views(stack, progress, shape == "points", excluded)
    peak = max(in_batches(lambda part: abs(images[part]).max(), len(images), 1))
    unit = 2.0 ** np.floor(np.log2(peak)) if peak > 0 else 1.0
    binning = max(1, min(stack.frame) // BINS_ACROSS)
    bins = binned(images, binning) / unit
    x, y = pixel_coordinates(stack.frame, binning)
    support = find_support(bins, x, y)
    # Particles all round the rim pass for noise, but far stronger noise than the pixels have.
    empty = ~support.masks.any(axis=(1, 2))
    if (empty & (support.bin_noise > CROWDED_NOISE * noise / unit) & (noise > 0)).mean() > 0.1:
        support = crowded_support(bins)
    weights = support.polarity * (bins - plane(support.background, x, y)) * support.masks
    contrast = abs(weights).max()
    scale = support.polarity * unit * (2.0 ** np.ceil(np.log2(contrast)) if contrast > 0 else 1.0)
    background, noise = support.background * unit, noise / abs(scale)

    def level(part: slice) -> None:
        images[part] -= plane(background[part], *pixel_coordinates(stack.frame))
        images[part] /= scale

    in_batches(level, len(images), 1)

    mass = weights.sum(axis=(1, 2))
    blank = mass <= 1e-12 * weights[0].size  # A constant view leaves only rounding error.
    bin_noise = support.bin_noise * unit / abs(scale)
    digests = [hashlib.sha1(view.tobytes()).digest() for view in bins]
    repeated = ~blank
    repeated[np.unique(digests, return_index=True)[1]] = False
    moments = np.c_[weights.sum(axis=1) @ x, weights.sum(axis=2) @ y]
    views = Views(
        images=images,
        scale=float(scale),
        background=background,
        noise=noise,
        binning=binning,
        masks=support.masks,
        bin_noise=bin_noise,
        centroids=moments / np.where(blank, 1, mass)[:, None],
        indices=np.arange(len(images)),
        rejected={},
        notes=notes,
        doubts=doubts,
    )
    cut = np.zeros_like(blank) if keep_cut else cut_views(views) & ~blank
    return views.without(
        {EXCLUDED: excluded, BLANK: blank & ~excluded, CUT: cut, REPEATED: repeated & ~cut}
    )


def cut_views(views: Views) -> Array:
    """Return (J,) booleans for where something that stands out reaches the edge of the frame."""
    noise = np.maximum(views.noise, views.bin_noise * views.binning)
    return np.array([_is_cut(*each) for each in zip(views.images, noise, strict=True)])


def excluded_mask(exclude: Iterable[int], count: int) -> Array:
    """Return (J,) booleans for a caller's ``exclude_views``."""
    views = list(exclude) if isinstance(exclude, Iterable) else None
    if views is None or not all(isinstance(j, int | np.integer) and 0 <= j < count for j in views):
        raise PolytomoError(
            f"exclude_views must be a list of view numbers from 0 to {count - 1}; got {exclude!r}."
        )
    mask = np.isin(np.arange(count), views)
    if count - mask.sum() < MIN_VIEWS:
        raise PolytomoError(
            f"exclude_views leaves {count - mask.sum()} of the {MIN_VIEWS} views needed. "
            "Leave out fewer."
        )
    return mask


def load_views(
    stack: Stack, progress: Progress, sharp: bool, excluded: Array
) -> tuple[Array, Array, tuple[Remark, ...], tuple[Remark, ...]]:
    """Return the cleaned (J, H, W) images, their noise, and the cleaner's notes and doubts.

    A flat field marks the views as transmitted light, which becomes thickness by Beer's law.
    """
    if min(stack.frame) < MIN_SIDE or stack.data.shape[0] * np.prod(stack.frame) > MAX_PIXELS:
        raise PolytomoError(
            f"A stack of shape {tuple(stack.data.shape)} is outside the limits for shapes: views "
            f"at least {MIN_SIDE} px wide, and {MAX_PIXELS:,} pixels in all. "
            "Crop to the object, bin, or use fewer views."
        )
    count, data = len(excluded), stack.data
    if not isinstance(data, np.ndarray):
        data = np.array(map_views(np.asarray, data, progress.part(0, 0.5), READING))
        progress = progress.part(0.5, 1)
    images, noise = np.zeros((count, *stack.frame)), np.zeros(count)
    wanted, flaws = np.flatnonzero(~excluded), {}
    cleaner = Cleaner.of(replace(stack, data=data), sharp=sharp, views=wanted)

    def measure(view: int) -> None:
        cleaned = cleaner(data[view])
        image, flaws[view] = images[view], cleaned.flaws
        image[:] = cleaned.values if stack.flat is None else absorbance(cleaned.values)
        unit = max(image.max(), -image.min()) or 1.0  # Squares must not overflow.
        detail, measured = pixel_detail(image / unit), cleaned.measured[1:-1, 1:-1]
        noise[view] = unit * robust_sigma(detail[measured] if 0 < measured.mean() < 1 else detail)

    step = max(THREADS, PIXELS_BETWEEN_REPORTS // images[0].size)
    for first in range(0, len(wanted), step):
        progress(first / len(wanted), READING)
        side_by_side(measure, wanted[first : first + step].tolist())
    return images, noise, cleaner.remarks(flaws), cleaner.doubts


def _is_cut(image: Array, noise: float) -> bool:
    rim = np.concatenate([image[0], image[:, -1], image[-1, ::-1], image[::-1, 0]])
    run = max(3, len(rim) // 128)
    level = ndimage.uniform_filter1d(rim, run, mode="wrap").max()
    return bool(level > max(CUT_SIGMAS * noise / np.sqrt(run), CUT_FRACTION * image.max()))
