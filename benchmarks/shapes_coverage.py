"""Accuracy of the polyhedron fit, and how often its 95% intervals hold the truth.

    python benchmarks/shapes_coverage.py [--trials 40]

Scenes are simulated, 256² pixels, and the fit is given neither K nor the kernel.
"""

import argparse

import numpy as np

from napari_polytomo import compare, reconstruct, simulate

CASES = {
    "K=4, J=6, 5 dB": {"n_vertices": 4, "snr_db": 5},
    "K=6, J=6, 5 dB": {"snr_db": 5},
    "K=6, J=3, 15 dB": {"n_views": 3, "snr_db": 15},
    "K=6, J=20, −2 dB": {"n_views": 20, "snr_db": -2},
    "K=8, 15 tilts over ±70°, 20 dB": {
        "n_vertices": 8,
        "tilts_deg": np.linspace(-70, 70, 15),
        "snr_db": 20,
    },
    "K=20, J=12, 20 dB": {"n_vertices": 20, "n_views": 12, "snr_db": 20},
}
COORDINATE_95 = 1.96
DIRECTION_95 = np.sqrt(-np.log(0.05))  # In rms errors, for a round two-dimensional Gaussian.
WRONG_VERTEX, WRONG_DEG = 0.05, 5


def measure(options, trials):
    vertex, degrees, coordinates, directions, doubted, silent = [], [], [], [], 0, 0
    for seed in range(trials):
        scene = simulate(**options, rng=seed)
        result, truth = reconstruct(scene.stack), scene.truth
        errors = compare(result, truth)
        vertex.append(errors.vertex)
        degrees.append(errors.direction_deg)
        wrong = errors.vertex > WRONG_VERTEX or errors.direction_deg > WRONG_DEG
        doubted += not result.reliable
        silent += wrong and result.reliable
        if result.reliable and not wrong:
            aligned = result.turned(errors.alignment)
            misses = abs(aligned.vertices[errors.order] - truth.vertices)
            coordinates += list((misses < COORDINATE_95 * aligned.vertex_errors[errors.order]).flat)
            gaps = np.degrees(np.linalg.norm(aligned.directions - truth.directions, axis=1))
            directions += list(gaps < DIRECTION_95 * aligned.direction_errors_deg)
    return (
        f"{np.median(vertex):.4f} | {np.median(degrees):.2f}° | {doubted} | {silent} | "
        f"{np.mean(coordinates):.1%} | {np.mean(directions):.1%}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=40)
    trials = parser.parse_args().trials
    print(
        "| Scene | E_vertex | Direction | Unreliable | Wrong but reliable | Coordinates covered "
        "| Directions covered |\n" + "|---" * 7 + "|"
    )
    for name, options in CASES.items():
        print(f"| {name} | {measure(options, trials)} |", flush=True)


if __name__ == "__main__":
    main()
