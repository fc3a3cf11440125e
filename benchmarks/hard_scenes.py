"""Random hard scenes, traced by `rays.py`: how many are right, and whether any misleads.

python benchmarks/hard_scenes.py [COUNT [FIRST_SEED]]
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import numpy as np
from particles import shape_error
from rays import record
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from napari_polytomo import PolytomoError, Stack, reconstruct
from napari_polytomo.core.simulate.solids import make_solid

SOLIDS = ("cube", "octahedron", "truncated octahedron", "triangular plate", "random", "rod")
RIGHT, WRONG, WRONG_TILTS_DEG = 0.06, 0.1, 6.0  # The first two are of `shape_error`.
TROUBLES = {
    "opaque": lambda rng: {"attenuation": np.exp(rng.uniform(1.5, 6)), "dark_field": False},
    "noisy": lambda rng: {"counts": rng.uniform(5, 40), "dark_field": True},
    "drifting": lambda rng: {"drift": rng.uniform(0.005, 0.025)},
    "cut": lambda rng: {"shift": rng.uniform(10, 18)},
    "hardened": lambda rng: {"spectrum": (0.4, 1, rng.uniform(2, 8))},
    "in a cone": lambda rng: {"source": rng.uniform(130, 500)},
    "fringed": lambda rng: {"phase": rng.uniform(1, 6), "attenuation": 0.2, "dark_field": False},
    "diffracting": lambda rng: {"patches": rng.uniform(0.1, 0.3)},
    "with views dropped": lambda rng: {},
}


def make_scene(seed):
    rng = np.random.default_rng(seed)
    solid = SOLIDS[seed % len(SOLIDS)]
    if solid == "rod":  # Along the tilt axis, where its views differ least.
        around = np.linspace(0, 2 * np.pi, rng.integers(5, 9), endpoint=False)
        ring = rng.uniform(0.3, 0.45) * np.c_[np.cos(around), 0 * around, np.sin(around)]
        tip = np.eye(3)[1]
        vertices = np.r_[ring + 0.75 * tip, ring - 0.75 * tip, [tip, -tip]]
        turn = Rotation.from_rotvec(rng.normal(0, [0.05, 2, 0.05]) * [1, 0.3, 1])
    else:
        vertices, turn = make_solid(solid, int(rng.integers(8, 15)), rng), Rotation.random(rng=rng)
    vertices = turn.apply(27 * vertices * rng.uniform(0.9, 1.05, 3))
    span, count = np.exp(rng.uniform(np.log(60), np.log(360))), rng.integers(9, 17)
    stage = span * (np.arange(count) / count - 0.5)
    troubles = rng.choice(list(TROUBLES), 2, replace=False)
    options = {"dark_field": rng.random() < 0.5, "attenuation": rng.uniform(0.3, 1.5)}
    for trouble in troubles:
        options |= TROUBLES[trouble](rng)
    if "with views dropped" in troubles:
        stage = np.delete(stage, rng.choice(count, count // 3, replace=False))
    tilts = stage + rng.normal(0, 0.4, len(stage))
    images, rotations, shifts = record(vertices, tilts, rng, roll=rng.uniform(-20, 20), **options)
    staged = rng.random() < 0.75
    name = f"{solid} over {span:.0f}°, {' and '.join(troubles)}{', no angles' * (not staged)}"
    truth = SimpleNamespace(surface=(vertices,), rotations=rotations, shifts=shifts)
    return name, Stack(images, stage if staged else None), truth, tilts


def run(seed):
    name, stack, truth, tilts = make_scene(seed)
    row, start = {"shape": np.inf, "reliable": False, "tilts": [], "miss": 0}, time.process_time()
    try:
        result = reconstruct(stack)
    except PolytomoError:
        print(f"{seed} {name}: refused", flush=True)
        return row | {"seconds": time.process_time() - start}
    row |= {"seconds": time.process_time() - start, "reliable": result.reliable}
    used = result.used_views
    row["shape"] = shape_error(result, truth, used[len(used) // 2])
    row["volume"] = (result.volume - ConvexHull(truth.surface[0]).volume) / result.volume_error
    if result.tilts_deg is not None:
        misses = min((result.tilts_deg[used] - s * tilts[used] for s in (1, -1)), key=np.std)
        row["miss"] = misses.std()
        row["tilts"] = (misses - misses.mean()) / result.tilt_errors_deg[used]
    print(
        f"{seed} {name}: shape {row['shape']:.3f}, volume {row['volume']:+.1f} errors, tilts "
        f"{row['miss']:.1f}°, {row['seconds']:.0f} s {[each.code for each in result.doubts]}",
        flush=True,
    )
    return row


def main(count=300, first=13_000):
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(run, range(first, first + count)))
    trusted = [row for row in rows if row["reliable"]]
    wrong = sum(row["shape"] > WRONG or row["miss"] > WRONG_TILTS_DEG for row in trusted)
    print(f"{len(trusted)} of {count} reliable, {wrong} wrongly")
    for label, some in (("all", rows), ("the reliable", trusted)):
        print(f"Within {RIGHT:.0%}: {sum(row['shape'] <= RIGHT for row in some)} of {label}")
    for key in ("volume", "tilts"):
        sigmas = np.hstack([row[key] for row in trusted])
        print(f"95% intervals for {key} cover {np.mean(abs(sigmas) < 1.96):.1%}")
    median, most = np.quantile([row["seconds"] for row in rows], [0.5, 0.95])
    print(f"CPU time: median {median:.1f} s, and 95% within {most:.0f} s")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
