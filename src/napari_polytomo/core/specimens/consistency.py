"""How well a group of views agrees on one specimen, and which way each would have to move.

Laid on a plane through the specimen, a feature at depth z moves by z·t across the axis, where t is
the tangent of the view's angle to the plane. At a frequency k across the axis, two views of a
specimen whose depths spread by σ therefore correlate by exp(−(k σ Δt)² / 2). This Gaussian process
predicts each view from the others, without a volume, and a view is moved to its prediction.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..base.arrays import Array

BAND = 0.5 * np.pi  # Radians a pixel. Interpolation distorts what is finer.
TILE_ROWS, MOST_TILES = 12, 4  # Frequencies along the axis that share one signal-to-noise ratio.
RATIOS = np.r_[0, np.logspace(-1.5, 4, 23)].astype(np.float32)  # Of signal to noise.
DEPTH_PROBES, DEPTH_STEP = 10, 0.35  # Frequencies that σ is fitted to; its step, in log.
LEAST_DEPTH = 0.3  # Pixels.


@dataclass(frozen=True, eq=False)
class Agreement:
    """What J views of a group say, in the pixels of their canvas.

    `forces` is the log likelihood's slope for a displacement of each view across and along the
    axis, in proportion to 1, x − x₀, y − y₀ and z. `stiffness` is its curvature for the first.
    """

    score: float  # The mean −log of the share of a view's power that the others leave unexplained.
    depth: float  # The fitted σ.
    forces: Array  # (2, 4, J)
    stiffness: Array  # (2, J, J)
    centre: Array  # (x₀, y₀), from the canvas's corner.
    variances: Array  # The mean squares of 1, x − x₀, y − y₀ and z.
    misfits: Array  # (J,) squared misses over the expected ones, where views have much in common.


def measure_agreement(canvas: Array, slopes: Array, depth: float) -> Agreement:
    """Compare (J, H, W) windowed views at (J,) `slopes` t, improving on a guess of σ."""
    count, height, width = canvas.shape
    across = 2 * np.pi * fft.rfftfreq(width).astype(np.float32)
    along = 2 * np.pi * fft.fftfreq(height).astype(np.float32)
    across = across[across <= BAND]
    tiles = int(np.clip((abs(along) <= BAND).sum() // TILE_ROWS, 1, MOST_TILES))
    rows = np.argsort(abs(along), kind="stable")[: (abs(along) <= BAND).sum() // tiles * tiles]
    spectra = fft.fft(fft.rfft(canvas)[..., : len(across)], axis=1)[:, rows]
    # From here on, arrays are (frequency across, tile, view, frequency along).
    data = spectra.reshape(count, tiles, -1, len(across)).transpose(3, 1, 0, 2).copy()
    kx, ky = across[:, None, None, None], along[rows].reshape(tiles, 1, -1)
    gaps = (slopes[:, None] - slopes).astype(np.float32)

    probes = slice(1, None, max(len(across) // DEPTH_PROBES, 1))
    trials = depth * np.exp(DEPTH_STEP * np.array([-1, 0, 1]))
    less, same, more = (_fit(data[probes], kx[probes] * gaps * float(s))[0].sum() for s in trials)
    step = (less - more) / max(2 * (less + more - 2 * same), abs(less - more) / 2, 1e-9)
    depth = float(np.clip(depth * np.exp(DEPTH_STEP * step), LEAST_DEPTH, width / 2))

    _, signal, precision = _fit(data, kx * gaps * depth)
    own = np.diagonal(precision, axis1=2, axis2=3)[..., None]
    pulls = _times(precision, data)
    misses = pulls / own
    predicted = data - misses
    by_depth = signal * (-(depth**2) * kx * gaps)
    deep = _times(by_depth, pulls) - (by_depth * precision).sum(axis=3, keepdims=True) * misses
    places = np.where(rows > height // 2, rows - height, rows) % len(rows)

    def image(values: Array) -> Array:
        grid = np.empty((count, len(rows), len(across)), np.complex64)
        grid[:, places] = values.transpose(2, 1, 3, 0).reshape(grid.shape)
        return fft.ifft2(grid, norm="ortho", overwrite_x=True)

    power = _power(image(kx * predicted * np.sqrt(own))).sum(axis=0) + 1e-20
    shares = power.sum(axis=0) / power.sum(), power.sum(axis=1) / power.sum()
    x, y = np.arange(len(across)) * width / len(across), np.arange(len(rows)) * height / len(rows)
    centre = np.array([shares[0] @ x, shares[1] @ y])
    x, y, pull = x - centre[0], y - centre[1], image(pulls).conj()
    forces, stiffness = np.empty((2, 4, count)), np.empty((2, count, count))
    for axis, k in enumerate((kx, ky)):
        density = (image(k * predicted) * pull).imag
        forces[axis, :3] = density.sum(axis=(1, 2)), density.sum(1) @ x, density.sum(2) @ y
        forces[axis, 3] = (k * (deep.conj() * pulls).real).sum(axis=(0, 1, 3))
        rates = (k * data).view(np.float32)
        links = (rates @ rates.mT * precision).sum(axis=(0, 1), dtype=float)
        values, modes = np.linalg.eigh(links - np.diag(links.sum(axis=1)))
        stiffness[axis] = modes * abs(values) @ modes.T

    powers, unexplained = (_power(each).mean(axis=3) + 1e-20 for each in (data, misses))
    is_inside = np.hypot(kx, abs(ky).mean(axis=2, keepdims=True))[..., 0, 0] <= BAND
    shares_left = unexplained.sum(axis=2) / powers.sum(axis=2)
    weights = np.maximum(1 - shares_left, 1e-6)[..., None] ** 2
    return Agreement(
        float(-np.log(shares_left[is_inside]).mean()),
        depth,
        forces,
        stiffness,
        centre,
        np.array([1, shares[0] @ x**2, shares[1] @ y**2, depth**2]),
        (weights * unexplained * own[..., 0]).sum(axis=(0, 1)) / weights.sum(),
    )


def _fit(data: Array, phases: Array) -> tuple[Array, Array, Array]:
    """Return each tile's −log likelihood, its signal's covariance, and its data's precision."""
    correlation = np.exp(-0.5 * np.minimum(phases**2, 40))
    values, modes = np.linalg.eigh(correlation)
    powers = _power(_times(modes.mT, data)).mean(axis=3) + 1e-20
    expected = 1 + np.maximum(values, 0).mT * RATIOS  # (k, J, ratio)
    noises = powers @ (1 / expected) / data.shape[2]
    costs = np.log(noises) + np.log(expected).mean(axis=1, keepdims=True)
    best = costs.argmin(axis=2)[..., None]
    noise, ratio = np.take_along_axis(noises, best, axis=2), RATIOS[best]
    weights = 1 / (noise * (1 + ratio * np.maximum(values, 0)))
    precision = (modes * weights[:, :, None]) @ modes.mT
    return costs.min(axis=2), (noise * ratio)[..., None] * correlation, precision


def _times(matrices: Array, data: Array) -> Array:
    """Return real `matrices` times complex `data`, at half the cost of a complex product."""
    return (matrices @ data.view(np.float32)).view(np.complex64)


def _power(values: Array) -> Array:
    return values.real**2 + values.imag**2
