"""How a stack's spots look: their blur, whether they are balls, and what they lie on."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.budget import Budget
from ..base.errors import PolytomoError
from ..base.progress import Progress
from ..data.ball import BALL_VARIANCE
from ..data.kernel import Kernel
from ..data.remark import Remark
from ..data.stack import spread_views
from ..prepare.background import KNOT_SIGMAS, UNEVEN, spline_basis
from ..prepare.clean import without_spikes
from ..prepare.noise import pixel_detail, robust_sigma
from ..prepare.views import Views
from .detect import TooManySpots, blob_widths, search_view
from .residual import filtered_residual
from .view import PointSpread, Spots, frame_of, spot_image, spot_residual

PSF_VIEWS = 3  # So that one odd view is outvoted.
PSF_SECONDS = 0.3  # Of counted work, for each trial on each of those views.
SAME_BLUR = 0.2  # Relative; a given kernel that is further from the spots' width is set aside.
MENDABLE_SIGMA = 0.56  # Px; the filter of hot pixels keeps a spot this wide.
RESOLVED_SIGMA = 1.2  # Px; narrower spots cannot show a size beside the blur.
MEDIAN_QUARTILE = 1.44  # In standard errors of a mean: a median misses by more one time in four.
NUMBER_PENALTY = 8.0  # The χ² that each further number of a spot must explain.

NO_SPOTS = (
    "No spots stand out from the noise. Check that the stack shows point sources, or use "
    "shape='polyhedron' for a solid."
)


def choose_psf(
    views: Views, given: Kernel | None, progress: Progress, budget: Budget
) -> tuple[PointSpread, tuple[str, ...]]:
    """Return the simplest spread that suits a few views, with a note if `given` does not."""
    psfs = []
    for view in spread_views(len(views.images), PSF_VIEWS):
        raw, tick = views.images[view], progress.part(view / len(views.images), 1)
        for image in (without_spikes(raw, views.noise[view]), raw):
            psf = _psf_of_view(image, tick, budget)
            if psf is not None and (psf.sigma >= MENDABLE_SIGMA or image is raw):
                psfs.append(psf)
                break
    if not psfs:
        if given is None:
            raise PolytomoError(NO_SPOTS)
        return PointSpread(given), ()
    spacings = [psf.knot_spacing for psf in psfs if psf.knot_spacing]
    balls = [psf for psf in psfs if psf.radius]
    alike = balls if 2 * len(balls) > len(psfs) else [as_points(psf) for psf in psfs]
    middle = sorted(alike, key=lambda psf: psf.sigma)[(len(alike) - 1) // 2]
    fitted = replace(middle, knot_spacing=float(np.median(spacings)) if spacings else None)
    if given is None:
        return fitted, ()
    ratio = np.sqrt(given.variance) / fitted.sigma
    # A B-spline of degree 0 has no slope to fit positions by.
    if given.parameter > 0 and (ratio < 1 if fitted.radius else abs(ratio - 1) < SAME_BLUR):
        return replace(fitted, kernel=given, free_blur=False), ()
    text = (
        f"The spots have a sigma of {fitted.sigma:.2f} px, which the kernel {given} does not suit, "
        "so the kernel was estimated instead."
    )
    return fitted, (Remark("blur-estimated", text),)


def describe_psf(bodies: str, radii: Array | None, knot_spacing: float | None) -> list[Remark]:
    """Return what a result assumes for sources that are `bodies`, and for an uneven background."""
    found = []
    if radii is not None:
        sizes = f"radii from {radii.min():.1f} to {radii.max():.1f} px"
        found.append(Remark("balls", f"Took the sources to be uniform {bodies}, with {sizes}."))
    if knot_spacing:
        text = (
            f"The background is uneven, so whatever varies over more than {knot_spacing:.0f} px "
            "was left out of the fit."
        )
        found.append(Remark("uneven-background", text))
    return found


def as_balls(psf: PointSpread) -> PointSpread:
    """Return balls as wide as its points, with a third of that width left to a free blur."""
    kernel = Kernel("gaussian", max(psf.sigma / 3, 0.7))
    radius = float(np.sqrt((psf.sigma**2 - kernel.variance) / BALL_VARIANCE))
    return replace(psf, kernel=kernel, free_blur=True, radius=radius)


def as_points(psf: PointSpread) -> PointSpread:
    """Return points under a blur as wide as its spots."""
    return replace(psf, kernel=Kernel("gaussian", psf.sigma), free_blur=True, radius=0.0)


def _psf_of_view(image: Array, tick: Progress, budget: Budget) -> PointSpread | None:
    widths = blob_widths(image, tick)[1]
    if not len(widths):
        return None
    # Spots that overlap look wider, so lean towards the narrow ones.
    narrow, wide = np.quantile(widths, [0.4, 0.75])
    spacing = float(KNOT_SIGMAS * wide)
    rough = _may_be_uneven(image, round(spacing))
    points = PointSpread(Kernel("gaussian", float(narrow)), True, 0, spacing if rough else None)

    def search(psf: PointSpread) -> tuple[Spots, float]:
        with budget.share(PSF_SECONDS) as share:
            return search_view(image, psf, tick, share)

    spots, cost = search(points)
    if not len(spots.amplitudes):
        return None
    if spots.psf.sigma > RESOLVED_SIGMA:
        with suppress(TooManySpots):
            balls, lower = search(as_balls(spots.psf))
            numbers = 4 * len(balls.amplitudes) - 3 * len(spots.amplitudes)
            correlation = max(filtered_residual(image, balls, budget).correlation, 1)
            penalty = NUMBER_PENALTY * numbers * min(cost, lower) / image.size * correlation
            spots = balls if len(balls.amplitudes) and lower + penalty < cost else spots
    spacing = KNOT_SIGMAS * float(np.quantile(spots.sigmas, 0.75, method="higher"))
    return replace(spots.psf, knot_spacing=spacing if rough and _is_uneven(image, spots) else None)


def _may_be_uneven(image: Array, side: int) -> bool:
    """Return whether the medians of tiles, which spots hardly move, clearly leave a plane."""
    side = max(min(side, min(image.shape) // 4), 8 if min(image.shape) >= 32 else 4)
    tall, wide = (length // side for length in image.shape)
    blocks = image[: tall * side, : wide * side].reshape(tall, side, wide, side).swapaxes(1, 2)
    levels = np.median(blocks.reshape(tall * wide, -1), axis=1)
    design = np.c_[np.ones(len(levels)), np.indices((tall, wide)).reshape(2, -1).T]
    misses = abs(levels - design @ np.linalg.lstsq(design, levels)[0])
    chance = MEDIAN_QUARTILE * robust_sigma(pixel_detail(image)) / side
    return bool(np.quantile(misses, 0.75) > np.sqrt(UNEVEN) * chance + 1e-3 * np.ptp(image))


def _is_uneven(image: Array, spots: Spots) -> bool:
    """Return whether the spline takes up more than it would of the noise that it leaves."""
    tall, wide = (spline_basis(length, spots.psf.knot_spacing) for length in image.shape)
    taken = tall.T @ (image - spot_image(frame_of(image), spots)) @ wide
    empty = Spots.none(spots.psf)
    planes = [spot_image(frame_of(image), replace(empty, background=unit)) for unit in np.eye(3)]
    design = (tall.T @ np.array(planes) @ wide).reshape(3, -1).T
    beyond = taken.ravel() - design @ np.linalg.lstsq(design, taken.ravel())[0]
    return bool(np.mean(beyond**2) > UNEVEN * np.mean(spot_residual(image, spots) ** 2))
