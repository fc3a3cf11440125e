"""Time and memory of `reconstruct_particles` against the number of particles, simulated.

python benchmarks/fields.py [COUNT ...]

Each count runs in a process of its own, in 41 views, with the frame that keeps the particles as
dense as 50 are in 1024².
"""

import resource
import subprocess
import sys
import time

import numpy as np

from napari_polytomo import reconstruct_particles, simulate_microscope


def run(count):
    reconstruct_particles(simulate_microscope(n_particles=2, size=96, radius=12).stack)  # Compiles.
    size, rng = round(1024 * np.sqrt(count / 50)), np.random.default_rng(count)
    tilts = np.linspace(-60, 60, 41) + rng.normal(0, 0.3, 41)
    scene = simulate_microscope(
        "cube", n_particles=count, size=size, radius=26, tilts_deg=tilts, rng=rng
    )
    start, cpu = time.perf_counter(), time.process_time()
    field = reconstruct_particles(scene.stack)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    found, true = (each.geometry.project(each.positions)[20] for each in (field, scene.truth))
    nearest = np.linalg.norm(found[:, None] - true, axis=-1).argmin(axis=1)
    misses = [
        abs(each.volume / scene.truth.particles[k].volume - 1)
        for each, k in zip(field.particles, nearest, strict=True)
        if each.reliable
    ]
    print(
        f"{count} particles in {size}²: {seconds:.0f} s ({cpu:.0f} s of CPU), {peak:.2f} GB; "
        f"{len(found)} found, {len(misses)} reliable, "
        f"{sum(each.habit == 'cube' for each in field.particles)} named cubes; volumes off by "
        f"{np.median(misses):.1%} (worst {max(misses):.1%}), "
        f"tilts by {np.std(field.tilts_deg - tilts):.2f}° rms"
    )


if __name__ == "__main__":
    counts = sys.argv[1:] or ["12", "25", "50"]
    if len(counts) == 1:
        run(int(counts[0]))
    else:
        for each in counts:
            subprocess.run([sys.executable, __file__, each], check=True)
