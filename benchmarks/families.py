"""Whether the errors of the facet families hold, on simulated crystals.

Run: python benchmarks/families.py [SEEDS]
"""

import sys

import numpy as np

from napari_polytomo import Stack, reconstruct, simulate_microscope

TILTS = np.linspace(-70, 70, 15)


def main(seeds):
    misses, count = [], 0
    for seed in range(seeds):
        for solid in ("truncated octahedron", "cuboctahedron"):
            scene = simulate_microscope(solid, tilts_deg=TILTS, size=96, radius=32, rng=seed)
            found, true = reconstruct(Stack(scene.stack, TILTS)).families, scene.truth.families
            count += 1
            if found.keys() != true.keys():
                print(solid, seed, "has", list(found))
                continue
            cube = found["{100}"]
            row = [(cube.share - true["{100}"].share, cube.share_error)]
            for name, each in found.items():
                row.append(np.array([each.distance - true[name].distance, each.distance_error]))
            misses.append(row)
    gaps, errors = np.moveaxis(misses, 2, 0)
    print(f"{len(gaps)} of {count} have the right families")
    for k, name in enumerate(("{100} share", "{100} distance, px", "{111} distance, px")):
        rms, sigmas = (np.sqrt(np.mean(x[:, k] ** 2)) for x in (gaps, gaps / errors))
        print(f"{name}: off by {rms:.2g} rms, which is {sigmas:.1f} standard errors")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 6)
