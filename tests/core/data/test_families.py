from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import HalfspaceIntersection
from scipy.spatial.transform import Rotation

from napari_polytomo import load_result, simulate, simulate_microscope
from napari_polytomo.core.data.habit import FAMILIES, ring
from napari_polytomo.core.data.measures import family_measures, measure_errors
from napari_polytomo.core.simulate.solids import NAMED, make_solid

TEMPLATE = simulate("cube", n_views=3, size=32).truth


def solid(vertices, seed=0):
    turned = Rotation.random(rng=seed).apply(vertices)
    return replace(TEMPLATE, vertices=turned - turned.mean(axis=0))


def wulff(distances, wobble=0.0, seed=0):
    """A crystal with each family's planes at a distance, and each normal a little out of true."""
    planes = np.concatenate(
        [np.c_[FAMILIES[name], np.full(len(FAMILIES[name]), -d)] for name, d in distances.items()]
    )
    planes[:, :3] /= np.linalg.norm(planes[:, :3], axis=1, keepdims=True)
    planes[:, :3] += np.random.default_rng(seed).normal(0, wobble, (len(planes), 3))
    corners = HalfspaceIntersection(planes, np.zeros(3)).intersections
    return solid(np.unique(corners.round(9), axis=0), seed)


def counts(result):
    return {name: family.count for name, family in result.families.items()}


@pytest.mark.parametrize("seed", range(3))
def test_cubic_habits_are_indexed_in_any_attitude(seed):
    assert counts(solid(NAMED["cube"] * [1, 1, 3], seed)) == {"{100}": 6}
    assert counts(solid(NAMED["tetrahedron"], seed)) == {"{111}": 4}
    assert counts(wulff({"{110}": 10}, seed=seed)) == {"{110}": 12}
    assert counts(wulff({"{100}": 10, "{111}": 16}, 0.02, seed)) == {"{100}": 6, "{111}": 8}
    three = wulff({"{100}": 10, "{111}": 10.5, "{110}": 10.2}, 0.03, seed)
    assert counts(three) == {"{100}": 6, "{111}": 8, "{110}": 12}
    for facet in solid(NAMED["truncated octahedron"], seed).facets:
        assert facet.family == {4: "{100}", 6: "{111}"}[len(facet.vertices)]


def test_other_shapes_have_no_families():
    others = [NAMED[name] for name in NAMED if "cub" not in name and "ahedron" not in name]
    others += [NAMED["icosahedron"], NAMED["dodecahedron"], np.r_[ring(8, 1), ring(8, -1)]]
    others += [make_solid("random", n, np.random.default_rng(n)) for n in range(5, 30)]
    for vertices in others:
        assert {facet.family for facet in solid(vertices).facets} == {None}
    assert simulate(shape="points", size=32).truth.families == {}


def test_shares_and_distances_are_those_of_the_regular_solid():
    families = solid(10 * NAMED["truncated octahedron"]).families
    assert families["{100}"].share == pytest.approx(6 / (6 + 12 * 3**0.5))
    assert families["{100}"].distance == pytest.approx(20)
    assert families["{111}"].distance == pytest.approx(10 * 3**0.5)
    assert families["{111}"].share_error is None


def test_errors_match_the_scatter_and_are_saved(tmp_path):
    result = solid(10 * NAMED["truncated octahedron"])
    covariance = 0.05**2 * np.eye(result.vertices.size)
    fields = measure_errors(result.vertices, result.faces, result.facets, covariance)
    noisy = np.random.default_rng(0).normal(result.vertices, 0.05, (800, 24, 3))
    scatter = family_measures(noisy, result.facets).std(axis=0)
    np.testing.assert_allclose(fields["family_errors"], scatter, rtol=0.1)
    (result := replace(result, **fields)).save(tmp_path / "a.json")
    assert load_result(tmp_path / "a.json").families == result.families
    assert result.families["{111}"].share_error == pytest.approx(scatter[1, 0], 0.1)


def test_a_mirrored_field_has_the_same_projections():
    tilts = np.linspace(-40, 60, 5)
    field = simulate_microscope(n_particles=2, tilts_deg=tilts, size=48, radius=7).truth
    mirror = field.mirrored()
    np.testing.assert_allclose(mirror.positions, field.positions * [1, 1, -1], atol=1e-6)
    np.testing.assert_allclose(mirror.tilts_deg, -field.tilts_deg, atol=1e-6)
    np.testing.assert_allclose(
        mirror.geometry.project(mirror.positions),
        field.geometry.project(field.positions),
        atol=1e-6,
    )
    assert not mirror.handedness_known
