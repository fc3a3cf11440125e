"""Where the vertices lie in one view, and whether a sinogram's sources are discs on a support.

A view of point sources is a sum of K spikes, and a view of a polygon is a sum of K ramps. We call
either knots, and hold them as a `Figure` of sources on the x axis, with one plain view.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, grey_opening

from ..base.arrays import Array
from ..base.least_squares import NormalEquations, minimise
from ..data.kernel import Kernel
from ..data.stack import spread_views
from ..prepare.background import KNOT_SIGMAS, UNEVEN
from ..sources.psf import PSF_SECONDS, PSF_VIEWS, RESOLVED_SIGMA
from .model import Figure, plain_views
from .sinogram import MAX_VERTICES, Sinogram

INTEGRALS = {"points": 0, "polygon": 2}  # How often spikes are integrated to give a view.
# Of the signal (rms): what a Gaussian misses of another kernel. No vertices may be spent on it.
WRONG_KERNEL = {"points": 2e-2, "polygon": 1e-4}
CANDIDATES = 96  # Places tried for each new knot.
SPIKE_NUMBERS, DISC_NUMBERS = 2.5, 3.5  # What a knot pays for, with half a number for its search.
FWHM_SIGMAS = np.sqrt(8 * np.log(2))
WIDEST = 1 / 6  # Of the detector: what is wider is background.
BROADENED = 1.3  # Times a given kernel's variance: narrower peaks are the kernel itself.
FAINTEST_FLOOR = 0.01  # Of the peak, for views with next to no noise.
CLEARLY = 10.0  # In χ², for each view: a lesser gain keeps points in place of discs.


def no_knots(shape: str, kernel: Kernel | None, sigma: float = 1.0) -> Figure:
    """Return an empty view. Without a kernel, it has a Gaussian of `sigma` for a start."""
    blur, free = kernel or Kernel("gaussian", sigma), kernel is None and shape == "points"
    views = plain_views(np.zeros(1))
    return Figure(np.empty((0, 2)), np.empty(0), views, blur, None, free, INTEGRALS[shape])


def with_knots(knots: Figure, places: Array, weights: Array, radii: Array | None = None) -> Figure:
    """Return the same kind of view with these (K,) knots."""
    return replace(knots, vertices=np.outer(places, [1, 0]), amplitudes=weights, radii=radii)


def choose_sources(views: Sinogram, kernel: Kernel | None) -> tuple[Sinogram, Figure]:
    """Return the views with the background that suits a few, and no knots of the kind they show."""
    some = [views.of_views(j[None]) for j in spread_views(len(views.data), PSF_VIEWS)]
    widths, floors = zip(*map(_peak_and_floor, some), strict=True)
    width, uneven = float(np.median(widths)), 2 * sum(floors) > len(some)
    spacing = max(KNOT_SIGMAS * width, len(views.grid) / 24) if uneven else None
    views, points = (
        replace(views, knot_spacing=spacing),
        no_knots("points", kernel, max(width, 0.5)),
    )
    if width < RESOLVED_SIGMA or (kernel is not None and width**2 < BROADENED * kernel.variance):
        return views, points

    def score(empty: Figure) -> float:
        rows = (replace(view, knot_spacing=spacing) for view in some)
        return sum(
            fit_knots(row, empty, None, WRONG_KERNEL["points"], PSF_SECONDS)[0] for row in rows
        )

    discs = replace(no_knots("points", kernel), radii=np.empty(0))
    return views, discs if score(discs) + CLEARLY * len(some) < score(points) else points


def fit_knots(
    view: Sinogram, empty: Figure, count: int | None, floor: float, seconds: float
) -> tuple[float, Figure]:
    """Add knots to one view while the fit gains by them, then drop those that it does not need.

    At most `count` remain, within so many `seconds` of counted work, and a misfit under `floor`
    (rms) counts as none. They are returned after their penalised −2 log-likelihood.
    """
    width = len(view.grid)
    penalty = (SPIKE_NUMBERS if empty.radii is None else DISC_NUMBERS) * np.log(width)
    most = min(count or MAX_VERTICES, width // 4)

    def settled(knots: Figure) -> tuple[float, Figure]:
        knots, cost = _settled(knots, view)
        return view.size * np.log(cost / width + floor**2) + penalty * len(knots.vertices), knots

    with view.effort.share(seconds) as share:
        view = replace(view, effort=share)
        trail = [settled(_with_another(empty, view))]
        # Two knots may gain little until both are there, so look two past the best.
        while (
            len(trail) < most + 2 and np.argmin([s for s, _ in trail[::-1]]) < 2 and not share.spent
        ):
            trail.append(settled(_with_another(trail[-1][1], view)))
        while (size := len(trail[-1][1].vertices)) > 1 and not share.spent:
            fewer = [trail[-1][1].of_points(keep) for keep in ~np.eye(size, dtype=bool)]
            trail.append(settled(min(fewer, key=lambda each: _linear_fit(each, view, 1)[1])))
            if size - 1 <= most and trail[-1][0] > min(s for s, _ in trail):
                break
    return min((item for item in trail if len(item[1].vertices) <= most), key=lambda x: x[0])


def _settled(knots: Figure, view: Sinogram) -> tuple[Figure, float]:
    """Return the nearest least-squares knots, and the sum of squares that they leave."""
    count = len(knots.vertices)

    def linearise(knots: Figure) -> NormalEquations:
        columns = _columns(knots, view)
        return NormalEquations.from_products((columns @ columns.T)[None], len(columns) - 1)

    def advance(knots: Figure, step: Array, _: Array) -> Figure:
        return knots.moved(np.concatenate([step[:count], np.zeros(count), step[count:-1]]), 0.0)

    start = replace(knots, amplitudes=_linear_fit(knots, view, 0)[0][:count])
    knots, final = minimise(start, linearise, advance, iterations=25, tolerance=1e-3, damping=1e-6)
    return knots, final.cost


def _columns(knots: Figure, view: Sinogram) -> Array:
    """Return the derivatives by place, weight, any radius², blur and level, then the residual."""
    weights = np.asarray(knots.amplitudes)
    spikes, slopes, widening, *growth = knots.profiles(view.grid, 2)[:, 0]
    rows = [weights[:, None] * slopes, spikes, *(weights[:, None] * each for each in growth)]
    residual = view.flattened(view.data - weights @ spikes)
    view.effort.charge(350 + (0.05 + 0.1 * len(growth)) * spikes.size)
    flat = view.flattened(np.concatenate([*rows, [knots.free_blur * weights @ widening]]))
    return np.concatenate([flat, np.ones_like(residual), residual - residual.mean()])


def _linear_fit(knots: Figure, view: Sinogram, derivatives: int) -> tuple[Array, float]:
    """Return the best factors on the knots' profiles and any slopes, and the misfit then left."""
    rows = np.concatenate([*knots.profiles(view.grid, derivatives)[:, 0], np.ones_like(view.data)])
    design, samples = view.flattened(rows).T, view.flattened(view.data[0])
    view.effort.charge(200 + 0.1 * design.size)
    factors = np.linalg.lstsq(design, samples)[0]
    return factors, float(np.linalg.norm(samples - design @ factors))


