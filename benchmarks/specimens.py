"""Alignment without markers: accuracy, time and memory.

    python benchmarks/specimens.py simulated      accuracy on five scenes of each kind
    python benchmarks/specimens.py speed          61 × 512², and growth with the views
    python benchmarks/specimens.py large          1,000 × 2048², made as they are read
    python benchmarks/specimens.py real FOLDER    public series; docs/specimens.md names them
    python benchmarks/specimens.py etspy FOLDER PYTHON

The last needs the Python of another environment, in which etspy is installed.
"""

import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.transform import iradon_sart, radon

from napari_polytomo import Stack, align, calibrate, read_stack
from napari_polytomo.core.simulate.specimens import misalignment, simulate_specimen, track_error

TILTS, HALF, TURN = np.linspace(-60, 60, 61), np.arange(0, 180, 3.0), np.arange(0, 360, 6.0)
SHAKY = {"jitter": 4, "stage_error_deg": 0.5, "axis_deg": 11}
ETSPY = """
import sys, time, numpy as np
from etspy.base import TomoStack
given = np.load(sys.argv[1])
start = time.process_time()
stack = TomoStack(given["views"], given["angles"][:, None])
stack = stack.stack_register(sys.argv[2], show_progressbar=False).tilt_align("CoM")
np.savez(sys.argv[3], views=stack.data.swapaxes(1, 2), seconds=time.process_time() - start)
"""


def timed(stack, **options):
    start = time.process_time()
    return calibrate(stack, **{"using": "images", **options}), time.process_time() - start


def simulated():
    for name, kind, angles, options, use in [
        ("grain, ±60°", "grain", TILTS, {}, "refine"),
        ("section, ±60°", "section", TILTS, {"polarity": "dark"}, "refine"),
        ("pillar, half a turn", "pillar", HALF, {"polarity": "dark"}, "refine"),
        ("cone beam, a turn", "grain", TURN, {"source_distance": 400}, "refine"),
        ("a turn, no angles", "grain", TURN, {}, "ignore"),
        ("section, no angles", "section", TILTS, {"polarity": "dark"}, "ignore"),
    ]:
        rows = []
        for seed in range(100, 105):
            scene = simulate_specimen(
                kind, angles, size=128, counts=300, rng=seed, **SHAKY, **options
            )
            stack, truth, true_deg = scene
            result, seconds = timed(stack, angles=use)
            used = result.used_views
            miss = (result.angles_deg - true_deg)[used].std()
            error = np.sqrt(np.mean(result.angle_errors_deg[used] ** 2))
            places = misalignment(truth.select(used), result.geometry.select(used), 128)
            rows.append([places, miss, error, seconds, result.reliable])
        print(
            "{}: {:.2f} px, {:.2f}° with errors of {:.2f}°, {:.1f} s;".format(
                name, *np.median(rows, 0)
            ),
            f"worst {np.max(rows, 0)[0]:.2f} px, {np.sum(rows, 0)[4]:.0f} reliable",
            flush=True,
        )


def speed():
    timed(simulate_specimen("section", TILTS[::4])[0])  # Compiles.
    cases = [(kind, TILTS, 512) for kind in ("grain", "section")]
    cases += [("pillar", np.arange(n) * 180 / n, 256) for n in (125, 250, 500, 1000)]
    for kind, angles, size in cases:
        stack, truth, _ = simulate_specimen(kind, angles, size=size, counts=100, **SHAKY)
        result, seconds = timed(stack, using="auto")
        miss = misalignment(truth, result.geometry, size)
        print(f"{kind}, {len(angles)} × {size}²: {seconds:.1f} s, {miss:.2f} px", flush=True)


class Enlarged:
    """A stack's views, enlarged and displaced by whole pixels as they are read."""

    def __init__(self, views, factor, moves):
        self.views, self.moves, same = views, moves, np.eye(len(views[0]), dtype=np.float32)
        self.weights = ndimage.zoom(same, (factor, 1), order=1, grid_mode=True, mode="nearest")
        self.shape = len(views), *(factor * np.array(views.shape[1:])).tolist()
        self.dtype, self.ndim = np.dtype(np.float32), 3
        self.noise = np.random.default_rng(0).normal(0, 30, self.shape[1:]).astype(np.float32)

    def __getitem__(self, view):
        places = np.arange(self.shape[1])
        across, down = (
            self.weights[(places - move).clip(0, places[-1])] for move in self.moves[view]
        )
        return down @ self.views[view] @ across.T + np.roll(self.noise, 7919 * view)


