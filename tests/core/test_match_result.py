from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from napari_polytomo import PolytomoError, orient, simulate, simulate_2d
from napari_polytomo.core.match_result import match_result


@pytest.mark.parametrize("seed", range(4))
def test_any_frame_hand_and_order_is_undone_despite_a_stray_view(seed):
    truth = simulate(shape="points", n_vertices=7, size=32, rng=seed).truth
    order = np.random.default_rng(seed).permutation(7)
    other = replace(truth, vertices=truth.vertices[order], amplitudes=truth.amplitudes[order])
    other = other.turned((-1) ** seed * Rotation.random(random_state=seed).as_matrix())
    other.rotations[0] = other.rotations[1]
    matched = match_result(replace(other, handedness_known=False), truth)
    assert_allclose(matched.vertices, truth.vertices, atol=1e-9)
    assert_allclose(matched.amplitudes, truth.amplitudes)
    assert_allclose(matched.rotations[1:], truth.rotations[1:], atol=1e-9)


def test_a_hand_that_is_known_stays():
    truth = simulate(size=32).truth
    known = replace(truth, handedness_known=True)
    assert_allclose(match_result(known, truth.mirrored()).vertices, truth.vertices)
    with pytest.raises(PolytomoError, match="same views"):
        match_result(truth, simulate(size=32, n_views=4).truth)


def test_a_frame_that_known_views_have_fixed_stays():
    truth = replace(simulate(size=32).truth, handedness_known=False)
    oriented = orient(truth, directions=truth.directions)
    assert not oriented.handedness_known
    assert_allclose(match_result(oriented, truth.mirrored()).rotations, oriented.rotations)


@pytest.mark.parametrize("shape", ["polygon", "points"])
def test_in_the_plane(shape):
    truth = simulate_2d(shape, size=32).truth
    quarter = {"vertices": truth.vertices[:, ::-1] * [-1, 1], "angles_deg": truth.angles_deg + 90}
    matched = match_result(replace(truth, **quarter).mirrored(), truth)
    assert_allclose(matched.vertices, truth.vertices, atol=1e-9)
    assert_allclose(matched.project(), truth.project(), atol=1e-9)
