"""Point sources in each view alone, at any number and with overlaps: detect, then fit."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..algebraic.pairing import MAX_POINTS
from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.least_squares import NormalEquations, minimise
from ..base.progress import Progress
from ..data.blur import widened
from ..data.kernel import Kernel
from ..data.points import Detections
from ..prepare.noise import robust_sigma
from ..prepare.views import Views
from .view import Spots, leftover, spot_products

ROUNDS = 4  # Each finds what the brighter spots hid.
BLUR_VIEWS = 3
WIDEST = 1 / 24  # Sigma over the frame's side: anything wider is an object, not a spot.
SAME_BLUR = 0.2  # Relative; a given kernel that is further from the spots' width is set aside.
MENDABLE_SIGMA = 0.52  # Px; a wider spot's four neighbours add up to over half of its peak.

NO_SPOTS = (
    "No spots stand out from the noise. Check that the stack shows point sources, or use "
    "shape='polyhedron' for a solid."
)


def find_spots(
    views: Views, n_points: int | None, kernel: Kernel | None, progress: Progress
) -> Detections:
    """The spots of each view, at most the `n_points` strongest; amplitudes in grey levels."""
    kernel, notes = choose_kernel(views, kernel, progress.part(0, 0.3))
    found = spots_of_views(views, kernel, progress.part(0.3, 1))
    found = [spots.select(np.argsort(-spots.amplitudes)[:n_points]) for spots in found]
    if kernel.family == "gaussian" and not notes:
        notes = (f"The spots were fitted with the kernel {kernel}.",)
    return replace(as_detections(found, views), warnings=views.notes + notes)


def as_detections(found: list[Spots], views: Views) -> Detections:
    """Each view's spots, with amplitudes in grey levels."""
    amplitudes = tuple(spots.amplitudes * abs(views.scale) for spots in found)
    return Detections(tuple(spots.positions for spots in found), views.frame, amplitudes)


def choose_kernel(
    views: Views, given: Kernel | None, progress: Progress
) -> tuple[Kernel, tuple[str, ...]]:
    """The given kernel if it suits the spots, or else a fitted Gaussian, and a note if not."""
    variances = []
    for view in np.unique(np.linspace(0, len(views.images) - 1, BLUR_VIEWS).astype(int)):
        tick = progress.part(view / len(views.images), 1)
        raw = views.images[view]
        for image in (_without_lone_pixels(raw, float(views.noise[view])), raw):
            if (sigma := _typical_width(image, tick)) is not None:
                spots = _search(image, Kernel("gaussian", sigma), True, tick)
                mendable = spots.kernel.parameter >= MENDABLE_SIGMA
                if len(spots.amplitudes) and (mendable or image is raw):
                    variances.append(spots.kernel.variance)
                    break
    if not variances:
        if given is None:
            raise PolytomoError(NO_SPOTS)
        return given, ()
    fitted = Kernel("gaussian", float(np.sqrt(np.median(variances))))
    if given is None:
        return fitted, ()
    # A B-spline of degree 0 has no slope to fit positions by.
    if given.parameter > 0 and abs(np.sqrt(given.variance) / fitted.parameter - 1) < SAME_BLUR:
        return given, ()
    return fitted, (
        f"The spots have a sigma of {fitted.parameter:.2f} px, which the kernel {given} does not "
        "suit, so the kernel was estimated instead.",
    )


def spots_of_views(views: Views, kernel: Kernel, progress: Progress) -> list[Spots]:
    """Each view's spots under a known kernel."""
    found = [
        _search(mended(image, noise, kernel), kernel, False, progress.part(j / len(views.noise), 1))
        for j, (image, noise) in enumerate(zip(views.images, views.noise, strict=True))
    ]
    if not any(len(spots.amplitudes) for spots in found):
        raise PolytomoError(NO_SPOTS)
    return found


def mended(image: Array, noise: float, kernel: Kernel) -> Array:
    """The image without its hot pixels, if the spots are wide enough to be told from them."""
    return image if kernel.variance < MENDABLE_SIGMA**2 else _without_lone_pixels(image, noise)


def detection_sigmas(size: int) -> float:
    """A level that the highest of `size` pixels of noise passes in about one image of 200."""
    return float(np.sqrt(2 * np.log(size)) + 0.5)


