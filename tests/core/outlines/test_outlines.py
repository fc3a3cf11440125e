from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from napari_polytomo import factorise, find_vertices, pair_vertices, simulate
from napari_polytomo.core.base.errors import Cancelled
from napari_polytomo.core.data.metrics import compare
from napari_polytomo.core.polyhedra.bounds import projected_vertex_bound

SAMPLE = Path(__file__).parents[3] / "sample_data" / "polyhedron.tif"


def test_vertices_inside_the_outline_too_are_found_near_the_bound():
    scene = simulate(n_vertices=6, size=128, snr_db=15, rng=2)
    found = find_vertices(900 - 3 * scene.stack, n_vertices=6)
    true = scene.truth.geometry.project(scene.truth.vertices)
    assert any(len(ConvexHull(view).vertices) < 6 for view in true)
    nearest = [f[cdist(t, f).argmin(axis=1)] for t, f in zip(true, found.positions, strict=True)]
    assert np.sqrt(np.mean(((nearest - true) / projected_vertex_bound(scene.truth)) ** 2)) < 1.6
    assert not found.warnings + found.doubts
    result = factorise(pair_vertices(found))
    assert result.reliable
    assert compare(result, scene.truth).vertex < 0.01


def test_the_stages_solve_the_sample_with_nothing_given():
    result = factorise(pair_vertices(find_vertices(tifffile.imread(SAMPLE)[:3])))
    assert (len(result.vertices), result.reliable) == (6, True)


def test_a_shallow_vertex_left_out_of_every_view_is_a_doubt():
    corners = simulate(n_vertices=4, size=96).truth.vertices
    stack = simulate(np.r_[corners, [1.25 * corners[:3].mean(axis=0)]], size=96, snr_db=30).stack
    result = factorise(pair_vertices(find_vertices(stack, n_vertices=4)))
    assert ["more than noise" in doubt for doubt in result.doubts] == [True]


def test_cancelling_while_counting():
    def cancel(fraction, message):
        if message.startswith("Counting"):
            raise Cancelled

    with pytest.raises(Cancelled):
        find_vertices(simulate(n_views=3, size=48, snr_db=20).stack, progress=cancel)
