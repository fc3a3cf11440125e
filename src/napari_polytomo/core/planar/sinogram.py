"""A checked sinogram in the units that the search works in."""

from dataclasses import dataclass, replace
from numbers import Integral
from os import PathLike
from typing import Annotated, Any

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from ..base.arrays import Array, Indexed
from ..base.budget import Budget
from ..base.errors import PolytomoError, name_views
from ..base.limits import MAX_VIEWS
from ..base.progress import Progress
from ..data.stack import MIN_VIEWS
from ..polyhedra.effort import Effort
from ..prepare.background import SPLINE_SHARE, spline_basis
from ..prepare.noise import white_noise
from .model import Figure, detector, project

MIN_VERTICES = 3  # Remark 2.
MAX_VERTICES = 16  # Pairing costs K⁶, and more corners than this cannot be told apart on a line.
MIN_WIDTH, MAX_WIDTH = 16, 65_536
SEARCH_SECONDS = 7.0  # Of counted work. Judging the best so far comes on top.
TYPICAL_SECONDS = 0.7  # Of counted work: where the progress bar is half full.
USUAL_WIDTH = 1024  # Every step on longer rows takes longer, so their search is allowed more.
RIM_FRACTION = 0.04  # Of the detector, at each end: where the background is read.
MIN_SIGNIFICANCE = 4.5  # In sigmas; noise alone peaks near 3.3.
QUIETEST = 1e-3  # Of the signal: views with less noise than this are weighted alike.


@dataclass(frozen=True, eq=False)
class Sinogram(Indexed):
    """Views with a bright object of unit mean square on a background near zero.

    Attributes
    ----------
    data : (J, N) array
        ``(grey levels − background) / scale``.
    grid : (N,) array
        Where the samples lie, px.
    numbers : (J,) array
        The views' rows in the caller's sinogram.
    background, scale
        In grey levels, for each of the caller's rows; and negative for a dark object.
    effort
        The work that a search of these views has left.
    smoothing
        The sigma (px) of a Gaussian that has been applied on top of the kernel.
    knot_spacing
        Of the background's spline, px; None if the background is even.
    correlation
        How many samples of the residual count as one.
    """

    data: Annotated[Array, "JN"]
    grid: Array
    noise: Annotated[Array, "J"]
    numbers: Annotated[Array, "J"]
    background: Array
    scale: float
    effort: Budget
    smoothing: float = 0.0
    knot_spacing: float | None = None
    correlation: float = 1.0

    @property
    def size(self) -> float:
        """The number of independent samples."""
        return self.data.size / self.correlation

    @property
    def spacing(self) -> float:
        """The distance between samples, px."""
        return float(self.grid[1] - self.grid[0])

    def cost_at(self, misfit: float) -> float:
        """Return the χ² of a residual with this rms."""
        return float(len(self.grid) * ((misfit / self.noise) ** 2).sum())

    def flattened(self, rows: Array) -> Array:
        """Return (..., N) rows without what an uneven background could explain."""
        if self.knot_spacing is None:
            return rows
        basis = spline_basis(len(self.grid), self.knot_spacing / self.spacing)
        self.effort.charge(rows.size * (0.002 + 1e-4 * basis.shape[1]))
        # Applied to both factors of a product, this leaves the share that the 3D case does.
        return rows - (1 - np.sqrt(1 - SPLINE_SHARE)) * (rows @ basis) @ basis.T

    def residual(self, figure: Figure) -> Array:
        """Return (J, N) samples less the figure and the background."""
        return self.flattened(self.data - project(figure, self.grid))

    def smoothed(self, sigma: float) -> "Sinogram":
        """Return the views blurred by `sigma` (px), with as few samples as that allows."""
        step = max(int(sigma), 1)
        data = gaussian_filter1d(self.data, sigma, mode="reflect")[:, ::step]
        return replace(self, data=data, grid=self.grid[::step], smoothing=sigma)

    def with_noise(self, noise: Array) -> "Sinogram":
        """Return the views weighted by a new estimate of the noise."""
        return replace(self, noise=np.maximum(noise, QUIETEST))


