import numpy as np
import pytest

from napari_polytomo import Stack, detect_markers, reconstruct, simulate, simulate_marker_scan
from napari_polytomo.core.data.kernel import Kernel
from napari_polytomo.core.data.metrics import compare
from napari_polytomo.core.data.remark import Remark
from napari_polytomo.core.prepare.clean import Cleaner, without_spikes

NOT_SQUARE = Remark("non-square-pixels", "They are 1 by 2 nm.")


def test_hot_and_dead_pixels_go_alone_in_pairs_and_on_the_edge():
    clean = np.random.default_rng(0).normal(size=(5, 60, 70))
    views, at = clean.copy(), ([0, 20, 20, 59, 31], [0, 10, 11, 40, 69])
    views[2, *at] += [90, 80, 70, -60, 100]
    cleaned = Cleaner.of(Stack(views))(views[2])
    assert cleaned.flaws.pixels == (~cleaned.measured).sum() == (~cleaned.measured[at]).sum() == 5
    assert abs(cleaned.values - clean[2]).max() < 4


@pytest.mark.parametrize("kernel", ["gaussian:0.57", "bspline:3", "gaussian:2"])
def test_a_blurred_spot_stays_wherever_it_lies(kernel):
    for x, y in np.random.default_rng(0).uniform(-0.5, 0.5, (200, 2)):
        spot = np.outer(*Kernel.parse(kernel).profile(np.arange(-9, 10) - np.c_[[y, x]]))
        np.testing.assert_array_equal(without_spikes(spot, 0), spot)


@pytest.mark.parametrize("dose", [0.02, 0.3, 3])
def test_sparse_counts_are_not_hot_pixels(dose):
    disc = np.hypot(*np.indices((96, 96)) - 48) < 15
    views = np.random.default_rng(0).poisson(dose * (disc + 0.02), (8, 96, 96)).astype("u1")
    np.testing.assert_array_equal(Cleaner.of(Stack(views)).clean(views)[0], views)


def test_a_window_is_cleaned_as_the_whole_view_was():
    rng = np.random.default_rng(0)
    views = rng.poisson(1000, (6, 64, 64)).astype("f4")
    views[:, :, 30], views[1, :5], views[2, 20:28, 33:40] = 0, 0, np.nan
    cleaner = Cleaner.of(Stack(views, flat=np.full((64, 64), 1100), dark=np.full((64, 64), 100)))
    values, holes, flaws = cleaner.clean(views)
    assert values[holes].mean() == pytest.approx(0.9, abs=0.02)
    for rows, columns in np.sort(rng.choice(65, (20, 2, 2)), axis=-1) + np.array([0, 1]):
        window = slice(*rows), slice(*columns)
        wider = cleaner.around(window, flaws)
        again = np.zeros_like(values)
        again[:, *wider] = cleaner.clean_again(views[:, *wider], wider, flaws)[0]
        np.testing.assert_array_equal(again[:, *window], values[:, *window])


def test_a_shape_is_fitted_through_flaws_and_they_are_named():
    scene = simulate(n_vertices=5, n_views=5, size=64, snr_db=30, kernel="bspline:3")
    views = scene.stack + scene.stack.max()
    views[1, :3], views[2, :, -2:], views[3, 30, 30], views[:, :, 25] = 0, 0, np.nan, 0
    result = reconstruct(Stack(views, warnings=(NOT_SQUARE,)), n_vertices=5, kernel="bspline:3")
    assert compare(result, scene.truth).vertex < 0.02
    assert {"bad-pixels", "filled-borders"} <= {note.code for note in result.notes}
    assert result.doubts == (NOT_SQUARE,)


def test_markers_are_found_through_flaws_and_they_are_named():
    views = simulate_marker_scan(n_views=8, n_markers=5, size=96, diameter=6).stack.data
    clean, spoilt = detect_markers(views), views.astype("u4")
    spoilt[:, :, 40], spoilt[:, 50, 50] = 0, 2**32 - 1
    found = detect_markers(Stack(spoilt, warnings=(NOT_SQUARE,)))
    for ours, theirs in zip(found.positions, clean.positions, strict=True):
        assert np.linalg.norm(ours[:, None] - theirs, axis=2).min(axis=0).max() < 0.3
    assert "1 column, 1 pixel in every view" in found.warnings[-1]
    assert found.doubts == (NOT_SQUARE,)
