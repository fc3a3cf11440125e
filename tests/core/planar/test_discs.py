"""Sources with a size on an uneven support."""

import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter1d

from napari_polytomo.core.base.progress import Progress
from napari_polytomo.core.data.kernel import Kernel
from napari_polytomo.core.planar import search
from napari_polytomo.core.planar import sinogram as preparation
from napari_polytomo.core.planar.fit import with_levels
from napari_polytomo.core.planar.judge import may_hold_ghosts, misfit_doubts
from napari_polytomo.core.planar.metrics import compare_2d
from napari_polytomo.core.planar.model import Figure, detector
from napari_polytomo.core.planar.reconstruct import reconstruct_2d
from napari_polytomo.core.planar.simulate import simulate_2d
from napari_polytomo.core.search.verdict import GAVE_UP

CENTRES = [[-45, 10], [38, -30], [20, 42], [-8, -12], [-20, -50]]
CROSSINGS = [[-45, -30], [38, 42], [20, -12]]  # Behind two of those at 0° and at 90°.
RADII = [3.5, 4, 5, 6, 8]
REAL = Path(os.environ.get("POLYTOMO_REAL_DATA", "absent")) / "pt-sinogram"


def discs(**options):
    return simulate_2d("points", vertices=CENTRES, radii=RADII, kernel="gaussian:1", **options)


def test_discs_project_to_their_chords():
    made = discs(n_views=3)
    fine = (np.arange(256 * 9) - 4) / 9 - 127.5
    offsets = fine - made.truth.project()[..., None]
    chords = 2 * np.sqrt(np.maximum(np.c_[RADII] ** 2 - offsets**2, 0)).sum(axis=1)
    np.testing.assert_allclose(made.sinogram, gaussian_filter1d(chords, 9)[:, 4::9], atol=0.03)


@pytest.mark.parametrize("angles", [None, np.arange(0, 120, 6)], ids=["random", "series"])
def test_discs_on_a_support_are_counted_placed_and_sized(angles):
    made = discs(angles_deg=angles, snr_db=20)
    support = 5 * np.exp(-((detector(256) / 70) ** 2))
    result = reconstruct_2d(made.sinogram + support, shape="points")
    assert result.reliable
    vertex_error, angle_error = compare_2d(result, made.truth)
    assert vertex_error < 0.005
    assert angle_error < 2 * result.angle_errors_deg.mean() < 0.5
    np.testing.assert_allclose(np.sort(result.radii), RADII, atol=0.3)


@pytest.mark.parametrize(("large", "left_out"), [(np.inf, 0), (0, 2)], ids=["small", "large"])
def test_unrelated_views_are_given_up_with_the_reason(monkeypatch, large, left_out):
    monkeypatch.setattr(preparation, "SEARCH_SECONDS", 0.2)
    monkeypatch.setattr(search, "FINAL_SECONDS", 0.05)
    monkeypatch.setattr(search, "MANY_VIEWS", large)
    rows = [simulate_2d("points", snr_db=20, size=96, rng=n).sinogram[0] for n in range(12)]
    result = reconstruct_2d(rows, shape="points")
    assert "More than noise" in result.doubts[0]
    assert GAVE_UP in result.doubts
    assert len(result.excluded_views) == left_out


@pytest.mark.parametrize(("n_views", "doubted"), [(3, True), (8, False)])
def test_a_rough_fit_is_trusted_only_in_many_views(n_views, doubted):
    made = discs(n_views=n_views, snr_db=30)
    truth, views = (
        made.truth,
        preparation.prepare_sinogram(made.sinogram, np.arange(n_views), Progress()),
    )
    poses = np.c_[np.radians(truth.angles_deg), truth.shifts, truth.gains, truth.background]
    rough = Figure(
        truth.vertices, truth.amplitudes, poses, Kernel("gaussian", 1), 1.15 * truth.radii
    )
    assert bool(misfit_doubts(with_levels(rough, views)[0], views)) == doubted


@pytest.mark.parametrize(
    ("more", "n_views", "ghosts"),
    [([], 3, False), ([[30, 140]], 3, True), (CROSSINGS, 3, True), (CROSSINGS, 8, False)],
    ids=["none", "off the detector", "hidden", "seen in more views"],
)
def test_sources_that_the_views_cannot_test_are_noticed(more, n_views, ghosts):
    views = preparation.prepare_sinogram(
        discs(n_views=n_views).sinogram, np.arange(n_views), Progress()
    )
    poses = np.outer(np.radians([0, 90, 30, 55, 75, 115, 140, 160][:n_views]), [1, 0, 0, 0])
    ones = np.ones(len(CENTRES + more))
    figure = Figure(np.array(CENTRES + more), ones, poses, Kernel("gaussian", 1), 4 * ones)
    assert may_hold_ghosts(figure, views) == ghosts


@pytest.mark.skipif(not REAL.exists(), reason="needs the real data")
def test_real_platinum_particles_give_the_stage_angles():
    sinogram = tifffile.imread(REAL / "sinogram.tif")[::2].reshape(-1, 256, 2).mean(axis=2)
    angles = reconstruct_2d(sinogram, shape="points").angles_deg
    assert (angles - np.loadtxt(REAL / "angles.txt")[::2]).std() < 1
