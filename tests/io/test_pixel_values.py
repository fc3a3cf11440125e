"""Whatever a detector writes gives the right answer or says why not."""

import numpy as np
import pytest

from napari_polytomo import PolytomoError
from napari_polytomo.core.calibrate import calibrate
from napari_polytomo.core.data.metrics import compare
from napari_polytomo.core.reconstruct import reconstruct
from napari_polytomo.core.simulate.markers import simulate_marker_scan
from napari_polytomo.core.simulate.scenes import simulate
from napari_polytomo.io.stacks import read_stack


def with_hot_pixels(images):
    hot = np.random.default_rng(0).random(images.shape) < 5e-4
    return np.where(hot, 60_000, 100 + 1000 * images).astype("u2")


# Each takes images that run from 0 to 1.
HARMLESS = {
    "negative, swapped int16": lambda images: (60_000 * images - 30_000).astype(">i2"),
    "tiny": lambda images: 1e-200 * images,
    "huge": lambda images: (1e36 * images).astype("f4"),
    "hot pixels": with_hot_pixels,
}
HARMFUL = {
    "constant": np.ones_like,
    "saturated": lambda images: np.minimum(2.5 * images, 1),
}


@pytest.fixture(scope="module")
def jobs():
    """For each kind of work: its images, how to do it, and whether an answer is right."""
    scene = simulate(n_vertices=5, n_views=5, size=64, snr_db=30, kernel="bspline:3")
    scan = simulate_marker_scan(n_views=16, n_markers=5, size=80, diameter=5)
    return {
        "reconstruct": (
            scene.stack,
            lambda stack: reconstruct(stack, n_vertices=5, kernel="bspline:3"),
            lambda result: compare(result, scene.truth).vertex < 0.02,
        ),
        "calibrate": (
            scan.stack.data.astype(float),
            calibrate,
            lambda result: np.std(result.angles_deg - scan.truth.angles_deg) < 0.5,
        ),
    }


@pytest.mark.parametrize("job", ["reconstruct", "calibrate"])
@pytest.mark.parametrize("name", [*HARMLESS, *HARMFUL])
def test_right_or_says_why_not(job, name, jobs, tmp_path):
    images, solve, is_right = jobs[job]
    lowest = min(images.min(), 0)
    images = (images - lowest) / (images.max() - lowest)
    np.save(tmp_path / "a.npy", (HARMLESS | HARMFUL)[name](images))
    try:
        result = solve(read_stack(tmp_path / "a.npy"))
    except PolytomoError:
        assert name in HARMFUL
    else:
        assert is_right(result) if result.reliable else name in HARMFUL
