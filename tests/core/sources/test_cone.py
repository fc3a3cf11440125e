import numpy as np
import pytest
from scipy.spatial.distance import pdist

from napari_polytomo import Stack, reconstruct, render
from napari_polytomo.core.data.axis import series_rotations

TILTS, DISTANCE = np.arange(9) * 20.0, 250.0


def spots_in_a_cone(points, size=96):
    turned = points @ series_rotations(172.0, TILTS).mT
    scales = DISTANCE / (DISTANCE + turned[..., 2:])
    grid = np.moveaxis(np.indices((size, size))[::-1] - (size - 1) / 2, 0, -1)
    squares = ((grid - (turned[..., :2] * scales)[:, :, None, None]) ** 2).sum(axis=-1)
    return (scales[..., None] ** 2 * np.exp(-squares / (2 * 1.3**2))).sum(axis=1)


@pytest.mark.parametrize("known", [DISTANCE, None])
def test_point_sources_in_a_cone_beam_have_their_true_distances_and_hand(known):
    rng = np.random.default_rng(0)
    points = rng.uniform(-27, 27, (7, 3))
    clean = spots_in_a_cone(points)
    stack = Stack(clean + rng.normal(0, 0.03, clean.shape), TILTS, source_distance=known)
    result = reconstruct(stack, shape="points")
    assert (result.reliable, result.handedness_known) == (True, True)
    np.testing.assert_allclose(np.sort(pdist(result.vertices)), np.sort(pdist(points)), atol=0.3)
    # Mirrored in z, they would lie up to twice their depth away.
    np.testing.assert_allclose(
        np.sort(result.vertices, axis=0), np.sort(points - points.mean(axis=0), axis=0), atol=0.5
    )
    assert (render(result) - clean).std() < 0.003
