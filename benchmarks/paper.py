"""Reproduce the experiments of the paper's section V on simulated scenes.

    python benchmarks/paper.py [--full] [--peer COMMAND] [--out FOLDER]

Writes three plots and tables.md. For ASPIRE, give --peer "PYTHON benchmarks/paper_aspire.py", with
the Python of an environment that has it.
"""

import argparse
import time
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
from paper_peer import Peer
from paper_report import PRINTED, SNRS_DB, Case, Trial, write_report
from scipy.spatial.transform import Rotation

from napari_polytomo.core.base.errors import PolytomoError
from napari_polytomo.core.data.metrics import compare
from napari_polytomo.core.find_vertices import find_vertices
from napari_polytomo.core.polyhedra.bounds import joint_bound, projected_vertex_bound
from napari_polytomo.core.reconstruct import reconstruct
from napari_polytomo.core.render import render
from napari_polytomo.core.simulate.scenes import WINDOW_RADII, simulate

PEER_MAX_VIEWS = 20  # Its time grows with the square of J.
SIZE = 256


@dataclass(frozen=True)
class Mode:
    """Which points of each sweep are run, and how many scenes at each."""

    snrs_db: tuple
    view_counts: tuple
    trials: int
    view_snrs_db: tuple
    view_trials: int
    printed_trials: int
    largest_trials: int
    draws: int


QUICK = Mode(
    (5, 15, 30), (20,), 2, (5,), view_trials=1, printed_trials=2, largest_trials=0, draws=15
)
FULL = Mode(
    SNRS_DB,
    (10, 20, 100),
    5,
    (5, 10, 15),
    view_trials=3,
    printed_trials=10,
    largest_trials=5,
    draws=60,
)


def plan(mode):
    """The number of trials of each case."""
    by_noise = product((4, 5, 6), [6], mode.snrs_db)
    by_views = product((5, 6), mode.view_counts, mode.view_snrs_db)
    return (
        {Case(*case): mode.trials for case in by_noise}
        | {Case(*case): mode.view_trials for case in by_views}
        | dict.fromkeys(PRINTED, mode.printed_trials)
        | {Case(6, 300, -2): mode.largest_trials}
    )


def run_trial(case, number, peer):
    """Every method on one new scene. All are told K and the kernel, as in the paper."""
    exact = case.snr_db is None
    known = {"n_vertices": case.n_vertices, "kernel": f"bspline:{16 if exact else 8}"}
    rng = np.random.default_rng([case.n_vertices, case.n_views, 100 + (case.snr_db or 0), number])
    scene = simulate(
        n_views=case.n_views, size=SIZE, snr_db=case.snr_db, exact=exact, rng=rng, **known
    )
    bound = np.nan if exact else joint_bound(scene.truth).vertex
    for name, method in (("paper", "moments" if exact else "analytic"), ("default", "auto")):
        try:
            result = reconstruct(scene.stack, method=method, **known)
        except PolytomoError:
            yield Trial(case, name, np.inf, np.inf, np.inf, False, bound)
            continue
        errors = compare(result, scene.truth)
        yield Trial(
            case,
            name,
            errors.vertex,
            errors.direction,
            errors.direction_deg,
            result.reliable,
            bound,
        )
    if peer is not None and case.n_views <= PEER_MAX_VIEWS:
        rotations = peer.estimate(scene.stack)
        if not np.isfinite(rotations).all():
            yield Trial(case, "peer", np.nan, np.inf, np.inf, False, bound)
            return
        # With no vertices to compare, the views alone fix the overall rotation.
        views = replace(scene.truth, vertices=np.empty((0, 3)), rotations=rotations)
        errors = compare(views, scene.truth)
        yield Trial(case, "peer", np.nan, errors.direction, errors.direction_deg, False, bound)


def scatter(snr_db, draws):
    """Section V-C: errors in the second vertex's y by section IV and by outlines, and the bound.

    The paper gives the four projected vertices; we put one diagonal above the other.
    """
    corners = np.array([[-0.75, 0, 0.4], [0, 0.5, -0.4], [0.75, 0, 0.4], [0, -0.5, -0.4]])
    truth = replace(
        simulate(SIZE / WINDOW_RADII * corners, n_views=1, size=SIZE).truth,
        rotations=Rotation.identity(1).as_matrix(),
        shifts=np.zeros((1, 2)),
    )
    clean = render(truth)
    sigma = np.sqrt(np.mean(clean**2) / 10 ** (snr_db / 10))
    stack = clean + np.random.default_rng(snr_db).normal(0, sigma, (draws, SIZE, SIZE))
    offsets = {}
    for method in ("analytic", "outlines"):
        found = find_vertices(stack, n_vertices=4, kernel=truth.kernel, method=method)
        misses = np.array(found.positions) - truth.vertices[1, :2]
        nearest = np.linalg.norm(misses, axis=-1).argmin(axis=1)
        offsets[method] = misses[np.arange(draws), nearest, 1]
    bound = projected_vertex_bound(replace(truth, noise=np.array([sigma])))[0, 1, 1]
    return offsets["analytic"], offsets["outlines"], bound


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--full", action="store_true", help="all cases, with more trials")
    parser.add_argument("--peer", metavar="COMMAND", help="a program like paper_aspire.py")
    parser.add_argument("--out", type=Path, default=Path("paper-results"), metavar="FOLDER")
    arguments = parser.parse_args()
    mode, start = FULL if arguments.full else QUICK, time.perf_counter()
    arguments.out.mkdir(parents=True, exist_ok=True)
    peer = Peer(arguments.peer) if arguments.peer else None

    jobs = [(case, number) for case, count in plan(mode).items() for number in range(count)]
    trials, scatters = [], {}
    for done, (case, number) in enumerate(jobs, 1):
        print(f"[{done}/{len(jobs)}, {time.perf_counter() - start:.0f} s] {case}", flush=True)
        trials += run_trial(case, number, peer)
    if peer is not None:
        peer.close()
    for snr_db in mode.snrs_db:
        print(f"Scatter of one vertex at {snr_db} dB", flush=True)
        scatters[snr_db] = scatter(snr_db, mode.draws)
    print(write_report(trials, scatters, arguments.out))
    print(f"Wrote {arguments.out} in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
