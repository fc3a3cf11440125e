"""Tilt series: the missing wedge, and the depth and slope of a section."""

from dataclasses import replace

import numpy as np
import pytest

from napari_polytomo import PolytomoError, reconstruct_volume
from napari_polytomo.core.data.geometry import Geometry, tilt_rotations
from napari_polytomo.core.simulate.markers import simulate_marker_tracks
from napari_polytomo.core.tomogram.orbit import Orbit
from napari_polytomo.core.tomogram.weights import Weights

TILTS = np.arange(-60, 61, 3.0)
GEOMETRY = Geometry(tilt_rotations(TILTS), np.zeros((len(TILTS), 2)))


@pytest.mark.parametrize("seed", range(5))
def test_the_missing_wedge_gets_no_weight_whatever_is_left_out(seed):
    orbit, rng = Orbit.about(np.zeros(3), GEOMETRY, (64, 64)), np.random.default_rng(seed)
    for count in (0, 6, 8, 15, 25):
        start = rng.integers(1, len(TILTS) - count)
        run = np.delete(np.arange(len(TILTS)), np.s_[start : start + count])
        scattered = np.sort(rng.choice(len(TILTS), len(TILTS) - count, replace=False))
        for kept in (run, scattered):
            total = np.degrees(Weights.of(orbit.select(kept)).shares.sum())
            assert total < np.ptp(TILTS[kept]) * (1 + 1 / (len(kept) - 1)) + 1e-6


@pytest.fixture(scope="module")
def section():
    """Grains in a layer 20 px thick that slopes by 12° across the axis, and its calibration."""
    grains = np.random.default_rng(0).uniform(-1, 1, (700, 3)) * [130, 24, 10]
    grains[:, 2] += 5 + np.tan(np.radians(12)) * grains[:, 0]
    x, y = (
        np.exp(-((np.arange(size) - (size - 1) / 2 - at[..., None]) ** 2) / 4.5)
        for size, at in zip((96, 48), np.moveaxis(GEOMETRY.project(grains), -1, 0), strict=True)
    )
    views = np.random.default_rng(1).normal(y.mT @ x, 0.05)
    truth = simulate_marker_tracks(beam="parallel", angles_deg=TILTS, markers=[[0, 0, 5]], noise=0)
    truth = truth.in_frame(None).in_frame((48, 96))
    return views, replace(truth, geometry=GEOMETRY, polarity="bright"), grains


def test_the_default_volume_holds_the_section_and_little_else(section):
    views, truth, grains = section
    tomogram = reconstruct_volume(views, truth)
    depths = tomogram.indices(grains[abs(grains[:, 0]) < 48])[:, 0]
    assert 0 < depths.min() < depths.max() < len(tomogram) < 64
    assert tomogram.reliable
    assert [note.code for note in tomogram.notes] == ["section"]


def test_the_edges_of_padding_do_not_pass_for_the_section(section):
    views, truth, _ = section
    noise = np.random.default_rng(2).normal(0, 0.3, views.shape)
    padded = noise + np.where(abs(np.arange(96) - 47.5) < 40, views, 12)
    one_sided = replace(truth, excluded_views=tuple(range(20)))
    normal = reconstruct_volume(padded, one_sided, level=True).axes[2]
    np.testing.assert_allclose(np.degrees(np.arcsin(normal[:2])), [-12, 0], atol=3)


@pytest.mark.parametrize("zero", [0, 60])
def test_a_levelled_section_lies_in_the_planes(section, zero):
    views, truth, grains = section
    if zero:  # As without stage angles.
        geometry = replace(GEOMETRY, rotations=tilt_rotations(TILTS + zero))
        truth = replace(truth, geometry=geometry, angles_deg=TILTS + zero, nominal_angles_deg=None)
        turn = tilt_rotations(np.array([zero]))[0]
        grains, truth = grains @ turn, replace(truth, markers=truth.markers @ turn)
    tomogram = reconstruct_volume(views, truth, level=True)
    at = tomogram.indices(grains[(abs(section[2][:, :2]) < [40, 20]).all(axis=1)])
    assert np.ptp(at[:, 0]) < 23
    assert len(tomogram) < 44
    voxels = np.asarray(tomogram)
    assert np.median(voxels[*np.round(at).astype(int).T]) > voxels.mean() + 3 * voxels.std()
    with pytest.raises(PolytomoError, match="No flat layer"):
        reconstruct_volume(np.random.default_rng(0).normal(size=views.shape), truth, level=True)