def large():
    angles = np.arange(1000) * 0.18
    small, truth, _ = simulate_specimen("pillar", angles, size=128, counts=2000, axis_deg=1)
    moves = np.random.default_rng(0).integers(-20, 21, (len(angles), 2))
    views, start = Enlarged(small.data, 16, moves), time.process_time()
    for view in range(10):
        views[view]
    making = (time.process_time() - start) * len(angles) / 10
    result, seconds = timed(Stack(views, angles), using="auto")
    miss = misalignment(replace(truth, shifts=moves * 1.0), result.geometry, 2048)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{seconds - making:.0f} s, {memory:.2f} GB, {miss:.2f} px, doubts: {result.doubts}")


def displaced(stack, margin, seed):
    """Return a crop of each view at a random place, and how far that moved the specimen."""
    moves = np.random.default_rng(seed).integers(-margin, margin + 1, (len(stack.data), 2))
    height, width = np.array(stack.frame) - 2 * margin
    crops = zip(np.asarray(stack.data), margin - moves, strict=True)
    return replace(
        stack, data=np.array([v[y : y + height, x : x + width] for v, (x, y) in crops])
    ), moves


def real(folder):
    stack = read_stack(Path(folder, "cryo-beads", "stack.tif"))
    beads = calibrate(stack, using="markers")
    tracks = np.where(beads.used[..., None], beads.tracks.positions, np.nan)
    tracks = tracks[:, beads.used.sum(axis=0) > 2]
    print(f"cryo-beads: under their own calibration {track_error(tracks, beads.geometry):.2f} px")
    for seed in range(3):
        moved, moves = displaced(stack, 20, seed)
        result, seconds = timed(moved)
        miss = track_error(tracks + moves[:, None], result.geometry)
        print(f"  displaced: {miss:.2f} px, {seconds:.1f} s, reliable={result.reliable}")
    for name in ("needle-no-markers/HAADF.mrc", "porous-gold/stack.tif", "dust-section/stack.tif"):
        stack = read_stack(Path(folder, name))
        moved, moves = displaced(stack, min(stack.frame) // 30, 0)
        (result, seconds), (again, _), (blind, _) = (
            timed(stack),
            timed(moved),
            timed(stack, angles="ignore"),
        )
        expected = replace(result.geometry, shifts=result.geometry.shifts + moves)
        gap = misalignment(expected, again.geometry, min(stack.frame))
        print(
            f"{name}: repeats to {gap:.2f} px, "
            f"{seconds:.1f} s, reliable={result.reliable}; without the stage, a span of "
            f"{np.ptp(blind.angles_deg):.1f}° for its {np.ptp(stack.angles_deg):.1f}°",
            flush=True,
        )


def held_out_error(views, angles_deg):
    """Return how badly SART on the even views predicts the odd ones, over their rms."""
    rows, columns = (slice(side // 5, side - side // 5) for side in views.shape[1:])
    views = ndimage.gaussian_filter(np.asarray(views, float)[:, rows, columns], (0, 1, 1))[:, ::8]
    misses = []
    for sinogram in (views - np.percentile(views, 5)).transpose(1, 2, 0):
        image = None
        for _ in range(6):
            image = iradon_sart(sinogram[:, ::2], angles_deg[::2], image, relaxation=0.6)
        side = np.arange(len(image)) - len(image) // 2
        image *= np.hypot(side, side[:, None]) < len(image) // 2
        misses.append(radon(image, angles_deg[1::2]) - sinogram[:, 1::2])
    return np.sqrt(np.mean(np.square(misses))) / views.std()


def etspy(folder, python):
    needle = read_stack(Path(folder, "needle-no-markers", "HAADF.mrc"))
    options = {**SHAKY, "axis_deg": 93, "stage_error_deg": 0}  # etspy wants the axis level.
    grain = simulate_specimen("grain", TILTS, size=192, **options)[0]
    grain = replace(grain, data=np.pad(grain.data, [(0, 0), (32, 32), (32, 32)], "edge"))
    for name, stack in (("needle", needle), ("simulated grain", grain)):
        result, seconds = timed(stack)
        error = held_out_error(align(stack, result).data, result.angles_deg)
        print(f"{name}: this plugin {error:.4f} in {seconds:.1f} s", flush=True)
        views = np.asarray(stack.data, np.float32)
        with tempfile.TemporaryDirectory() as temporary:
            given, made = Path(temporary, "given.npz"), Path(temporary, "made.npz")
            np.savez(given, views=views - views.min(), angles=stack.angles_deg)
            for method in ("PC", "StackReg", "COM", "COM-CL"):
                subprocess.run([python, "-c", ETSPY, given, method, made], check=True)
                with np.load(made) as peer:
                    error = held_out_error(peer["views"], stack.angles_deg)
                    print(f"  etspy {method}: {error:.4f} in {peer['seconds']:.1f} s", flush=True)


if __name__ == "__main__":
    commands = {each.__name__: each for each in (simulated, speed, large, real, etspy)}
    commands[sys.argv[1]](*sys.argv[2:])
