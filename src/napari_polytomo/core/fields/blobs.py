"""The separate objects in each view of a field."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.measure import regionprops
from skimage.segmentation import watershed

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.pixels import binned, pixel_coordinates
from ..base.progress import Progress
from ..data.stack import spread_views
from ..prepare.noise import median_sigma, pixel_detail
from ..prepare.objects import clear_of_the_frame, reaching
from ..prepare.views import Views

BINS_PER_RADIUS = 7
BACKGROUND_RADII = 6  # The background is the darker part of a square this many radii wide.
RIM, BODY = 0.25, 0.5  # Shares of the typical peak: where an object ends, and what it must reach.
BODY_SIGMAS = 5.0
SMOOTHINGS, CLEAR_SIGMAS = (1.5, 3.0, 6.0, 12.0), 10.0  # Noise alone gives a contrast of 1.6.
CROWDED = 0.35  # The share of the frame above the threshold.
INRADIUS = 1.25  # A silhouette's equivalent radius, over that of the largest circle in it.
NECK = 0.45  # In radii. Objects joined by a waist under twice this wide only touch.
LEAST_AREA = 0.08  # Of the typical particle's. A smaller blob is mottle or debris.


@dataclass(frozen=True, eq=False)
class Blobs:
    """The B connected objects of one view, each a particle or several that overlap.

    Attributes
    ----------
    labels : (h, w) array
        Each bin's blob, or −1.
    binning, corner
        The bins' size, and the (x, y) of the first, px from the image centre.
    centroids, masses, spreads : (B, 2), (B,) and (B, 2, 2) arrays
    whole : (B,) booleans
        Clear of the frame's edge.
    """

    labels: Array
    binning: int
    corner: Array
    centroids: Array
    masses: Array
    spreads: Array
    whole: Array

    def at(self, points: Array) -> Array:
        """Return the blob under each of (..., 2) points, or −1."""
        index = np.rint((points - self.corner) / self.binning).astype(int)
        within = index.clip(0, np.array(self.labels.shape[::-1]) - 1)
        return np.where(
            (index == within).all(axis=-1), self.labels[within[..., 1], within[..., 0]], -1
        )


def find_blobs(views: Views, progress: Progress) -> tuple[list[Blobs], float]:
    """Return each view's blobs, and the typical particle's radius in px."""
    radius = _typical_radius(views)
    binning = max(1, round(radius / BINS_PER_RADIUS))
    found = []
    for view, image in enumerate(views.images):
        progress(view / len(views.images), "Finding the particles")
        found.append(_blobs(image, binning, radius))
    return found, radius


def _typical_radius(views: Views) -> float:
    binning, radii = max(1, min(views.frame) // 512), []
    for image in views.images[spread_views(len(views.images), 5)]:
        objects = _bright_parts(binned(image, binning))
        depths = ndimage.distance_transform_edt(objects)
        ridges = depths[objects & (depths == ndimage.maximum_filter(depths, 7))]
        if len(ridges):  # Weighted by area, so that specks do not count, and blind to touching.
            typical = np.quantile(ridges, 0.5, weights=ridges**2, method="inverted_cdf")
            radii.append(binning * INRADIUS * typical)
    if not radii:
        raise PolytomoError("No particles stand out from the background. Check the exposure.")
    return float(np.median(radii))


def _bright_parts(image: Array) -> Array:
    """Return where the objects are, with the least smoothing that lifts them out of the noise."""
    noise = pixel_detail(image).std()  # A median would be zero in sparse counts.
    for sigma in SMOOTHINGS:
        smooth = ndimage.gaussian_filter(image, sigma)
        bright = smooth > threshold_otsu(smooth)
        contrast = smooth[bright].mean() - smooth[~bright].mean() if bright.any() else 0.0
        if contrast > CLEAR_SIGMAS * noise / (2 * np.sqrt(np.pi) * sigma):
            break
    return np.asarray(bright)


def _background(bins: Array, radius: float) -> Array:
    coarse = binned(bins, step := max(1, min(BINS_PER_RADIUS, min(bins.shape) // 4)))
    side = int(BACKGROUND_RADII * radius / step) | 1
    level = ndimage.uniform_filter(ndimage.percentile_filter(coarse, 30, side), side // 2 + 1)
    return np.asarray(ndimage.zoom(level, np.divide(bins.shape, level.shape), order=1))


def _parted(objects: Array, neck: float) -> Array:
    """Return labels for the objects, with those that only touch told apart."""
    depths = ndimage.distance_transform_edt(objects)
    parts = watershed(-depths, ndimage.label(depths > neck)[0], mask=objects)
    return np.where(parts > 0, parts, ndimage.label(objects)[0] + parts.max() * objects)


def _blobs(image: Array, binning: int, radius: float) -> Blobs:
    bins = binned(image, binning)
    smooth = ndimage.gaussian_filter(bins, 0.7)
    if crowded := (smooth > threshold_otsu(smooth)).mean() > CROWDED:
        binning = max(1, binning // 2)  # The gaps are narrow.
        smooth = ndimage.gaussian_filter(binned(image, binning), 0.7)
        smooth -= np.quantile(smooth, 0.05)  # Too little background shows to follow its level.
    else:
        smooth = ndimage.gaussian_filter(bins - _background(bins, radius / binning), 1)
    bright = smooth > threshold_otsu(smooth)
    floor = 0.0 if crowded else np.median(smooth[~bright])
    noise = 0.0 if crowded else median_sigma(smooth[~bright] - floor)
    smooth -= floor
    typical = np.median(smooth[bright]) if bright.any() else np.inf
    rim = (BODY if crowded else RIM) * typical  # Narrow gaps do not sink to the background.
    labels = _parted(smooth > max(rim, BODY_SIGMAS / 2 * noise), NECK * radius / binning)
    large = np.bincount(labels.ravel()) > LEAST_AREA * np.pi * (radius / binning) ** 2
    labels = reaching(labels, large[labels] & (smooth > max(BODY * typical, BODY_SIGMAS * noise)))
    corner = np.array([each[0] for each in pixel_coordinates(image.shape, binning)])
    regions = regionprops(labels, smooth)
    centroids = np.reshape([each.centroid_weighted[::-1] for each in regions], (-1, 2))
    moments = np.reshape([each.moments_weighted_central for each in regions], (-1, 4, 4))
    masses = moments[:, 0, 0] * binning**2
    spreads = moments[:, [[0, 1], [1, 2]], [[2, 1], [1, 0]]] * binning**4 / masses[:, None, None]
    whole = clear_of_the_frame(labels)
    return Blobs(labels - 1, binning, corner, corner + binning * centroids, masses, spreads, whole)
