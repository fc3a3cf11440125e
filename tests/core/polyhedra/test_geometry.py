"""The fit's own hull and its search of poses, against Qhull and known poses."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from napari_polytomo import Stack, simulate
from napari_polytomo.core.base.progress import Progress
from napari_polytomo.core.data.polyhedron import area_vectors, surface_area, volume
from napari_polytomo.core.polyhedra.effort import Effort
from napari_polytomo.core.polyhedra.hull import quick_faces
from napari_polytomo.core.polyhedra.model import Model
from napari_polytomo.core.polyhedra.poses import place_views
from napari_polytomo.core.polyhedra.spectra import measure_lines, measure_spectra
from napari_polytomo.core.prepare.views import prepare_views


@pytest.mark.parametrize("jitter", [0, 1e-15, 1e-11, 1e-8, 0.3])
def test_hulls_match_qhull_on_flat_facets_and_repeated_points(jitter):
    rng = np.random.default_rng(0)
    for _ in range(100):
        points = rng.integers(0, 3, (rng.integers(12, 60), 3)).astype(float)
        points = (points + rng.normal(0, jitter, points.shape)) * 10 ** rng.uniform(-3, 3)
        faces, hull = quick_faces(points), ConvexHull(points, qhull_options="QJ")
        assert volume(points, faces) == pytest.approx(hull.volume, rel=1e-6)
        assert surface_area(points, faces) == pytest.approx(hull.area, rel=1e-6)
        assert abs(area_vectors(points, faces).sum(axis=0)).max() < 1e-9 * hull.area


def test_points_in_a_plane_have_no_faces():
    flat = np.random.default_rng(0).normal(size=(9, 2)) @ [[1, 2, 3], [0, 1, -1]]
    assert quick_faces(flat).shape == quick_faces(np.ones((5, 3))).shape == (0, 3)


def test_views_are_placed_against_a_known_shape():
    scene = simulate(n_views=20, size=96, snr_db=25)
    views = prepare_views(Stack(scene.stack), Progress())
    shape = Model(scene.truth.vertices, np.empty((0, 3, 3)), np.empty((0, 2)), np.empty(0))
    spectra = measure_spectra(views, None, Progress()).coarsest(128)
    placed = place_views(shape, measure_lines(views), spectra, Effort(progress=Progress()))
    np.testing.assert_allclose(placed.rotations, scene.truth.rotations, atol=0.03)
