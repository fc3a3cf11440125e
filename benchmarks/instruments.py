"""Series from other people's simulators, and a real rod, beside SIRT.

python benchmarks/instruments.py [FOLDER]

FOLDER holds `.npz` files with `images`, `stage_deg`, `truth_points`, `truth_rotations` and
`truth_shifts`, and for a cone beam `source_px`. By default it is `physics` in POLYTOMO_REAL_DATA.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
from particles import shape_error, sirt_error

from napari_polytomo import Reconstruction, Stack, read_stack, reconstruct, simulate_microscope
from napari_polytomo.core.data.axis import series_tilts
from napari_polytomo.core.data.geometry import Geometry

ROD_VOLUME = 405_766  # px³ above half the maximum of its authors' HAADF tomogram.


def timed(stack):
    start = time.process_time()
    result = reconstruct(stack)
    return result, f"{time.process_time() - start:.0f} s {[each.code for each in result.doubts]}"


def run(path):
    """Print one series' figures, and return its misses over their standard errors."""
    data = np.load(path)
    images, source = data["images"], float(data.get("source_px", 0)) or None
    views = Geometry.in_cone(data["truth_rotations"], data["truth_shifts"], 1 / (source or np.inf))
    tilts = series_tilts(views.rotations)
    truth = Reconstruction(
        shape="polyhedron",
        method="simulation",
        vertices=data["truth_points"],
        **vars(views),
        frame=images.shape[1:],
        tilts_deg=tilts,
    )
    result, outcome = timed(Stack(images, data["stage_deg"], source_distance=source))
    used, miss = result.used_views, result.volume - truth.volume
    gaps = np.full(1, np.inf) if result.tilts_deg is None else (result.tilts_deg - tilts)[used]
    print(
        f"{path.stem}: shape {shape_error(result, truth, used[len(used) // 2]):.3f}, SIRT "
        f"{sirt_error(images, truth):.3f}, volume {miss / truth.volume:+.1%} ± "
        f"{result.volume_error / truth.volume:.1%}, tilts {gaps.std():.2f}°, "
        f"{len(result.facets)} facets, {outcome}",
        flush=True,
    )
    return [miss / result.volume_error], (gaps - gaps.mean()) / result.direction_errors_deg[used]


def main(folder=None):
    reconstruct(simulate_microscope(size=48, radius=15).stack)  # Compiles.
    if folder is None:
        real = Path(os.environ["POLYTOMO_REAL_DATA"])
        folder, (rod, outcome) = real / "physics", timed(read_stack(real / "edx-nanorod/stack.tif"))
        print(f"Real rod: volume {rod.volume / ROD_VOLUME - 1:+.1%}, {outcome}")
    rows = [run(path) for path in sorted(Path(folder).glob("*.npz"))]
    for name, sigmas in zip(("volume", "tilts"), zip(*rows, strict=True), strict=True):
        covered = abs(np.concatenate(sigmas)) < 1.96
        print(f"95% intervals for {name} cover {covered.sum()} of {len(covered)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
