"""The views' Fourier coefficients, coarsest first: the data of the polyhedron fit.

By Parseval's theorem, least squares on coefficients is least squares on pixels, and white noise
stays white. Keeping the first few hundred is a coarse image with no approximation, so χ² means
the same at every scale. The constant term is left out, and with it any error in the background.
"""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from scipy import fft

from ..base.arrays import Array, Indexed
from ..base.pixels import binned, even_waves, pixel_coordinates
from ..base.progress import Progress
from ..base.threads import side_by_side
from ..data.kernel import Kernel
from ..prepare.views import UNEVEN_NOISE, Views
from .kernels import BLOCK
from .transform import in_blocks

BOX_MARGIN = 1.1  # Room around the support for tips too faint to be found in it.
# A vertex's information falls as 1/k², so what lies past 50 cycles across the object, or near
# the sampling limit where aliases mix in, lowers its error by about 1%.
MAX_COEFFICIENTS = 4096
MAX_FREQUENCY = 0.7 * np.pi
# No model is exact: misfit below this share of the signal, per pixel, is treated as noise.
NOISE_FLOOR = 2e-3
VIEWS_AT_ONCE = 64  # Between two reports of progress.
ANGLES = 96  # Lines in a full turn.
RINGS = np.arange(1.0, 8.0) * 0.9  # Cycles across the object's box.
SAMPLES_ACROSS = 40  # Binning to this leaves the rings free of aliases.
# Lines are compared off their best angle: allow this share of each ring's contrast for that.
GRID_MISMATCH = 0.15