def _with_another(knots: Figure, view: Sinogram) -> Figure:
    """Return the knots with one more, where it would gain most once the others have made room."""
    grid, radii = view.grid, None
    columns = _columns(knots, view)
    residual, used = columns[-1], columns[:-1][columns[:-1].any(axis=1)]
    basis = np.linalg.qr(used.T)[0]
    if knots.integrals:
        places = np.linspace(grid[1], grid[-2], CANDIDATES)
    else:
        places = grid[np.argsort(gaussian_filter1d(residual, 1))[-CANDIDATES:]]
    if knots.radii is not None:
        radii = np.resize(np.geomspace(2, max(len(grid) / 24, 3), 5), len(places))
    trials = with_knots(knots, places, np.ones(len(places)), radii).profiles(grid)[0, 0]
    trials = view.flattened(trials)
    trials -= trials @ basis @ basis.T
    gains = trials @ residual / (np.linalg.norm(trials, axis=1) + 1e-9)
    best = np.argmax(abs(gains) if knots.integrals else gains)
    places = np.r_[knots.vertices[:, 0], places[best]]
    radii = None if radii is None else np.r_[knots.radii, radii[best]]
    return with_knots(knots, places, np.ones(len(places)), radii)


def _peak_and_floor(view: Sinogram) -> tuple[float, bool]:
    """Return the sigma of the highest peak, and whether anything wider than a source shows."""
    (row,), length = view.data, len(view.grid)
    floor = grey_opening(gaussian_filter1d(row, length / 256), int(WIDEST * length))
    top = gaussian_filter1d(peaks := row - floor, 1).argmax()
    low = np.flatnonzero(np.r_[True, peaks < peaks[top] / 2, True]) - 1
    sigma = float(low[low > top].min() - low[low < top].max() - 1) / FWHM_SIGMAS
    return sigma, bool(np.ptp(floor) > UNEVEN * view.noise[0] + FAINTEST_FLOOR * row.max())
