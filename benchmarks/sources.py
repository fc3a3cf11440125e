"""Accuracy, verdicts and time for 3D point sources and the 2D case, on simulated scenes.

    python benchmarks/sources.py [3d] [2d] [hopeless] [real] [--trials N]

Prints the Markdown tables of docs/point-sources.md. Times are CPU seconds. `real` needs the data
that POLYTOMO_REAL_DATA names.
"""

import argparse
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from scipy.linalg import orthogonal_procrustes
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from napari_polytomo.core.base.errors import PolytomoError
from napari_polytomo.core.fit_images import fit_images
from napari_polytomo.core.planar.metrics import compare_2d
from napari_polytomo.core.planar.reconstruct import reconstruct_2d
from napari_polytomo.core.planar.simulate import simulate_2d
from napari_polytomo.core.simulate.scenes import simulate

GROSS_VERTEX, GROSS_DEG = 0.05, 5.0
TILTS = np.linspace(-60, 60, 15)
BALLS = {"n_vertices": 7, "size": 128, "snr_db": 10, "radii": np.linspace(2.5, 6, 7)}
CASES_3D = {
    "K=4, J=3, 0 dB": {"n_vertices": 4, "n_views": 3, "snr_db": 0},
    "K=8, J=6, −14 dB": {"n_vertices": 8, "n_views": 6, "snr_db": -14},
    "K=50, J=10, −10 dB": {"n_vertices": 50, "n_views": 10, "snr_db": -10},
    "K=30, J=8, 10 dB, 64²": {"n_vertices": 30, "n_views": 8, "snr_db": 10, "size": 64},
    "7 balls on a film, J=6, 10 dB, 128²": BALLS,
    "The same in 15 tilts over ±60°": BALLS | {"tilts_deg": TILTS},
}
# Shape, K, J, SNR, method, and whether K and the kernel are given.
CASES_2D = [
    ("points", 6, 3, None, "moments", True),
    ("polygon", 6, 3, None, "moments", True),
    ("points", 6, 3, 20, "auto", False),
    ("points", 6, 8, 10, "auto", False),
    ("polygon", 4, 3, 30, "auto", True),
    ("polygon", 5, 8, 30, "auto", False),
    ("polygon", 5, 8, 20, "auto", True),
]
FILM = 0.1  # The mottle's standard deviation, over the brightest pixel.
COLUMNS = (
    "Median E_vertex | Worst E_vertex | Right | Reliable | Wrong but reliable | 95% cover | Time, s"
)


def trial_3d(options, seed):
    scene = simulate(shape="points", rng=seed, **options)
    stack = scene.stack
    if "radii" in options:
        film = gaussian_filter(np.random.default_rng(seed).normal(size=stack.shape), (0, 12, 12))
        stack = stack + FILM * stack.max() * film / film.std()
    result, truth = fit_images(stack, shape="points"), scene.truth
    used = np.delete(np.arange(len(scene.stack)), result.excluded_views)
    axes, true_axes = (each.rotations[used, :2].reshape(-1, 3) for each in (result, truth))
    turn = orthogonal_procrustes(true_axes, axes)[0]
    turned = truth.turned(turn.T)
    cosines = (turned.directions * result.directions).sum(axis=1)[used]
    degrees = np.degrees(np.arccos(cosines.clip(-1, 1))).mean()
    return *vertex_misses(result, turned.vertices), degrees, result.reliable


def trial_2d(shape, count, views, snr_db, method, given, seed):
    scene = simulate_2d(shape, n_vertices=count, n_views=views, snr_db=snr_db, rng=seed)
    known = {"n_vertices": count, "kernel": scene.truth.kernel} if given else {}
    result = reconstruct_2d(scene.sinogram, shape=shape, method=method, **known)
    axes, true_axes = (
        np.c_[np.cos(angles), np.sin(angles)]
        for angles in (np.radians(result.angles_deg), np.radians(scene.truth.angles_deg))
    )
    vertices = scene.truth.vertices @ orthogonal_procrustes(true_axes, axes)[0]
    error, covered = vertex_misses(result, vertices)
    degrees = compare_2d(result, scene.truth)[1]
    return error, [] if snr_db is None else covered, degrees, result.reliable