@dataclass(frozen=True, eq=False)
class Spectra(Indexed):
    """N coefficients of each of J views, about its centroid, in the layout of `in_blocks`.

    Attributes
    ----------
    frequencies : (N / BLOCK, 2 × BLOCK) array
        k_x then k_y, rad/px.
    transfer : (N / BLOCK, BLOCK) array
        Of the known kernel, or ones.
    data : (J, N / BLOCK, 2 × BLOCK) array
        Real then imaginary parts, each divided by its noise.
    noise : (J,) array
        What they were divided by.
    masses : (J,) array
        Each view's sum, divided likewise.
    blur_known
        Whether `transfer` is the whole blur.
    """

    frequencies: Array
    transfer: Array
    data: Annotated[Array, "JBC"]
    noise: Annotated[Array, "J"]
    masses: Annotated[Array, "J"]
    blur_known: bool

    @property
    def size(self) -> int:
        """Real numbers per view."""
        return int(self.data[0].size)

    def coarsest(self, count: int) -> "Spectra":
        """Return the first `count` coefficients, or all if there are fewer."""
        blocks = slice(count // BLOCK)
        return replace(
            self,
            frequencies=self.frequencies[blocks],
            transfer=self.transfer[blocks],
            data=np.ascontiguousarray(self.data[:, blocks]),
        )


def measure_spectra(views: Views, kernel: Kernel | None, progress: Progress) -> Spectra:
    """Transform a box of one size around the object in each view."""
    corners, (height, width) = object_boxes(views)
    across, down = 2 * np.pi * fft.rfftfreq(width), 2 * np.pi * fft.fftfreq(height)
    radius = np.sqrt(across**2 + down[:, None] ** 2).ravel()
    independent = np.flatnonzero((across > 0) | (down[:, None] > 0))
    count = (radius[independent] < MAX_FREQUENCY).sum() // BLOCK * BLOCK
    count = np.clip(count, BLOCK, MAX_COEFFICIENTS)
    near = independent[radius[independent] <= np.partition(radius[independent], count)[count]]
    kept = near[np.argsort(radius[near], kind="stable")[:count]]
    rows, columns = np.divmod(kept, len(across))
    k = np.array([across[columns], down[rows]])
    finest = np.flatnonzero(radius > MAX_FREQUENCY)
    finest = finest[:: 1 + len(finest) // 30_000]

    x, y = pixel_coordinates(views.frame)
    data = np.empty((len(corners), 2, count))
    noise, floor, masses = np.empty((3, len(corners)))

    def measure(view: int) -> None:
        top, left = corners[view]
        box = views.images[view, top : top + height, left : left + width]
        spectrum = fft.rfft2(box).ravel()
        cx, cy = views.centroids[view] - [x[left], y[top]]
        centred = spectrum[kept] * np.exp(1j * cx * across)[columns] * np.exp(1j * cy * down)[rows]
        data[view] = centred.real, centred.imag
        # Edges send their power along a few lines, which the median passes over.
        sizes = np.partition(abs(spectrum[finest]), len(finest) // 2)
        noise[view] = sizes[len(finest) // 2] / np.sqrt(np.log(4))
        floor[view] = NOISE_FLOOR * np.sqrt(np.einsum("yx,yx->", box, box) / 2)
        masses[view] = (box * views.mask(view)[top : top + height, left : left + width]).sum()

    for first in range(0, len(corners), VIEWS_AT_ONCE):
        progress(first / len(corners), "Transforming the views")
        side_by_side(measure, range(len(corners))[first : first + VIEWS_AT_ONCE])
    noise = np.hypot(noise, floor)
    noise *= _hidden_noise(views, noise / np.sqrt(height * width / 2))
    transfer = np.ones(count) if kernel is None else kernel.transfer(k).prod(axis=0)
    return Spectra(
        frequencies=in_blocks(k),
        transfer=in_blocks(transfer[None]),
        data=in_blocks(data / noise[:, None, None]),
        noise=noise,
        masses=abs(masses) / noise,
        blur_known=kernel is not None,
    )


def _hidden_noise(views: Views, white: Array) -> float:
    """Return how much more noise the fit meets than the finest frequencies show, (J,) `white`.

    A detector's blur moves noise to coarse scales, and counting noise gathers on a bright object.
    """
    coarse = np.median(views.bin_noise * views.binning / white)
    ratios = np.array([coarse, views.object_noise / np.median(white)])
    return float(ratios[ratios > UNEVEN_NOISE].prod())


def object_boxes(views: Views) -> tuple[Array, tuple[int, int]]:
    """Return each view's (top, left) for one (height, width) that holds the object in all."""
    filled = views.masks.max(axis=2), views.masks.max(axis=1)
    first = np.array([axis.argmax(axis=1) for axis in filled]).T * views.binning
    spare = np.array([axis[:, ::-1].argmax(axis=1) for axis in filled]).T
    last = (views.masks.shape[1:] - spare) * views.binning
    side = fft.next_fast_len(max(16, int(BOX_MARGIN * (last - first).max())), real=True)
    size = np.minimum(side, views.frame)
    corners = np.clip((first + last - size) // 2, 0, views.frame - size)
    return corners, (int(size[0]), int(size[1]))


@dataclass(frozen=True, eq=False)
class Lines(Indexed):
    """Each view's transform on a polar grid, about its centroid and for unit mass, to guess poses.

    Attributes
    ----------
    values : (J, ANGLES, R) complex array
        Already multiplied by `weights`.
    radii : (R,) array
        Rad/px.
    weights : (R,) array
        One over the difference expected between matching lines.
    spreads : (J, 2, 2) array
        Each view's second moments, px².
    """

    values: Annotated[Array, "JAR"]
    radii: Array
    weights: Array
    spreads: Annotated[Array, "J22"]


def polar_frequencies(radii: Array, angles: int) -> Array:
    """Return (2, angles / 2 × R) frequencies on half a turn; the other half is their conjugate."""
    turn = 2 * np.pi * np.arange(angles // 2) / angles
    return np.array([np.outer(np.cos(turn), radii).ravel(), np.outer(np.sin(turn), radii).ravel()])


def measure_lines(views: Views) -> Lines:
    """Transform the masked, binned object in each view."""
    corners, (height, width) = object_boxes(views)
    binning = max(1, max(height, width) // SAMPLES_ACROSS)
    radii = 2 * np.pi * RINGS / max(height, width)
    kx, ky = k = polar_frequencies(radii, ANGLES)
    x, y = pixel_coordinates((height, width), binning)
    across, down = even_waves(x, kx), even_waves(y, ky)
    across /= np.sinc(k * binning / (2 * np.pi)).prod(axis=0)
    columns, rows = pixel_coordinates(views.frame)
    values = np.empty((len(corners), len(kx)), complex)
    spreads, variances = np.empty((len(corners), 2, 2)), np.empty(len(corners))

    def measure(view: int) -> None:
        top, left = corners[view]
        box = np.s_[top : top + height, left : left + width]
        mask = views.mask(view)[box]
        image = binned(views.images[view][box] * mask, binning)
        noise = views.bin_noise[view] * views.binning / image.sum()
        variances[view] = mask.sum() * noise**2 / binning**4
        image /= image.sum()
        cx, cy = views.centroids[view] - [columns[box[1]].mean(), rows[box[0]].mean()]
        values[view] = ((image @ across.view(float)).view(complex) * down).sum(axis=0)
        values[view] *= np.exp(1j * (cx * kx + cy * ky))
        dx, dy = x - cx, y - cy
        both = dy @ image @ dx
        spreads[view] = [[image.sum(axis=0) @ dx**2, both], [both, image.sum(axis=1) @ dy**2]]

    side_by_side(measure, range(len(corners)))
    half = values.reshape(len(corners), ANGLES // 2, -1)
    lines = np.concatenate([half, half.conj()], axis=1)
    weights = 1 / np.sqrt(2 * variances.mean() + GRID_MISMATCH**2 * lines.var(axis=(0, 1)))
    return Lines(lines * weights, radii, weights, spreads)
