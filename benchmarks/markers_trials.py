"""How often calibration is right, and whether its verdict and standard errors are honest.

    python benchmarks/markers_trials.py [tracks|detections|images] [--runs N] [--only TEXT]

Every scan is simulated. A result is wrong if its angles are off by more than 1° rms, leaving
aside the views that it names as excluded or weak.
"""

import argparse
import time
from dataclasses import replace

import numpy as np

from napari_polytomo.core.base.errors import PolytomoError
from napari_polytomo.core.calibrate import calibrate
from napari_polytomo.core.data.points import Detections
from napari_polytomo.core.markers.bundle.judge import WEAK_VIEW_DEG
from napari_polytomo.core.simulate.markers import simulate_marker_scan, simulate_marker_tracks

WRONG_DEG = 1.0
SIZE = 512
TILTS = {"beam": "parallel", "angles_deg": np.arange(-60, 61, 3.0), "shift_jitter": 15}
HELD = {"angle_jitter_deg": 0.02}
AROUND = np.arange(16) * np.pi / 4
RINGS = np.c_[120 * np.cos(AROUND), np.repeat([-100, 100], 8), 120 * np.sin(AROUND)]
COLUMN = np.c_[np.full(8, 150), np.linspace(-170, 170, 8), np.zeros(8)]


def helix(rng, turns=3, count=24, pitch=300):
    """A rod three frames long, carried through the beam."""
    n_views = 40 * turns
    markers = slab(rng, count, 0.6, 0.6)
    markers[:, 1] = np.linspace(-0.5, 0.5, count) * (turns * pitch + 0.6 * SIZE)
    angles = np.arange(n_views) * 9.0
    return {"angles_deg": angles, "markers": markers, "rise": pitch / 40}


def slab(rng, count=20, thickness=0.1, width=0.7):
    return rng.uniform(-0.5, 0.5, (count, 3)) * [width, 0.7, thickness] * SIZE


def tracks(rng, *, missing=0.0, outliers=0.0, swaps=0.0, lifetime=1.0, jolts=0, **scan):
    """The truth, with its tracks spoilt in the given ways."""
    scan = {"size": SIZE, "noise": 0.3, "roll_deg": rng.uniform(-180, 180), **scan}
    truth = simulate_marker_tracks(rng=rng, **scan)
    positions = truth.tracks.positions.copy()
    n_views, n_markers = shape = positions.shape[:2]
    wild = rng.random(shape) < outliers
    positions[wild] += rng.normal(size=(wild.sum(), 2)) * rng.choice([5, 80], (wild.sum(), 1))
    for view in np.flatnonzero(rng.random(n_views) < swaps):
        pair = rng.choice(n_markers, 2, replace=False)
        positions[view, pair] = positions[view, pair[::-1]]
    positions[rng.choice(n_views, jolts)] += rng.normal(0, 4, (jolts, 1, 2))
    age = (np.arange(n_views)[:, None] / n_views - np.arange(n_markers) / n_markers) % 1
    positions[(rng.random(shape) < missing) | (age > lifetime)] = np.nan
    return replace(truth.tracks, positions=positions), truth


def detections(rng, *, false=0, dirt=0, **scan):
    """The same without identities, among false spots and dirt on the detector."""
    found, truth = tracks(rng, **scan)
    still = rng.uniform(-0.4, 0.4, (dirt, 2)) * SIZE
    views = [
        rng.permutation(np.r_[view[seen], rng.uniform(-0.4, 0.4, (false, 2)) * SIZE, still])
        for view, seen in zip(found.positions, found.seen, strict=True)
    ]
    return Detections(tuple(views), found.frame, diameter=8.0), truth


def images(rng, *, spoil=lambda data, rng: data, **scan):
    made = simulate_marker_scan(rng=rng, **{"n_views": 36, "roll_deg": rng.uniform(0, 180), **scan})
    return spoil(made.stack.data, rng), made.truth


def hot_pixels(data, rng):
    defects = rng.random(data.shape[1:])
    return np.where(defects < 0.002, 65535, np.where(defects > 0.998, 0, data))


def few(rng, count):
    return {"angles_deg": np.linspace(0, 150, count) + rng.uniform(-10, 10, count)}


def arc(degrees):
    return {**TILTS, "angles_deg": np.linspace(0, degrees, 31)}


