import numpy as np
import pytest

from napari_polytomo import PolytomoError, compare, reconstruct, simulate


@pytest.fixture(scope="module")
def scene():
    return simulate(n_vertices=4, n_views=7, size=96, snr_db=35, rng=2)


@pytest.mark.parametrize("method", ["auto", "analytic"])
def test_excluded_views_keep_their_places_whatever_they_hold(scene, method):
    stack = scene.stack.copy()
    stack[2] = np.nan
    result = reconstruct(stack, n_vertices=4, method=method, exclude_views=[2])
    assert result.excluded_views == (2,)
    assert compare(result, scene.truth).vertex < 0.01


@pytest.mark.parametrize("views", [[7], [-1], [1.5], 3, range(5)])
def test_impossible_exclusions_are_named(scene, views):
    with pytest.raises(PolytomoError, match="exclude_views"):
        reconstruct(scene.stack, exclude_views=views)
