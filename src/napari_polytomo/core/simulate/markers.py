"""Simulated scans of a block among small balls, as tracks or as radiographs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..base.errors import PolytomoError, require_choice
from ..base.progress import Progress, ProgressCallback
from ..data.calibration import BEAMS, POLARITIES, Calibration
from ..data.geometry import Geometry, frame_centre, tilt_rotations
from ..data.points import Tracks
from ..data.stack import MIN_VIEWS, Stack

# The specimen, in units of the frame's side: a block with a round void and a dense rod's end.
BLOCK = np.array([0.15, 0.28, 0.12])
INCLUSIONS = (((-0.06, 0.0, 0.02), 0.065, -1.0), ((0.08, 0.0, -0.04), 0.05, 0.6))
BLOCK_ATTENUATION = 2.0  # Across the whole frame.
BALL_ATTENUATION = 1.0  # Through a ball's middle.
BLUR = 0.7  # px
MIN_SIZE = 32


@dataclass(frozen=True, eq=False)
class MarkerScan:
    """Simulated radiographs, with their nominal angles, and the exact calibration."""

    stack: Stack
    truth: Calibration


def simulate_marker_tracks(
    *,
    beam: str = "cone",
    n_views: int = 60,
    n_markers: int = 8,
    size: int = 192,
    angles_deg: Array | None = None,
    angle_jitter_deg: float = 0.5,
    shift_jitter: float = 0.0,
    slip: float = 0.0,
    rise: float = 0.0,
    roll_deg: float | None = None,
    source_distance: float = 3.0,
    markers: Array | None = None,
    noise: float = 0.2,
    rng: int | np.random.Generator = 0,
) -> Calibration:
    """Return the true calibration of a random scan, whose `tracks` are what would be measured.

    Parameters
    ----------
    beam : "parallel" or "cone"
    n_views
        Spread over one turn, unless the nominal `angles_deg` are given.
    size
        The side of the frame, px. Markers outside it are unseen.
    angle_jitter_deg, shift_jitter, noise
        Standard deviations of the true angles about the nominal ones, of the stage's position
        (px) and of each measured coordinate (px).
    slip
        The share of each step that the stage loses, so that it falls behind its nominal angles.
    rise
        How far a helical scan moves the object along the axis from one view to the next, px.
    roll_deg
        The axis's angle from the image's y axis; by default a degree or so.
    source_distance
        From the axis, in units of `size`.
    markers : (K, 3) array, optional
        Positions in px, in place of `n_markers` random ones around the specimen.
    """
    require_choice("beam", beam, BEAMS)
    nominal = np.arange(n_views) * 360 / max(n_views, 1) if angles_deg is None else angles_deg
    nominal = np.asarray(nominal, float)
    n_views = len(nominal)
    if n_views < MIN_VIEWS or n_markers < 0 or size < MIN_SIZE or source_distance < 1:
        raise PolytomoError(
            f"Need {MIN_VIEWS} or more views, 0 or more markers, a size of {MIN_SIZE} or more and "
            f"a source distance of 1 or more; got {n_views}, {n_markers}, {size} and "
            f"{source_distance}."
        )
    rng = np.random.default_rng(rng)
    if markers is None:
        # Golden-angle steps and one height band each keep the markers from clumping.
        azimuth = 2.4 * np.arange(n_markers) + rng.uniform(0, 1.5, n_markers)
        height = (rng.permutation(n_markers) + rng.random(n_markers)) / max(n_markers, 1) - 0.5
        radius = rng.uniform(0.21, 0.36, n_markers)
        markers = size * np.c_[radius * np.cos(azimuth), 0.6 * height, radius * np.sin(azimuth)]
    markers = np.asarray(markers, float)
    angles = nominal - slip * (nominal - nominal.mean()) + rng.normal(0, angle_jitter_deg, n_views)
    roll, tilt = rng.uniform(-1.5, 1.5, 2)
    attitude = [tilt * (beam == "cone"), roll if roll_deg is None else roll_deg]
    source = size * np.r_[rng.uniform(-0.03, 0.03, 2), -source_distance]
    geometry = Geometry(
        Rotation.from_euler("xz", attitude, degrees=True).as_matrix() @ tilt_rotations(angles),
        size * rng.uniform(-0.02, 0.02, 2) + rng.normal(0, shift_jitter, (n_views, 2)),
        sources=np.tile(source, (n_views, 1)) if beam == "cone" else None,
    )
    if rise:
        geometry = geometry.moved(np.outer(np.arange(n_views) - (n_views - 1) / 2, [0, rise, 0]))
    positions = geometry.project(markers)
    positions += rng.normal(0, noise, positions.shape)
    positions[(abs(positions) > size / 2).any(axis=-1)] = np.nan
    tracks = Tracks(positions, (size, size))
    return Calibration(
        beam=beam,
        angles_deg=angles,
        angle_errors_deg=np.zeros(n_views),
        geometry=geometry,
        markers=markers,
        marker_errors=np.zeros_like(markers),
        tracks=tracks,
        used=tracks.seen,
        nominal_angles_deg=nominal,
        handedness_known=True,
    )


def simulate_marker_scan(
    *,
    diameter: float = 7.0,
    polarity: str = "dark",
    counts: float = 5000.0,
    rng: int | np.random.Generator = 0,
    progress: ProgressCallback | None = None,
    **scan: Any,
) -> MarkerScan:
    """Simulate uint16 radiographs with photon noise.

    Parameters
    ----------
    diameter
        Of the balls, px.
    polarity : "dark" or "bright"
        Dark follows Beer's law; bright grows linearly with thickness, as in dark-field STEM.
    counts
        Photons in a pixel of the open beam (dark), or through a ball (bright).
    rng
        A seed or a generator.
    progress
        Called with the fraction done and a message. Raise `Cancelled` from it to stop.
    **scan
        The geometry: beam, n_views, n_markers, size, angles_deg, angle_jitter_deg, shift_jitter,
        slip, rise, roll_deg, source_distance and markers.

    Returns
    -------
    MarkerScan
        With the ``stack`` and its nominal angles, and the exact calibration as ``truth``.

    Raises
    ------
    PolytomoError
        If the options describe no such scan.

    Examples
    --------
    >>> simulate_marker_scan(n_views=12, size=64).stack.data.shape
    (12, 64, 64)
    """
    require_choice("polarity", polarity, POLARITIES)
    if not (diameter > 0 and 0 < counts <= 60_000):
        raise PolytomoError(
            f"Need a positive diameter and counts up to 60,000; got {diameter} and {counts}."
        )
    rng = np.random.default_rng(rng)
    truth = simulate_marker_tracks(noise=0.0, rng=rng, **scan)
    assert truth.frame is not None
    centres = truth.geometry.project(truth.markers) + frame_centre(truth.frame)
    data = np.empty((len(centres), *truth.frame), np.uint16)
    for view, vectors in enumerate(truth.geometry.vectors()):
        Progress(progress)(view / len(data), "Simulating radiographs")
        origins, rays = _rays(vectors, truth.frame[0], truth.beam)
        depth = _specimen(origins, rays, truth.frame[0])
        for marker, centre in zip(truth.markers, centres[view], strict=True):
            near = tuple(
                slice(max(int(c - diameter - 1), 0), max(int(c + diameter + 2), 0))
                for c in centre[::-1]
            )
            chords = _ball_chords(origins[near], rays[near], marker, diameter / 2)
            depth[near] += BALL_ATTENUATION / diameter * chords
        signal = np.exp(-depth) if polarity == "dark" else 0.1 + depth
        data[view] = np.minimum(rng.poisson(counts * gaussian_filter(signal, BLUR)), 2**16 - 1)
    stack = Stack(data, truth.nominal_angles_deg, sources={"angles_deg": "the simulated stage"})
    return MarkerScan(stack, replace(truth, diameter=diameter, polarity=polarity))


def _rays(vectors: Array, size: int, beam: str) -> tuple[Array, Array]:
    """Return each pixel's (H, W, 3) position and unit ray."""
    source, centre, column_step, row_step = vectors
    grid = np.arange(size) - (size - 1) / 2
    pixels = centre + grid[None, :, None] * column_step + grid[:, None, None] * row_step
    rays = pixels - source if beam == "cone" else np.broadcast_to(source, pixels.shape)
    return pixels, rays / np.sqrt(_dot(rays, rays))[..., None]


def _specimen(origins: Array, rays: Array, size: int) -> Array:
    entry, leave = np.array(-np.inf), np.array(np.inf)
    for axis, half in enumerate(BLOCK * size):
        pace = 1 / np.where(rays[..., axis] == 0, 1e-12, rays[..., axis])
        middle, reach = -origins[..., axis] * pace, half * abs(pace)
        entry, leave = np.maximum(entry, middle - reach), np.minimum(leave, middle + reach)
    chords = np.maximum(leave - entry, 0)
    for centre, radius, density in INCLUSIONS:
        chords += density * _ball_chords(origins, rays, size * np.array(centre), size * radius)
    return BLOCK_ATTENUATION / size * chords


def _ball_chords(origins: Array, rays: Array, centre: Array, radius: float) -> Array:
    offsets = centre - origins
    miss_squared = _dot(offsets, offsets) - _dot(offsets, rays) ** 2
    return 2 * np.sqrt(np.maximum(radius**2 - miss_squared, 0))


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("...i,...i", first, second)
