"""A flawed scan gives the clean volume, or a remark that names the flaw."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from napari_polytomo import PolytomoError, Stack, align, reconstruct_volume
from napari_polytomo.core.data.remark import Remark

FLUX = 20_000


@pytest.fixture(scope="module")
def scan(phantom):
    """Blurred counts with photon noise, and their true calibration."""
    integrals, truth = phantom.scan("parallel", np.arange(0, 180, 4.5))
    mean = FLUX * np.exp(-ndimage.gaussian_filter(integrals, (0, 0.7, 0.7)))
    return np.random.default_rng(0).poisson(mean).astype("f4"), replace(truth, polarity="dark")


@pytest.fixture(scope="module")
def clean(scan):
    tomogram = reconstruct_volume(*scan)
    assert not tomogram.warnings
    return np.asarray(tomogram)


def codes(tomogram):
    return {remark.code for remark in tomogram.warnings}


def difference(tomogram, clean):
    return np.linalg.norm(np.asarray(tomogram) - clean) / np.linalg.norm(clean)


def stuck_pixels(data, rng):
    data[:, *rng.integers(0, 48, (2, 6))] = rng.choice([0, 65535, 2**32 - 1, np.nan, -1], 6)
    return "bad-pixels"


def zingers(data, rng):
    data[tuple(rng.integers(0, data.shape, (12, 3)).T)] *= rng.uniform(2, 50, 12)
    return "bad-pixels"


def bad_line(data, rng):
    (data if rng.random() < 0.5 else data.mT)[:, rng.integers(48)] *= rng.choice([0, 0.3, 3])
    return "bad-pixels"


def bad_patch(data, rng):
    (top, left), size = rng.integers(3, 40, 2), rng.integers(3, 5)
    data[:, top : top + size, left : left + size] = rng.choice([0.1, 2]) * FLUX
    return "bad-pixels"


def filled_borders(data, rng):
    for view in rng.choice(len(data), 10):
        np.rot90(data[view], rng.integers(4))[: rng.integers(2, 4)] = 0
    return "filled-borders"


def grid_bar(data, rng):
    hidden = np.rot90(data[rng.integers(len(data))], rng.integers(4))[: rng.integers(5, 30)]
    hidden[:] = rng.poisson(20, hidden.shape)
    return "blocked-views"


def closed_shutter(data, rng):
    data[rng.integers(len(data))] = rng.poisson(3, data.shape[1:])
    return "blocked-views"


def flicker(data, rng):
    data *= rng.uniform(0.8, 1.2, (len(data), 1, 1))


DEFECTS = [
    stuck_pixels,
    zingers,
    bad_line,
    bad_patch,
    filled_borders,
    grid_bar,
    closed_shutter,
    flicker,
]


@pytest.mark.parametrize("seed", [*range(8), *range(16, 24), 35, 36])
def test_sprinkled_defects_are_mended_and_named(scan, clean, seed):
    rng, data = np.random.default_rng(seed), scan[0].copy()
    chosen = {seed % len(DEFECTS), *rng.choice(len(DEFECTS), seed // len(DEFECTS) % 3)}
    named = {DEFECTS[each](data, rng) for each in sorted(chosen, reverse=True)} - {None}
    flat = np.full(data.shape[1:], FLUX * rng.choice([1, 0.6, 2])) if seed % 2 else None
    tomogram = reconstruct_volume(Stack(data, flat=flat), scan[1])
    assert named <= codes(tomogram)
    assert tomogram.reliable
    # A view that is lost leaves streaks of its own among so few.
    assert difference(tomogram, clean) < (0.15 if "blocked-views" in named else 0.07)


def test_the_aligned_stack_is_cleaned_as_well(scan):
    data, rng = scan[0].copy(), np.random.default_rng(0)
    stuck_pixels(data, rng)
    zingers(data, rng)
    aligned = align(data, scan[1])
    np.testing.assert_allclose(aligned.data, align(*scan).data, atol=0.07 * FLUX)
    assert "bad-pixels" in codes(aligned)


def test_the_detectors_mask_covers_what_looks_sound(scan, clean):
    data, mask = scan[0].copy(), np.zeros((48, 48), bool)
    mask[10:40, 20:23] = True
    data[:, mask] *= 0.93
    assert difference(reconstruct_volume(Stack(data, bad_pixels=mask), scan[1]), clean) < 0.1
    assert difference(reconstruct_volume(data, scan[1]), clean) > 0.2
    with pytest.raises(PolytomoError, match="mask has shape"):
        reconstruct_volume(Stack(data, bad_pixels=mask[1:]), scan[1])


def test_a_flat_of_another_exposure_is_named(scan, clean):
    tomogram = reconstruct_volume(Stack(scan[0], flat=np.full((48, 48), 2 * FLUX)), scan[1])
    assert codes(tomogram) == {"flat-exposure"}
    assert difference(tomogram, clean) < 1e-3


def test_pixels_that_are_not_square_are_doubted(scan):
    stack = Stack(scan[0], warnings=(Remark("non-square-pixels", "They are 1 by 2 nm."),))
    assert not reconstruct_volume(stack, scan[1]).reliable


def test_rings_are_noted_and_removed(scan, clean):
    ringed = scan[0] * np.random.default_rng(0).normal(1, 0.02, (48, 48))
    plain, mended = (reconstruct_volume(ringed, scan[1], remove_rings=r) for r in (False, True))
    assert (codes(plain), codes(mended)) == ({"rings"}, {"rings-removed"})
    assert difference(mended, clean) < 0.7 * difference(plain, clean)
    striped = scan[0] * np.where(np.arange(48) == 30, 1.03, 1)
    assert codes(reconstruct_volume(striped, scan[1])) == {"rings"}


def test_views_that_no_volume_explains_are_doubted(scan):
    data, truth = scan
    rng = np.random.default_rng(0)
    shaken = np.array([np.roll(view, rng.integers(-6, 7, 2), (0, 1)) for view in data])
    assert "voxel-misfit" in codes(reconstruct_volume(shaken, truth))
    slipped = data.copy()
    slipped[17] = np.roll(data[17], 5, axis=0)
    (doubt,) = reconstruct_volume(slipped, truth).doubts
    assert doubt.code == "voxel-outliers"
    assert "view 17 " in doubt
    assert not reconstruct_volume(np.full(data.shape, 7.0), truth).reliable
    assert not reconstruct_volume(rng.poisson(100, data.shape), truth).reliable