CASES = {
    tracks: {
        "cone, one turn": lambda rng: {},
        "parallel, one turn": lambda rng: {"beam": "parallel"},
        "strong cone": lambda rng: {"source_distance": 1},
        "weak cone": lambda rng: {"source_distance": 100},
        "cone, jittering stage": lambda rng: {"shift_jitter": 2},
        "cone, three jolts": lambda rng: {"jolts": 3},
        "tilt series, thin slab": lambda rng: {**TILTS, "markers": slab(rng)},
        "shuffled views": lambda rng: {"angles_deg": rng.uniform(0, 360, 30)},
        "4 markers": lambda rng: {**TILTS, "n_markers": 4},
        "3 views": lambda rng: {**few(rng, 3), "beam": "parallel", "n_markers": 12},
        "5 views, cone": lambda rng: few(rng, 5),
        "half missing": lambda rng: {"missing": 0.5, "n_markers": 12},
        "short tracks": lambda rng: {"lifetime": 0.25, "n_markers": 30, "shift_jitter": 5},
        "15% outliers": lambda rng: {"outliers": 0.15, "n_markers": 10},
        "outliers, swaps, gaps, shuffled": lambda rng: {
            "angles_deg": rng.uniform(0, 200, 40),
            "shift_jitter": 5,
            "outliers": 0.05,
            "swaps": 0.3,
            "missing": 0.2,
            "n_markers": 12,
        },
        "helix, one turn": lambda rng: {"rise": 2},
        "helix, three turns": helix,
        "one column, stage's angles": lambda rng: {**HELD, "markers": COLUMN},
        "arc of 60°": lambda rng: arc(60),
        "arc of 30°": lambda rng: arc(30),
        "arc of 10°": lambda rng: arc(10),
        "coplanar": lambda rng: {**TILTS, "markers": slab(rng, 8, 0.002)},
        "coplanar, cone": lambda rng: {"markers": slab(rng, 8, 0)},
        "collinear": lambda rng: {"markers": slab(rng, 8, 0.002, 0.002) + np.array([60, 0, 0])},
    },
    detections: {
        "steps of 6°": lambda rng: {},
        "steps of 20°": lambda rng: {"n_views": 18},
        "steps of 20°, jitter, gaps, false": lambda rng: {
            "n_views": 18,
            "n_markers": 10,
            "shift_jitter": 10,
            "missing": 0.1,
            "false": 3,
        },
        "steps of 20°, strong cone": lambda rng: {"n_views": 18, "source_distance": 1.2},
        "steps of 0.5°": lambda rng: {"angles_deg": np.arange(0, 180, 0.5), "false": 1},
        "4 markers": lambda rng: {"n_markers": 4},
        "more false than true": lambda rng: {"false": 12, "missing": 0.1},
        "dirt": lambda rng: {"dirt": 12},
        "30% missing": lambda rng: {"missing": 0.3, "n_markers": 10},
        "leaving the frame": lambda rng: {"markers": slab(rng, 20, 1.5, 1.5)},
        "tilt series, 80 beads": lambda rng: {
            **TILTS,
            "markers": slab(rng, 80, width=1.4),
            "missing": 0.1,
            "false": 10,
        },
        "shuffled views": lambda rng: {"angles_deg": rng.uniform(0, 360, 50)},
        "two rings of eight": lambda rng: {"markers": RINGS, "n_views": 30},
        "helix, three turns": helix,
        "one column, stage's angles": lambda rng: {**HELD, "markers": COLUMN},
        "only false": lambda rng: {"missing": 1, "false": 10, "n_views": 20},
    },
    images: {
        "dark": lambda rng: {},
        "bright": lambda rng: {"polarity": "bright"},
        "tilt series": lambda rng: {**TILTS, "shift_jitter": 5},
        "4 px wide": lambda rng: {"diameter": 4},
        "20 px wide": lambda rng: {"diameter": 20, "size": 320},
        "50 counts": lambda rng: {"counts": 50},
        "30 markers": lambda rng: {"n_markers": 30},
        "hot and dead pixels": lambda rng: {"spoil": hot_pixels},
        "saturated background": lambda rng: {"spoil": lambda data, rng: np.minimum(data, 3500)},
        "no markers": lambda rng: {"n_markers": 0},
    },
}


def angle_errors(result, truth):
    """Errors and standard errors of the views that the result stands by, in degrees."""
    sound = result.angle_errors_deg <= WEAK_VIEW_DEG
    if not result.reliable:
        sound[:] = True
    found, true = np.radians(result.angles_deg[sound]), np.radians(truth.angles_deg[sound])
    turns = max((np.exp(1j * (s * found - true)) for s in (1, -1)), key=lambda t: abs(t.sum()))
    return np.degrees(np.angle(turns / turns.sum())), result.angle_errors_deg[sound]


def run(make, name, seeds):
    """One row of the table."""
    rms, reliable, covered, start = [], [], [], time.process_time()
    for seed in seeds:
        rng = np.random.default_rng(seed)
        source, truth = make(rng, **CASES[make][name](rng))
        try:
            nominal = truth.nominal_angles_deg if "stage's angles" in name else None
            result = calibrate(source, using="markers", nominal_angles_deg=nominal)
        except PolytomoError:
            continue
        errors, standard_errors = angle_errors(result, truth)
        rms.append(np.sqrt(np.mean(errors**2)))
        reliable.append(result.reliable)
        if result.reliable:
            covered.extend(abs(errors) < 1.96 * standard_errors)
    wrong, trusted = np.array(rms) > WRONG_DEG, np.array(reliable, bool)
    return (
        f"| {name} | {(trusted & ~wrong).sum()} | {(~trusted).sum()} | {len(seeds) - len(rms)} "
        f"| {(trusted & wrong).sum()} | {f'{np.median(rms):.3f}' if rms else '–'} "
        f"| {f'{np.mean(covered):.0%}' if covered else '–'} "
        f"| {(time.process_time() - start) / len(seeds):.1f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("inputs", nargs="?", choices=[make.__name__ for make in CASES])
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    options = parser.parse_args()
    for make, cases in CASES.items():
        if options.inputs in (None, make.__name__):
            print(
                f"\n| From {make.__name__} | Right | Doubted | Refused | Wrong but reliable ",
                end="",
            )
            print("| Median rms, ° | In 95% interval | CPU, s |\n" + "|---" * 8 + "|")
            for name in (name for name in cases if options.only in name):
                print(run(make, name, range(options.seed, options.seed + options.runs)), flush=True)


if __name__ == "__main__":
    main()
