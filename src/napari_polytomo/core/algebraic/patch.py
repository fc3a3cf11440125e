"""The pixels of one view that hold the object, centred and scaled for complex arithmetic."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..base.arrays import Array
from ..base.pixels import pixel_coordinates
from ..prepare.views import Views

ROUNDING = 1e-12  # Of the peak: the least noise that a pixel is taken to have.
EDGE_SIGMAS = 6.0  # No pixel of background is this bright.


@dataclass(frozen=True, eq=False)
class Patch:
    """The pixels in an object's support.

    Attributes
    ----------
    places : (N,) array
        (x + iy − centre) / radius, so within the unit circle. Real for a 1D view.
    values : (N,) array
    centre, radius
        In px.
    noise
        Standard deviation of a value.
    """

    places: Array
    values: Array
    centre: complex
    radius: float
    noise: float

    def positions(self, places: Array) -> Array:
        """(K, 2) positions (x, y), px from the image centre, of (K,) complex places."""
        pixels = self.centre + self.radius * places
        return np.c_[pixels.real, pixels.imag]


def cut_patch(views: Views, view: int) -> Patch:
    """One view's support. Weights that grow outwards would turn the background into errors."""
    image, mask = views.images[view], views.mask(view)
    noise = max(float(views.noise[view]), ROUNDING * image.max())
    # In clean data the kernel's tails and the tips of the object reach far beyond the mask.
    beyond = mask | (image > EDGE_SIGMAS * noise)
    if (beyond != mask).any():
        mask = ndimage.binary_propagation(mask, mask=beyond)
        mask = ndimage.maximum_filter(mask, 3)
    x, y = pixel_coordinates(views.frame)
    pixels = (x + 1j * y[:, None])[mask]
    centre = complex(*views.centroids[view])
    radius = max(float(abs(pixels - centre).max()), 1.0)
    return Patch((pixels - centre) / radius, image[mask], centre, radius, noise)
