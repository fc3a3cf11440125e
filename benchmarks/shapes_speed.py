"""Time and memory of `reconstruct` on simulated solids.

    python benchmarks/shapes_speed.py [WORD...] [--peer "PYTHON benchmarks/paper_aspire.py"]

Each case runs in a process of its own, on one thread and then on two, so keep the machine quiet.
Words choose the cases whose names hold them: `J=300 realistic control` shows how threads scale.
The control shows what the machine allows: a virtual one can take milliseconds to wake a core.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numba
import numpy as np
from paper_peer import Peer

from napari_polytomo import reconstruct, simulate, simulate_microscope
from napari_polytomo.core.base.threads import side_by_side

GIVEN = {"n_vertices": 6, "kernel": "bspline:8"}
IDEAL = partial(simulate, snr_db=5)
FIRST_USE, PEER = "first use, with compilation", "the peer on the first case"
CONTROL = "control: pairs of compiled tasks that share nothing"
CASES = {  # Name: the simulator, the options and the number of scenes.
    "K=6, J=6, 256², 5 dB": (IDEAL, GIVEN, 9),
    "the same, nothing given": (IDEAL, {}, 5),
    "the same, 1024²": (partial(IDEAL, size=1024), GIVEN, 3),
    "K=6, J=300, 256², −2 dB": (partial(simulate, snr_db=-2, n_views=300), GIVEN, 3),
    "K=20, J=12, 256², 20 dB": (
        partial(simulate, snr_db=20, n_views=12, n_vertices=20),
        {**GIVEN, "n_vertices": 20},
        3,
    ),
    "truncated octahedron, J=12, 20 dB": (
        partial(simulate, "truncated octahedron", snr_db=20, n_views=12),
        {},
        1,
    ),
    "a realistic cube, 15 tilts of 160²": (simulate_microscope, {}, 5),
    CONTROL: (IDEAL, {}, 3),
    FIRST_USE: (IDEAL, GIVEN, 1),
    PEER: (IDEAL, {}, 9),
}
ROUNDS = 3  # The quickest counts, since other work on the machine only ever adds time.
THREAD_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "DASK_NUM_WORKERS",
)


@numba.njit(nogil=True)
def count_up(steps):
    total = 1.0
    for _ in range(steps):
        total = total * 1.0000001 + 1e-9
    return total


def control(_):
    """Each pair is about as long as one step of a particle's fit."""
    for _ in range(100):
        side_by_side(count_up, [2_000_000] * 2)


def measure(case, folder, peer):
    """Print the median seconds for the stacks in `folder`, and the peak memory in GB."""
    solve = Peer(peer).estimate if case == PEER else partial(reconstruct, **CASES[case][1])
    solve = control if case == CONTROL else solve
    paths, seconds = sorted(Path(folder).glob("*.npy")), []
    if case != FIRST_USE:
        solve(np.load(paths[0]))
    for path in paths:
        stack, start = np.load(path), time.perf_counter()
        solve(stack)
        seconds.append(time.perf_counter() - start)
    print(np.median(seconds), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def on_threads(case, folder, threads):
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES, str(threads))
    if case == FIRST_USE:
        environment["NUMBA_CACHE_DIR"] = f"{folder}/{threads}"
    command = [sys.executable, *sys.argv, "--measure", case, folder]
    return [*map(float, subprocess.check_output(command, env=environment).split())]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--peer", help="a command that answers as paper_aspire.py does")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(*arguments.measure, arguments.peer)
    print("| Case | One thread | Two threads | Gain | Memory |\n|---|---|---|---|---|")
    for case, (simulator, _, count) in CASES.items():
        if not (arguments.peer if case == PEER else any(word in case for word in arguments.words)):
            continue
        with tempfile.TemporaryDirectory() as folder:
            for seed in range(count):
                np.save(f"{folder}/{seed}.npy", simulator(rng=seed).stack)
            rounds = range(1 if case == FIRST_USE else ROUNDS)
            runs = [[on_threads(case, folder, threads) for threads in (1, 2)] for _ in rounds]
            (one, memory), (two, _) = np.min(runs, axis=0)
        peak = "" if case in (PEER, CONTROL) else f"{memory:.2f} GB"
        print(f"| {case} | {one:.3g} s | {two:.3g} s | {one / two:.2f} | {peak} |", flush=True)


if __name__ == "__main__":
    main()