def _without_lone_pixels(image: Array, noise: float) -> Array:
    """Pixels far from zero whose neighbours are not, replaced by those neighbours' mean."""
    padded = np.pad(image, 1, mode="reflect")
    around = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    # Four neighbours have twice a pixel's noise; allow three times that.
    lone = abs(around) + 6 * noise + 1e-9 < abs(image) / 2
    return np.where(lone, around / 4, image) if lone.any() else image


def _search(image: Array, kernel: Kernel, free_blur: bool, tick: Progress) -> Spots:
    spots, cost = Spots(np.empty((0, 2)), np.empty(0), np.zeros(3), kernel), np.inf
    sigmas = detection_sigmas(image.size)
    for _ in range(ROUNDS):
        rest = leftover(image, spots)
        places, heights = rest.peaks(sigmas)
        if len(spots.amplitudes):
            # Two spots fitted as one leave a peak on either side, and only one of them is new.
            pairs = KDTree(places).query_pairs(5 * np.sqrt(kernel.variance), output_type="ndarray")
            places, heights = (np.delete(each, pairs[:, 1], axis=0) for each in (places, heights))
        if not len(heights):
            break
        if len(heights) + len(spots.amplitudes) > MAX_POINTS:
            raise PolytomoError(
                f"A view has more than {MAX_POINTS} spots, too many to pair. Crop to fewer, or use "
                "shape='polyhedron' for a solid."
            )
        positions, amplitudes = np.r_[spots.positions, places], np.r_[spots.amplitudes, heights]
        more = replace(spots, positions=positions, amplitudes=amplitudes)
        more, lower = _fit(image, more, free_blur, tick)
        if lower > cost * (1 - sigmas**2 / image.size):
            break
        spots, cost = more.select(more.amplitudes > (sigmas - 1) * rest.noise), lower
    return spots


def _fit(image: Array, spots: Spots, free_blur: bool, tick: Progress) -> tuple[Spots, float]:
    def linearise(spots: Spots) -> NormalEquations:
        tick(0, "Finding the spots")
        products = spot_products(image, spots)
        if not free_blur:
            products[-2] = products[:, -2] = 0
        return NormalEquations.from_products(products[None], len(products) - 1)

    def advance(spots: Spots, step: Array, _: Array) -> Spots:
        count, reach = len(spots.amplitudes), 1.5 * np.sqrt(spots.kernel.variance)
        moved = Spots(
            spots.positions + step[: 2 * count].reshape(-1, 2).clip(-reach, reach),
            spots.amplitudes + step[2 * count : 3 * count],
            spots.background + step[-4:-1],
            widened(spots.kernel, step[-1]) if free_blur else spots.kernel,
        )
        return moved.select(moved.amplitudes > 0)

    spots, equations = minimise(spots, linearise, advance, iterations=15, tolerance=1 / image.size)
    return spots, equations.cost


def _typical_width(image: Array, tick: Progress) -> float | None:
    """The median of the sigmas at which the strong blobs respond best; None without any."""
    sigmas = 0.5 * np.sqrt(2) ** np.arange(max(2 * np.log2(2 * WIDEST * min(image.shape)), 4))
    best, widths = np.zeros(image.shape), np.zeros(image.shape)
    smooth, applied = image.astype(np.float32), 0.0
    for sigma in sigmas:
        tick(0, "Measuring the blur")
        smooth = ndimage.gaussian_filter(smooth, np.sqrt(sigma**2 - applied**2), mode="constant")
        applied = sigma
        # Times sigma, the response to a Gaussian spot peaks at the spot's own width.
        response = sigma * smooth
        noise = robust_sigma(response[::2, ::2]) if sigma < 3 else 0
        higher = response > np.maximum(best, detection_sigmas(image.size) * noise)
        best[higher], widths[higher] = response[higher], sigma
    peaks = (best == ndimage.maximum_filter(best, 5)) & (best > 0)
    if not peaks.any():
        return None
    strong = best[peaks] >= np.sort(best[peaks])[-3:][0] / 2
    # Spots that overlap look wider, so lean towards the narrow ones.
    return float(np.quantile(widths[peaks][strong], 0.4))
