"""Scans of a specimen without markers, for tests and benchmarks: balls, projected exactly."""

import numpy as np
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..data.geometry import Geometry, tilt_rotations
from ..data.stack import Stack

HALF_SIDES = {"grain": (0.24, 0.28, 0.2), "pillar": (0.24, 0.7, 0.2), "section": (1.6, 0.7, 0.08)}
BALLS = {"grain": 60, "pillar": 140, "section": 450}


def simulate_specimen(
    kind: str,
    angles_deg: Array,
    *,
    size: int = 64,
    axis_deg: float = 0.0,
    offset: float = 0.0,
    jitter: float = 0.0,
    stage_error_deg: float = 0.0,
    source_distance: float | None = None,
    polarity: str = "bright",
    counts: float = 2000,
    rng: int = 0,
) -> tuple[Stack, Geometry, Array]:
    """Return a stack with the stage's angles, its true geometry, and the true angles.

    A "grain" lies within the frame, a "pillar" leaves it along the axis, and a "section" on all
    sides. The axis passes `offset` px from the centre, and each view is displaced by `jitter` px.
    """
    random, count = np.random.default_rng(rng), len(angles_deg)
    centres = random.uniform(-1, 1, (BALLS[kind], 3)) * HALF_SIDES[kind] * size
    radii = random.uniform(0.025, 0.07, len(centres)) * size
    true_deg = angles_deg + random.normal(0, stage_error_deg, count)
    rolled = Rotation.from_euler("z", axis_deg, degrees=True).as_matrix()
    shifts = offset * rolled[:2, 0] + random.normal(0, jitter, (count, 2))
    sources = None if source_distance is None else np.tile([0, 0, -source_distance], (count, 1))
    geometry = Geometry(rolled @ tilt_rotations(true_deg), shifts, None, sources)
    scales = 1 / (1 + geometry.rotations[:, 2] @ centres.T / (source_distance or np.inf))
    images, grid = np.zeros((count, size, size), np.float32), np.arange(size) - (size - 1) / 2
    for image, places, zooms in zip(images, geometry.project(centres), scales, strict=True):
        for (x, y), radius, zoom in zip(places, radii * zooms, zooms, strict=True):
            columns, rows = (slice(*grid.searchsorted([c - radius, c + radius])) for c in (x, y))
            inside = 1 - ((grid[columns] - x) ** 2 + (grid[rows, None] - y) ** 2) / radius**2
            image[rows, columns] += radius / zoom * np.maximum(inside, 0) ** 1.5  # Soft-edged.
    images /= images.max()
    noisy = random.poisson(counts * (np.exp(-images) if polarity == "dark" else images + 0.02))
    stack = Stack(noisy.astype(np.float32), np.array(angles_deg), source_distance=source_distance)
    return stack, geometry, true_deg


def misalignment(truth: Geometry, found: Geometry, size: int, depth: float = 0.1) -> float:
    """Return the rms px by which places in a specimen miss their best fit under `found`."""
    places = np.random.default_rng(0).uniform(-1, 1, (30, 3)) * size * [0.25, 0.25, depth]
    return track_error(truth.project(places), found)


def track_error(tracks: Array, geometry: Geometry) -> float:
    """Return the rms px by which (J, K, 2) tracks, NaN where unseen, miss their best 3D points."""
    matrices, misses = geometry.matrices(), []
    for track in tracks.transpose(1, 0, 2):
        seen = np.isfinite(track[:, 0])
        rows = (matrices[:, :2] - track[..., None] * matrices[:, 2:])[seen].reshape(-1, 4)
        point = np.linalg.lstsq(rows[:, :3], -rows[:, 3])[0]
        misses.append((geometry.project(point[None])[:, 0] - track)[seen])
    return float(np.sqrt((np.concatenate(misses) ** 2).sum(axis=1).mean()))
