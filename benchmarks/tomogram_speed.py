"""Time and error of a simulated cone-beam scan's tomogram, beside RTK's.

    python benchmarks/tomogram_speed.py [--rtk PYTHON] [--views 200] [--size 256]

PYTHON is an interpreter that has itk-rtk. Both programs get the true geometry. Ours starts from
the counts, and RTK is given their line integrals. The error is taken where every view sees.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from napari_polytomo import reconstruct_slice, reconstruct_volume, simulate_marker_scan
from napari_polytomo.core.simulate import markers as specimen

COUNTS = 5000
SEEN = 0.4  # Of the frame: the radius and half the height of the cylinder that is compared.


def true_voxels(tomogram, truth):
    """The specimen's attenuation, with each surface softened over the width of a voxel."""
    size = truth.frame[0]
    z, y, x = np.ix_(*(np.arange(count, dtype="f4") for count in tomogram.shape))
    x, y, z = (axis + np.float32(at) for axis, at in zip((x, y, z), tomogram.origin, strict=True))

    def inside(distance):
        return np.clip(0.5 - distance, 0, 1)

    def ball(centre, radius):
        a, b, c = map(float, centre)
        return inside(np.sqrt((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) - radius)

    width, height, depth = (size * specimen.BLOCK).tolist()
    voxels = inside(abs(x) - width) * inside(abs(y) - height) * inside(abs(z) - depth)
    for centre, radius, density in specimen.INCLUSIONS:
        voxels += density * ball(size * np.array(centre), size * radius)
    voxels *= specimen.BLOCK_ATTENUATION / size
    for marker in truth.markers:
        voxels += specimen.BALL_ATTENUATION / truth.diameter * ball(marker, truth.diameter / 2)
    return voxels, (np.hypot(x, z) < SEEN * size) & (abs(y) < SEEN * size)


def by_rtk(python, scan, tomogram):
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "scan.npz"), Path(folder, "result.npz")
        np.savez(
            given,
            integrals=-np.log(np.maximum(scan.stack.data, 1) / COUNTS).astype(np.float32),
            vectors=scan.truth.geometry.vectors(),
            origin=tomogram.origin,
            shape=tomogram.shape,
        )
        script = Path(__file__).with_name("tomogram_rtk.py")
        subprocess.run([python, script, given, found], check=True)
        with np.load(found) as result:
            return result["voxels"], result["seconds"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rtk", metavar="PYTHON")
    parser.add_argument("--views", type=int, default=200)
    parser.add_argument("--size", type=int, default=256)
    options = parser.parse_args()
    scan = simulate_marker_scan(n_views=options.views, size=options.size, counts=COUNTS)
    reconstruct_slice(scan.stack, scan.truth, binning=4)  # Loads the compiled code.

    wall, cpu = time.perf_counter(), time.process_time()
    tomogram = reconstruct_volume(scan.stack, scan.truth)
    voxels = np.asarray(tomogram)
    runs = {"polytomo": (voxels, (time.perf_counter() - wall, time.process_time() - cpu))}
    if options.rtk:
        runs["RTK"] = by_rtk(options.rtk, scan, tomogram)

    expected, seen = true_voxels(tomogram, scan.truth)
    print("| Program | Time, s | CPU, s | Relative rms error | In the object |")
    print("|---" * 5 + "|")
    for name, (voxels, (wall, cpu)) in runs.items():
        overall, inner = (
            np.linalg.norm((voxels - expected)[where]) / np.linalg.norm(expected[where])
            for where in (seen, expected > 0)
        )
        print(f"| {name} | {wall:.1f} | {cpu:.1f} | {overall:.3f} | {inner:.3f} |")


if __name__ == "__main__":
    main()
