"""From a stack as measured to checked, background-free views of one object."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from ..base.arrays import Array, Frame
from ..base.errors import PolytomoError, name_views
from ..base.parallel import map_views
from ..base.pixels import binned, pixel_coordinates, plane
from ..base.progress import Progress
from ..data.stack import MIN_VIEWS, Stack
from .noise import mend_hot_pixels, pixel_detail, robust_sigma
from .radiographs import line_integrals
from .support import find_support

BLOCKS_ACROSS = 64  # Binning to about this size lifts a −10 dB object clear of its noise.
MIN_SIDE = 16
MAX_PIXELS = 2**30  # The views are held in memory, at 8 bytes a pixel.
CUT_SIGMAS, CUT_FRACTION = 6.0, 0.05  # Signal on the frame's edge, against noise and the peak.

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
    block, masks : int and (J, H // block, W // block) booleans
        Where the object is, generously, on the grid of `binned`.
    block_noise : (J,) array
        Standard deviation of a block of background: noise / block if the noise is white.
    centroids : (J, 2) array
        (x, y), px from the image centre.
    indices : (J,) array
        Each view's place in the stack.
    rejected
        For each reason why views were left out, those views' places in the stack.
    notes
        What was mended.
    """

    images: Array
    scale: float
    background: Array
    noise: Array
    block: int
    masks: Array
    block_noise: Array
    centroids: Array
    indices: Array
    rejected: dict[str, tuple[int, ...]]
    notes: tuple[str, ...]

    @property
    def frame(self) -> Frame:
        """(H, W)."""
        return self.images.shape[1], self.images.shape[2]

    @property
    def problems(self) -> tuple[str, ...]:
        """Why views were left out, naming them."""
        return tuple(reason.format(name_views(views)) for reason, views in self.rejected.items())

    def mask(self, view: int) -> Array:
        """(H, W) booleans: where the object is."""
        rows, columns = (
            np.minimum(np.arange(n) // self.block, blocks - 1)
            for n, blocks in zip(self.frame, self.masks.shape[1:], strict=True)
        )
        return self.masks[view][rows][:, columns]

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
    if min(stack.frame) < MIN_SIDE or stack.data.shape[0] * np.prod(stack.frame) > MAX_PIXELS:
        raise PolytomoError(
            f"A stack of shape {tuple(stack.data.shape)} is outside the limits for shapes: views "
            f"at least {MIN_SIDE} px wide, and {MAX_PIXELS:,} pixels in all. "
            "Crop to the object, bin, or use fewer views."
        )
    excluded = excluded_mask(exclude, stack.data.shape[0])
    images, noise, hot = _load(stack, progress, shape != "points", excluded)
    peak = max(images.max(), -images.min())
    unit = 2.0 ** np.floor(np.log2(peak)) if peak > 0 else 1.0
    block = max(1, min(stack.frame) // BLOCKS_ACROSS)
    blocks = binned(images, block) / unit
    x, y = pixel_coordinates(stack.frame, block)
    support = find_support(blocks, x, y)
    weights = support.polarity * (blocks - plane(support.background, x, y)) * support.masks
    contrast = abs(weights).max()
    scale = support.polarity * unit * (2.0 ** np.ceil(np.log2(contrast)) if contrast > 0 else 1.0)
    background, noise = support.background * unit, noise / abs(scale)
    for image, coefficients in zip(images, background, strict=True):
        image -= plane(coefficients, *pixel_coordinates(stack.frame))
        image /= scale

    mass = weights.sum(axis=(1, 2))
    blank = mass <= 1e-12 * weights[0].size  # A constant view leaves only rounding error.
    block_noise = support.block_noise * unit / abs(scale)
    rim_noise = np.maximum(noise, block_noise * block)
    cut = np.array(
        [not keep_cut and _is_cut(*each) for each in zip(images, rim_noise, strict=True)]
    )
    cut &= ~blank
    digests = [hashlib.sha1(view.tobytes()).digest() for view in blocks]
    repeated = ~blank & ~cut
    repeated[np.unique(digests, return_index=True)[1]] = False
    reasons = {EXCLUDED: excluded, BLANK: blank & ~excluded, CUT: cut, REPEATED: repeated}
    kept = ~(blank | cut | repeated)
    moments = np.c_[weights.sum(axis=1) @ x, weights.sum(axis=2) @ y]
    views = Views(
        images=images if kept.all() else images[kept],
        scale=float(scale),
        background=background[kept],
        noise=noise[kept],
        block=block,
        masks=support.masks[kept],
        block_noise=block_noise[kept],
        centroids=moments[kept] / mass[kept, None],
        indices=np.flatnonzero(kept),
        rejected={
            why: tuple(np.flatnonzero(at).tolist()) for why, at in reasons.items() if at.any()
        },
        notes=(),
    )
    if kept.sum() < MIN_VIEWS:
        raise PolytomoError(
            f"{' '.join(views.problems)} That leaves {kept.sum()} of the {MIN_VIEWS} views needed."
        )
    if hot.any():
        mended = f"Replaced {hot.sum()} hot or dead pixels in {name_views(np.flatnonzero(hot))}."
        views = replace(views, notes=(mended,))
    return views


def excluded_mask(exclude: Iterable[int], count: int) -> Array:
    """(J,) booleans for a caller's ``exclude_views``."""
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


def corrected(image: Array, flat: Array | None, dark: Array | None) -> Array:
    """The grey levels that shapes are fitted to, as a new float array.

    A flat field marks a view as transmitted light, which becomes thickness by Beer's law.
    """
    image = image.astype(float)
    if flat is not None:
        return line_integrals(image, "dark", flat, dark)
    return image if dark is None else image - dark


def _load(
    stack: Stack, progress: Progress, mend: bool, excluded: Array
) -> tuple[Array, Array, Array]:
    measure = partial(_measure, flat=stack.flat, dark=stack.dark, mend=mend)
    measured = map_views(measure, stack.data, progress, "Reading the views")
    for view in np.flatnonzero(excluded):
        measured[view] = np.zeros(stack.frame), 0.0, 0
    broken = [view for view, (_, noise, _) in enumerate(measured) if np.isnan(noise)]
    if broken:
        raise PolytomoError(
            f"There are NaN or infinite pixels in {name_views(broken)}. Replace them with their "
            "neighbours' values, or remove what cannot be mended."
        )
    images, noise, hot = zip(*measured, strict=True)
    return np.array(images), np.array(noise), np.array(hot)


def _measure(
    image: Array, flat: Array | None, dark: Array | None, mend: bool
) -> tuple[Array, float, int]:
    """A float copy, its noise (NaN if any pixel is not finite) and how many pixels were hot."""
    image = corrected(image, flat, dark)
    peak = max(image.max(), -image.min())
    if not np.isfinite(peak):
        return image, np.nan, 0
    unit = 2.0 ** np.floor(np.log2(peak)) if peak > 0 else 1.0  # Squares must not overflow.
    image /= unit
    noise = robust_sigma(pixel_detail(image))
    hot = mend_hot_pixels(image, noise) if mend else 0
    image *= unit
    return image, noise * unit, hot


def _is_cut(image: Array, noise: float) -> bool:
    rim = np.concatenate([image[0], image[:, -1], image[-1, ::-1], image[::-1, 0]])
    run = max(3, len(rim) // 128)
    level = ndimage.uniform_filter1d(rim, run, mode="wrap").max()
    return bool(level > max(CUT_SIGMAS * noise / np.sqrt(run), CUT_FRACTION * image.max()))