def prepare_sinogram(samples: Array, numbers: Array, progress: Progress) -> Sinogram:
    """Check these rows of (J, N) samples, and estimate their background, contrast and noise."""
    data = samples[numbers].astype(float)
    if (broken := ~np.isfinite(data).all(axis=1)).any():
        raise PolytomoError(
            f"There are NaN or infinite samples in {name_views(numbers[broken])}. Fill them in, "
            "or leave those rows out."
        )
    if (blank := np.ptp(data, axis=1) == 0).any():
        raise PolytomoError(
            f"Nothing shows in {name_views(numbers[blank])}. Leave out the blank rows."
        )
    rim = max(round(RIM_FRACTION * data.shape[1]), 2)
    background = np.zeros(len(samples))
    background[numbers] = np.median(np.c_[data[:, :rim], data[:, -rim:]], axis=1)
    data -= background[numbers, None]
    peak = abs(data).max()
    data /= peak
    scale = np.sqrt((data**2).mean()) * (1 if (data**3).sum() > 0 else -1)
    data /= scale
    noise = np.maximum(white_noise(data), QUIETEST)
    windows = 2 ** np.arange(int(np.log2(data.shape[1])))
    centred = data - data.mean(axis=1, keepdims=True)
    sums = [uniform_filter1d(centred, n, mode="constant").max(axis=1) * n**0.5 for n in windows]
    if np.median(np.max(sums, axis=0) / noise) < MIN_SIGNIFICANCE:
        raise PolytomoError(
            "No object stands out from the noise. Check that each row is one view, or expose "
            "for longer."
        )
    seconds = SEARCH_SECONDS * max(data.shape[1] / USUAL_WIDTH, 1)
    effort = Effort(left=seconds, progress=progress, typical=TYPICAL_SECONDS, compiled=lambda: True)
    grid = detector(data.shape[1])
    return Sinogram(data, grid, noise, numbers, background, float(scale * peak), effort)


def check_vertex_count(count: object) -> None:
    """Refuse a K that the 2D case cannot have."""
    if not (isinstance(count, Integral) and MIN_VERTICES <= int(count) <= MAX_VERTICES):
        raise PolytomoError(
            f"The 2D case takes from {MIN_VERTICES} to {MAX_VERTICES} vertices that are not in "
            f"line; got {count!r}."
        )


def check_size(n_views: int, width: int) -> None:
    """Refuse a sinogram of too few or too many views or samples."""
    if n_views < MIN_VIEWS:
        raise PolytomoError(
            f"The sinogram has {n_views} rows and {MIN_VIEWS} views are needed. "
            "Add views from other directions."
        )
    if n_views > MAX_VIEWS or not MIN_WIDTH <= width <= MAX_WIDTH:
        raise PolytomoError(
            f"Expected up to {MAX_VIEWS:,} rows of {MIN_WIDTH} to {MAX_WIDTH:,} samples, got "
            f"shape {(n_views, width)}. Transpose the sinogram if its columns are the views."
        )


def as_samples(sinogram: Any) -> Array:
    """Coerce a caller's input to a real (J, N) array."""
    if isinstance(sinogram, str | PathLike):
        raise PolytomoError("Expected a sinogram, got a path. Read the image into an array first.")
    if not hasattr(sinogram, "shape"):
        try:
            sinogram = np.asarray(sinogram)
        except ValueError as error:
            raise PolytomoError("The views differ in length. Crop or pad them to one.") from error
    if len(sinogram.shape) != 2:
        raise PolytomoError(
            f"Expected a sinogram of shape (views, samples), got {tuple(sinogram.shape)}. "
            "Select one row of each image, or use the 3D reconstruction."
        )
    check_size(*sinogram.shape)
    data = np.asarray(sinogram)
    if data.dtype.kind not in "buif":
        raise PolytomoError(f"Expected real samples, got {data.dtype}. Convert them first.")
    return data