def vertex_misses(result, truth):
    """E_vertex, and whether each coordinate's 95% interval holds the roughly aligned truth."""
    if len(truth) != len(result.vertices):
        return np.inf, []
    truth = truth[linear_sum_assignment(cdist(result.vertices, truth))[1]]
    truth = truth @ orthogonal_procrustes(truth, result.vertices)[0]
    misses = result.vertices - truth
    error = np.mean(np.linalg.norm(misses, axis=1) / np.linalg.norm(truth, axis=1))
    return error, (abs(misses) < 1.96 * result.vertex_errors).ravel()


def print_row(name, trial, trials):
    rows, covered = [], []
    for seed in range(trials):
        began = time.process_time()
        try:
            error, inside, degrees, reliable = trial(seed)
        except PolytomoError:
            error, inside, degrees, reliable = np.inf, [], np.inf, False
        right = error <= GROSS_VERTEX and degrees <= GROSS_DEG
        rows.append((error, right, reliable, reliable and not right, time.process_time() - began))
        covered += list(inside) if reliable else []
    errors, *counts, seconds = np.array(rows).T
    cells = [
        name,
        *(f"{e:.1e}" if np.isfinite(e) else "failed" for e in (np.median(errors), errors.max())),
        *(f"{count.sum():.0f}/{trials}" for count in counts),
        f"{np.mean(covered):.0%}" if covered else "–",
        f"{np.median(seconds):.1f}",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


def timed(name, function, data, stage=None):
    began = time.process_time()
    result = function(data, shape="points")
    text = f"{len(result.vertices)} sources, reliable={result.reliable}"
    if stage is not None:
        planar = function is reconstruct_2d
        used = np.delete(np.arange(len(stage)), result.excluded_views)
        angles = result.angles_deg if planar else result.tilts_deg
        errors = result.angle_errors_deg if planar else result.tilt_errors_deg
        text += (
            f", {len(used)} of {len(stage)} views, {(angles - stage)[used].std():.2f}° rms from "
            f"the stage, standard error {np.median(errors):.2f}°, radii {result.radii.round(1)}"
        )
    print(f"{name}: {text}, {time.process_time() - began:.0f} s", flush=True)


def hopeless():
    """Each view shows another object."""
    views = [simulate(shape="points", n_vertices=40, snr_db=5, rng=n).stack[0] for n in range(12)]
    timed("12 unrelated views", fit_images, np.array(views))
    radii = np.linspace(4, 12, 6)
    rows = [simulate_2d("points", n_vertices=6, radii=radii, snr_db=20, rng=n) for n in range(40)]
    timed("40 unrelated rows", reconstruct_2d, np.array([row.sinogram[0] for row in rows]))


def real():
    gold, platinum = (
        Path(os.environ["POLYTOMO_REAL_DATA"], name) for name in ("gold-cluster", "pt-sinogram")
    )
    stage = np.loadtxt(gold / "angles.csv", delimiter=",", skiprows=1)[:, 1]
    timed("Gold cluster", fit_images, tifffile.imread(gold / "stack.tif"), stage)
    stage = np.loadtxt(platinum / "angles.txt")
    timed("Pt sinogram", reconstruct_2d, tifffile.imread(platinum / "sinogram.tif"), stage)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["3d", "2d"], metavar="3d|2d|hopeless|real")
    parser.add_argument("--trials", type=int, default=10)
    arguments = parser.parse_args()
    header = f"\n| Scene | {COLUMNS} |\n{'|---' * 8}|"
    if "3d" in arguments.parts:
        print(header)
        for name, options in CASES_3D.items():
            print_row(name, partial(trial_3d, options), arguments.trials)
    if "2d" in arguments.parts:
        print(header)
        for case in CASES_2D:
            shape, count, views, snr_db, method, given = case
            noise = f"noiseless, {method}" if snr_db is None else f"{snr_db} dB"
            name = f"{shape}, K={count}, J={views}, {noise}{'' if given else ', nothing given'}"
            print_row(name, partial(trial_2d, *case), arguments.trials)
    for part in (hopeless, real):
        if part.__name__ in arguments.parts:
            part()


if __name__ == "__main__":
    main()
