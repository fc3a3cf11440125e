import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from napari_polytomo import PolytomoError, simulate
from napari_polytomo.core.data.polyhedron import hull_faces, merge_facets
from napari_polytomo.core.polyhedra.symmetry import congruences
from napari_polytomo.core.simulate.solids import NAMED


@pytest.mark.parametrize(
    ("name", "sides", "dihedral_deg", "symmetries"),
    [
        ("tetrahedron", [3] * 4, 70.529, 24),
        ("cube", [4] * 6, 90, 48),
        ("cuboctahedron", [4] * 6 + [3] * 8, 125.264, 48),
        ("dodecahedron", [5] * 12, 116.565, 120),
    ],
)
def test_named_solids(name, sides, dihedral_deg, symmetries):
    truth = simulate(name, n_views=1, size=32).truth
    assert [len(facet.vertices) for facet in truth.facets] == sides
    for facet in truth.facets:
        angles = list(facet.dihedral_angles_deg.values())
        assert angles == pytest.approx([dihedral_deg] * len(facet.vertices), abs=1e-3)
    assert len(truth.vertices) - len(truth.edges) + len(truth.facets) == 2
    assert congruences(truth.vertices, truth.vertices, 1e-6) == symmetries


@pytest.mark.parametrize("seed", range(5))
def test_measures_agree_with_qhull_and_facets_face_outward(seed):
    truth = simulate(n_vertices=5 + 4 * seed, n_views=1, size=32, rng=seed).truth
    hull = ConvexHull(truth.vertices)
    assert truth.volume == pytest.approx(hull.volume)
    assert truth.surface_area == pytest.approx(hull.area)
    assert sum(facet.area for facet in truth.facets) == pytest.approx(hull.area)
    for facet in truth.facets:
        assert np.linalg.det(truth.vertices[list(facet.vertices[:3])]) > 0
        assert truth.vertices[facet.vertices[0]] @ facet.normal > 0
    turned = truth.vertices[::-1] @ Rotation.random(rng=seed).as_matrix()
    assert congruences(truth.vertices, -turned, 1e-6) == 1
    assert congruences(truth.vertices, 1.01 * turned, 1e-3) == 0


def test_facets_merge_only_within_the_errors():
    cube = 50 * NAMED["cube"] + np.random.default_rng(0).normal(0, 0.3, (8, 3))
    assert len(merge_facets(cube, hull_faces(cube), np.full((8, 3), 0.3))) == 6
    assert len(merge_facets(cube, hull_faces(cube), np.full((8, 3), 0.001))) > 9


def test_flat_vertices_are_refused():
    with pytest.raises(PolytomoError, match="one plane"):
        hull_faces(NAMED["cube"] * [1, 1, 0])
