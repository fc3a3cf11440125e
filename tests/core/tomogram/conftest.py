"""Exact projections of a few balls, and how far voxels are from them."""

from dataclasses import replace

import numpy as np
import pytest

from napari_polytomo.core.simulate.markers import simulate_marker_tracks

SIZE = 48
# Centre, radius and density. No reflection maps these onto themselves.
BALLS = [
    ((0, 0, 0), 18, 0.01),
    ((8, 2, 2), 5.5, 0.02),
    ((-4, -1, 9), 4, -0.01),
    ((-6, -2, -7), 3.5, 0.03),
    ((2, 11, -4), 3.5, 0.02),
]


class Phantom:
    size, balls = SIZE, BALLS

    def scan(self, beam, angles, change=None, balls=BALLS, **options):
        """Line integrals and the true calibration, whose geometry `change` may alter."""
        options = {"source_distance": 2, **options}
        truth = simulate_marker_tracks(beam=beam, size=SIZE, angles_deg=angles, noise=0, **options)
        geometry = truth.geometry if change is None else change(truth.geometry)
        first, centre, column, row = geometry.vectors().transpose(1, 0, 2)[:, :, None, None]
        grid = np.arange(SIZE) - (SIZE - 1) / 2
        pixels = centre + grid[:, None] * column + grid[:, None, None] * row
        rays = pixels - first if beam == "cone" else first
        rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
        integrals = 0
        for position, radius, density in balls:
            offsets = position - pixels
            misses = (offsets**2).sum(axis=-1) - (offsets * rays).sum(axis=-1) ** 2
            integrals += 2 * density * np.sqrt(np.maximum(radius**2 - misses, 0))
        return integrals, replace(truth, geometry=geometry, polarity="bright")

    def voxels(self, tomogram, balls=BALLS):
        """The true mean density in each voxel."""
        z, y, x = (
            start + tomogram.binning * (np.arange(2 * count) - 0.5) / 2
            for start, count in zip(tomogram.origin[::-1], tomogram.shape, strict=True)
        )
        fine = sum(
            density * ((x - a) ** 2 + (y[:, None] - b) ** 2 + (z[:, None, None] - c) ** 2 < r**2)
            for (a, b, c), r, density in balls
        )
        return fine.reshape(len(z) // 2, 2, len(y) // 2, 2, -1, 2).mean(axis=(1, 3, 5))

    def error(self, tomogram, voxels=None, balls=BALLS):
        """The rms difference from the truth, relative to the truth."""
        expected = self.voxels(tomogram, balls)
        voxels = np.asarray(tomogram) if voxels is None else voxels
        return np.linalg.norm(voxels - expected) / np.linalg.norm(expected)


@pytest.fixture(scope="session")
def phantom():
    return Phantom()
