"""A quick guess at what a stack shows, from the blobs in a few of its views."""

from collections import Counter
from typing import Any

import numpy as np
from scipy import ndimage

from .base.arrays import Array
from .base.pixels import binned
from .data.stack import MIN_VIEWS, Stack
from .prepare.noise import grain_noise
from .prepare.objects import clear_of_the_frame, local_maxima

LOOKED_AT = (0.25, 0.5, 0.75)  # Of the way through: at a tilt series' ends, things overlap.
MAX_SIDE = 512  # Larger views are binned to this; markers of 1% of the frame survive.
MIN_SIDE = 16
NOISE_SIGMAS = 5.0  # A blob stands this far above the smoothed noise.
PEER_CONTRAST = 0.4  # Of the clearest blob's; anything fainter is texture.
MAX_CANDIDATES = 200  # At each scale.
MIN_SPOTS, FEW_SPOTS = 3, 8  # More than a few that do not stand out are texture, or shot noise.
SPOT_RADIUS = 6.0  # px. A larger blob has a shape worth fitting...
MARKER_RADIUS = 0.03  # ...unless it lies on a specimen and is under this share of the frame.
SPECIMEN_CONTRAST = 0.35  # Of the spots' height. A support film varies by less, a specimen by more.
RIM = 0.1  # Of the frame. Aligned stacks are padded there.
PROMINENCE = 10.0  # The highest peaks of a random texture reach 5 to 9 times its median.
EDGE_PIXELS, EDGE_CONTRAST = 32, 0.7  # Binned ones along a side; of the blobs' contrast.
SINOGRAM_SPREAD = 0.35  # Of the views' sums, over that of the detector pixels' sums.
_TURNS = np.linspace(0, 2 * np.pi, 16, endpoint=False)
_DIRECTIONS = np.array([np.sin(_TURNS), np.cos(_TURNS)])[..., None]
_RAYS_AT = np.linspace(1, 4, 7)  # In sigmas.


