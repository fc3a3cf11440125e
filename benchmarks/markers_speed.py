"""CPU time of calibration from tracks, and detection beside trackpy on the same simulated views.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python benchmarks/markers_speed.py
"""

import time

import numpy as np
import trackpy
from scipy.spatial.distance import cdist

from napari_polytomo.core.calibrate import calibrate
from napari_polytomo.core.data.geometry import frame_centre
from napari_polytomo.core.markers.detect.detect import detect_markers
from napari_polytomo.core.prepare.radiographs import absorbance
from napari_polytomo.core.simulate.markers import simulate_marker_scan, simulate_marker_tracks

COUNTS = 5000
FOUND_WITHIN = 1.5  # px


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def solving():
    print("| Tracks | CPU, s | Mean angle error, ° |\n|---|---|---|")
    for n_views in (200, 2000):
        truth = simulate_marker_tracks(n_views=n_views, n_markers=10, size=512)
        result, seconds = timed(calibrate, truth.tracks)
        errors = result.angles_deg - truth.angles_deg
        print(
            f"| {n_views} views × 10 | {seconds:.2f} | {abs(errors - errors.mean()).mean():.3f} |"
        )


def locate(images, diameter, minmass):
    """trackpy, told the size and polarity and given the −log images."""
    options = {"minmass": minmass, "separation": diameter - 2, "characterize": False}
    found = [trackpy.locate(image, diameter, engine="numba", **options) for image in images]
    return [table[["x", "y"]].to_numpy(float) - frame_centre(images[0].shape) for table in found]


def misses(found, true):
    """Each true marker's distance from the nearest detection, and the count of false ones."""
    distances = [cdist(t, np.r_[f, [[1e6, 1e6]]]) for f, t in zip(found, true, strict=True)]
    false = sum(np.count_nonzero(d[:, :-1].min(axis=0) > FOUND_WITHIN) for d in distances)
    return np.concatenate([d.min(axis=1) for d in distances]), false


def detecting(size, n_views, diameter):
    scan = simulate_marker_scan(
        n_views=n_views, n_markers=10, size=size, diameter=diameter, counts=COUNTS
    )
    true = scan.truth.tracks.positions
    images = [np.maximum(absorbance(image / COUNTS), 0) for image in scan.stack.data]

    def loss(setting):  # trackpy gets the settings that do best against the truth.
        distances, false = misses(locate(images[::10], *setting), true[::10])
        return np.minimum(distances, FOUND_WITHIN).sum() + false

    widths = [diameter // 2 * 2 + extra for extra in (1, 3, 5)]
    best = min(((w, w**2 * mass) for w in widths for mass in (0.01, 0.02, 0.04, 0.08)), key=loss)
    detect_markers(scan.stack.data[:20])  # Both are timed once imported and compiled.
    ours, our_seconds = timed(detect_markers, scan.stack)
    theirs, their_seconds = timed(locate, images, *best)
    rows = {"polytomo": (ours.positions, our_seconds), "trackpy": (theirs, their_seconds)}
    for name, (found, seconds) in rows.items():
        distances, false = misses(found, true)
        hit = distances[distances < FOUND_WITHIN]
        print(
            f"| {n_views} × {size}², {diameter} px | {name} | {1000 * seconds / n_views:.1f} "
            f"| {len(hit) / len(distances):.1%} | {false} | {np.median(hit):.3f} "
            f"| {np.sqrt(np.mean(hit**2)):.3f} |"
        )


if __name__ == "__main__":
    trackpy.quiet()
    solving()
    print("\n| Views | Method | CPU a view, ms | Found | False | Median, px | rms, px |")
    print("|---" * 7 + "|")
    detecting(384, 200, 7)
    detecting(1024, 60, 14)
