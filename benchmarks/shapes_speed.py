"""Time and memory of the polyhedron fit on simulated scenes.

    python benchmarks/shapes_speed.py [--peer "PYTHON benchmarks/paper_aspire.py"]

Each case runs in a process of its own, on one thread and then on two.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
from paper_peer import Peer

from napari_polytomo import reconstruct, simulate

GIVEN = {"n_vertices": 6, "kernel": "bspline:8"}
CASES = {  # Name: the scene, the options and the number of scenes.
    "K=6, J=6, 256², 5 dB": ({"snr_db": 5}, GIVEN, 9),
    "the same, nothing given": ({"snr_db": 5}, {}, 5),
    "the same, 1024²": ({"snr_db": 5, "size": 1024}, GIVEN, 3),
    "K=6, J=300, 256², −2 dB": ({"snr_db": -2, "n_views": 300}, GIVEN, 3),
    "K=20, J=12, 256², 20 dB": (
        {"snr_db": 20, "n_views": 12, "n_vertices": 20},
        {**GIVEN, "n_vertices": 20},
        3,
    ),
}
FIRST_USE, PEER = "first use, with compilation", "the peer on the first case"
THREAD_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "DASK_NUM_WORKERS",
)


def seconds(solve, scene, seed):
    stack = simulate(**scene, rng=seed).stack
    start = time.perf_counter()
    solve(stack)
    return time.perf_counter() - start


def measure(case, peer):
    scene, options, count = CASES.get(case, next(iter(CASES.values())))
    solve = Peer(peer).estimate if case == PEER else lambda stack: reconstruct(stack, **options)
    start = time.perf_counter()
    seconds(solve, scene, 99)
    taken = time.perf_counter() - start
    if case != FIRST_USE:
        taken = np.median([seconds(solve, scene, seed) for seed in range(count)])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{taken:.2f} s" if case == PEER else f"{taken:.2f} s, {peak:.2f} GB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", help="a command that answers as paper_aspire.py does")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.case:
        return measure(arguments.case, arguments.peer)
    print("| Case | One thread | Two threads |\n|---|---|---|")
    for case in [*CASES, FIRST_USE] + [PEER] * bool(arguments.peer):
        cells = []
        for threads in "12":
            with tempfile.TemporaryDirectory() as empty:
                environment = os.environ | dict.fromkeys(THREAD_VARIABLES, threads)
                environment |= {"NUMBA_CACHE_DIR": empty} if case == FIRST_USE else {}
                command = [sys.executable, *sys.argv, "--case", case]
                cells.append(subprocess.check_output(command, env=environment, text=True).strip())
        print(f"| {case} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