def suggest_kind(stack: Any) -> str | None:
    """Guess the kind of object in a fraction of a second. Only three views are read.

    Parameters
    ----------
    stack : array-like or Stack

    Returns
    -------
    "polyhedron", "particles", "points", "markers", "specimen", "sinogram" or None
        One solid, several on a film, point sources, small balls on a larger specimen, anything
        else that reaches the frame's edge, or a single image whose rows are views. None for a
        photograph or a volume, if nothing stands out, or if the views disagree.

    Examples
    --------
    >>> suggest_kind(simulate("cube", n_views=3, size=64).stack)
    'polyhedron'
    """
    data = stack.data if isinstance(stack, Stack) else stack
    data = data if hasattr(data, "shape") else np.asarray(data)
    shape = tuple(data.shape)
    if len(shape) == 2:
        return "sinogram" if min(shape) and _is_sinogram(data) else None
    if isinstance(stack, Stack) and stack.z_spacing:
        return None
    if len(shape) == 3 and 0 < shape[1] < MIN_SIDE <= min(shape[::2]):  # A few detector rows.
        return "specimen" if _is_sinogram(data[:, shape[1] // 2]) else None
    if len(shape) != 3 or shape[0] < MIN_VIEWS or min(shape[1:]) < MIN_SIDE:
        return None
    views = [int(share * shape[0]) for share in LOOKED_AT]
    kind, votes = Counter(_kind(np.asarray(data[view])) for view in views).most_common(1)[0]
    return kind if 2 * votes > len(views) else None


def _kind(view: Array) -> str | None:
    factor, lit = -(-max(view.shape) // MAX_SIDE), view != np.median(view[::4, ::4])
    if lit.sum() > max(MAX_CANDIDATES, 2 * (lit[1:] & lit[:-1]).sum()):
        factor = max(factor, round(lit.mean() ** -0.5))  # Lone counts show nothing until pooled.
    factor = min(factor, min(view.shape) // MIN_SIDE)
    image = binned(view.astype(float), factor)
    finite = np.isfinite(image)
    if not finite.any():
        return None
    image = np.where(finite, image - np.median(image[finite]), 0)
    image /= abs(image).max() or 1
    blobs = _blobs(image)
    is_small = blobs[:, 2] <= max(SPOT_RADIUS / factor, MARKER_RADIUS * max(image.shape))
    spots = _peers(blobs[is_small])
    stand_out = len(spots) >= MIN_SPOTS and _prominence(spots, image) >= PROMINENCE
    is_texture = len(spots) > FEW_SPOTS and not stand_out
    clearest = _peers(blobs[~is_small] if is_texture else blobs)
    if stand_out and _lie_on_a_specimen(spots, clearest, image):
        return "markers"
    edge, whole = _variation(image)
    # Spots that overlap have little contrast with each other, so their height counts too.
    heights = abs(image[*clearest[:, :2].T.astype(int)]) * (clearest[:, 2] * factor <= SPOT_RADIUS)
    contrast = np.median(np.maximum(abs(clearest[:, 3]), heights)) if len(clearest) else whole
    if edge > EDGE_CONTRAST * contrast:
        return "specimen"
    if len(clearest) == 1 and edge and _reaches_the_edge(image, clearest[0], edge / 2):
        return "specimen"  # A needle's tip may far outshine its shank.
    if not len(clearest):  # A rod is a ridge, and no blob.
        return "polyhedron" if whole else None
    if np.median(clearest[:, 2]) * factor <= SPOT_RADIUS and len(clearest) > 1:
        return "points"
    return "polyhedron" if len(clearest) == 1 else "particles"


def _reaches_the_edge(image: Array, blob: Array, level: float) -> bool:
    """Return whether matter that stands out by `level` joins a blob to the frame's edge."""
    parts = ndimage.label(ndimage.gaussian_filter(image, 2) * np.sign(blob[3]) > level)[0]
    own = parts[*blob[:2].astype(int)]
    return bool(own and not clear_of_the_frame(parts)[own - 1])


def _prominence(spots: Array, image: Array) -> float:
    """Return the typical spot's height over the detail of its own size that surrounds it."""
    radius = np.median(spots[:, 2])
    inner, outer = (ndimage.gaussian_filter(image, radius * scale) for scale in (0.6, 1.0))
    around = spots[:, :2].T[..., None, None] + radius * (2 + _RAYS_AT) * _DIRECTIONS[:, None]
    detail = abs(ndimage.map_coordinates(inner - outer, around, order=1, mode="mirror"))
    heights = abs(ndimage.map_coordinates(inner - outer, spots[:, :2].T, order=1, mode="nearest"))
    return float(np.median(heights / (np.median(detail, axis=(1, 2)) + 1e-9)))


def _variation(image: Array) -> tuple[float, float]:
    """Return how much the view varies around its edge and in all, or 0 where noise explains it."""
    step = max(min(image.shape) // EDGE_PIXELS, 2)
    coarse = binned(image, step)
    rim = np.ones(coarse.shape, bool)
    rim[2:-2, 2:-2] = False
    ramp = np.c_[np.ones(coarse.size), np.argwhere(rim | True)]  # Uneven lighting is no structure.
    levels = coarse.ravel() - ramp @ np.linalg.lstsq(ramp[rim.ravel()], coarse[rim])[0]
    least = 2 * NOISE_SIGMAS * grain_noise(image) / step
    edge, whole = (np.ptp(np.percentile(part, (3, 97))) for part in (levels[rim.ravel()], levels))
    return edge * (edge > least), whole * (whole > least)


def _is_sinogram(image: Array) -> bool:
    """Return whether every row, or every column, holds about the same amount of matter."""
    steps = [-(-side // MAX_SIDE) for side in image.shape]
    image = np.asarray(image[:: steps[0], :: steps[1]], float)
    image = np.where(np.isfinite(image), image, 0)
    less, more = sorted(image.mean(axis=axis).std() for axis in (0, 1))
    return bool(less < SINOGRAM_SPREAD * more)


def _blobs(image: Array) -> Array:
    """Return (N, 4) row, column, radius and signed contrast of what stands clear on all sides."""
    found, step, noise = [np.empty((0, 5))], 1, grain_noise(image)
    while min(image.shape) >= MIN_SIDE / 2:
        for sigma in (1.0, np.sqrt(2)):
            smooth = ndimage.gaussian_filter(image, sigma)
            curvature = -(sigma**2) * ndimage.laplace(smooth)
            least = NOISE_SIGMAS * noise / (step * sigma * np.sqrt(4 * np.pi))
            for sign in (1, -1):
                places, contrast, strength = _peaks(sign * smooth, sign * curvature, sigma, least)
                radii = np.full(len(places), np.sqrt(2) * sigma * step)
                found.append(np.c_[(places + 0.5) * step - 0.5, radii, sign * contrast, strength])
        image, step = binned(image, 2), 2 * step
    blobs = np.concatenate(found)
    blobs = blobs[np.argsort(-blobs[:, 4])]
    kept = np.ones(len(blobs), bool)
    for index, (*place, radius, _, _) in enumerate(blobs):  # One scale for each blob.
        if kept[index]:
            later = blobs[index + 1 :]
            reach = np.maximum(radius, later[:, 2]) * np.sqrt(2)
            alike = (later[:, 2] > radius / 3) & (later[:, 3] * blobs[index, 3] > 0)
            kept[index + 1 :] &= ~alike | (np.hypot(*(later[:, :2] - place).T) > reach)
    return blobs[kept, :4]


def _peaks(smooth: Array, curvature: Array, sigma: float, least: float) -> tuple[Array, ...]:
    """Return where `smooth` falls by `least` in every direction, by how much, and how sharply."""
    places = local_maxima(curvature, 0)[0][:MAX_CANDIDATES]
    rays = places.T[..., None, None] + sigma * _RAYS_AT * _DIRECTIONS[:, None]
    around = ndimage.map_coordinates(smooth, rays, order=1, mode="nearest")
    contrast = smooth[*places.T] - around.min(axis=2).max(axis=1)
    strength = curvature[*places.T]
    # A corner or a ridge curves sharply too, but does not fall along itself.
    clear = (contrast > least) & (contrast > strength / 2)
    return places[clear], contrast[clear], strength[clear]


def _peers(blobs: Array) -> Array:
    """Return the clearest blob, and those of its sign and nearly its contrast."""
    if not len(blobs):
        return blobs
    return blobs[blobs[:, 3] / blobs[abs(blobs[:, 3]).argmax(), 3] >= PEER_CONTRAST]


def _lie_on_a_specimen(spots: Array, clearest: Array, image: Array) -> bool:
    radius, contrast = np.median(abs(spots[:, 2:]), axis=0)
    larger = (clearest[:, 2] > spots[:, 2].max()) & (abs(clearest[:, 3]) > contrast)
    if contrast < PEER_CONTRAST * abs(clearest[:, 3]).max() or larger.sum() >= MIN_SPOTS:
        return False  # The spots are details of larger things, or the gaps between them.
    inner = image[*(slice(int(RIM * side), side - int(RIM * side)) for side in image.shape)]
    behind = ndimage.median_filter(binned(inner, max(1, min(int(radius), min(inner.shape)))), 7)
    height = np.median(abs(image[*spots[:, :2].T.astype(int)]))
    return bool(np.ptp(np.percentile(behind, (5, 95))) > SPECIMEN_CONTRAST * height)
