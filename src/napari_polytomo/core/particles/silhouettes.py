"""Where the particles are in each view, and a first measure of each."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from scipy import ndimage

from ..base.arrays import Array, Indexed
from ..base.pixels import binned, pixel_coordinates
from ..prepare.objects import clear_of_the_frame, label_objects
from ..prepare.views import Views
from .windows import Cutouts

# Shares of a view's peak: an object reaches the first, and ends where it sinks to the second.
BODY, RIM = 0.4, 0.18
COMPARABLE = 0.2  # Of the largest object's mass. A lighter one is debris.
TIP_MARGIN = 0.12  # Of the radius: thin tips end beyond the threshold.
WINDOW_MARGIN, LEAST_MARGIN = 1.2, 6.0  # The window's half width over the object's, and in px.
PATCH_RADIUS = 12  # In bins: enough for the moments and lines that start a search.


@dataclass(frozen=True, eq=False)
class Silhouettes(Indexed):
    """One particle in each of J views.

    Attributes
    ----------
    cutouts
        The pixels around it, without those of its neighbours.
    centroids : (J, 2) array
        (x, y), px from the image centre.
    masses : (J,) array
        Grey levels summed over it.
    radius
        How far it reaches from its centroid in any view, px.
    patches, points : (J, N) and (J, N, 2) arrays
        Coarse samples of it that sum to one, and where they are from the centroid.
    crowd : (J,) array
        How many other whole objects of a like mass each view shows.
    masked : (J,) booleans
        Where other objects were masked out of the cutout.
    """

    cutouts: Cutouts
    centroids: Annotated[Array, "J2"]
    masses: Annotated[Array, "J"]
    radius: float
    patches: Annotated[Array, "JN"]
    points: Annotated[Array, "JN2"]
    crowd: Annotated[Array, "J"]
    masked: Annotated[Array, "J"]

    def of_views(self, index: Any) -> "Silhouettes":
        """Return it in only these views."""
        return replace(super().of_views(index), cutouts=self.cutouts.of_views(index))

    @property
    def spreads(self) -> Array:
        """(J, 2, 2) second moments, px²."""
        return (self.points * self.patches[..., None]).mT @ self.points


def find_silhouettes(views: Views) -> Silhouettes:
    """Return the heaviest object near the middle of each view."""
    bins = binned(views.images, views.binning)
    x, y = pixel_coordinates(views.frame, views.binning)
    own, others = np.zeros((2, *bins.shape), bool)
    crowd = np.zeros(len(bins), int)
    nearness = np.exp(-4 * (x / x[-1]) ** 2 / 2 - 4 * (y[:, None] / y[-1]) ** 2 / 2)

    for view, image in enumerate(ndimage.gaussian_filter(bins, (0, 1, 1))):
        labels = label_objects(image, RIM * image.max(), BODY * image.max())
        masses, weighted = (np.bincount(labels.ravel(), (image * w).ravel()) for w in (1, nearness))
        chosen = 1 + weighted[1:].argmax()
        own[view], others[view] = labels == chosen, (labels > 0) & (labels != chosen)
        alike = clear_of_the_frame(labels) & (masses[1:] > COMPARABLE * masses[chosen])
        crowd[view] = np.delete(alike, chosen - 1).sum()
    reach = max(1, round(TIP_MARGIN * np.sqrt(own.sum(axis=(1, 2)).mean())))
    size = (1, 2 * reach + 1, 2 * reach + 1)
    others = others.any() and ndimage.maximum_filter(others, size) & ~own
    weights = bins * (ndimage.maximum_filter(own, size) & ~others)
    masses = np.maximum(weights.sum(axis=(1, 2)), 1e-12)
    centroids = np.c_[weights.sum(axis=1) @ x, weights.sum(axis=2) @ y] / masses[:, None]
    across, down = abs(x - centroids[:, :1]), abs(y - centroids[:, 1:])
    widths = (across[:, None] * own).max(axis=2)  # Of each row.
    down *= own.any(axis=2)
    extents = np.max([widths, down, np.hypot(widths, down)], axis=2).T
    # The widest few views may be those in which a neighbour touches.
    extents = np.minimum(extents.max(axis=0), 1.2 * np.quantile(extents, 0.75, axis=0))
    half, radius = WINDOW_MARGIN * extents[:2] + LEAST_MARGIN, float(extents[2] + views.binning)

    cutouts = Cutouts.around(views.images, centroids, half)
    masked = np.zeros(len(own), bool)
    if np.any(others):
        for view, (pixels, origin) in enumerate(zip(cutouts.pixels, cutouts.origins, strict=True)):
            at = [
                np.rint((start + np.arange(n) - axis[0]) / views.binning)
                .astype(int)
                .clip(0, len(axis) - 1)
                for start, n, axis in zip(origin[::-1], pixels.shape, (y, x), strict=True)
            ]
            hidden = others[view][np.ix_(*at)]
            pixels[hidden], masked[view] = np.nan, hidden.any()

    step = max(1, int(radius / views.binning / PATCH_RADIUS))
    middle = np.array([x.mean(), y.mean()])
    small = Cutouts.around(weights, (centroids - middle) / views.binning, half / views.binning)
    patches = binned(np.nan_to_num(small.pixels), step)
    grid = np.stack(np.meshgrid(*map(np.arange, patches.shape[:0:-1])), axis=-1).reshape(-1, 2)
    points = (small.origins[:, None] + step * grid + (step - 1) / 2) * views.binning + middle
    patches = patches.reshape(len(patches), -1).astype(float)
    patches /= np.maximum(patches.sum(axis=1, keepdims=True), 1e-12)
    return Silhouettes(
        cutouts,
        centroids,
        masses * views.binning**2,
        radius,
        patches,
        points - centroids[:, None],
        crowd,
        masked,
    )
