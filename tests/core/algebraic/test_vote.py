from dataclasses import replace

import numpy as np
import pytest

from napari_polytomo import factorise, find_vertices, pair_vertices, simulate
from napari_polytomo.core.algebraic.resynthesis import ORDERS, Solid, cast_ballot
from napari_polytomo.core.algebraic.vote import pair_and_factorise
from napari_polytomo.core.base.errors import Cancelled
from napari_polytomo.core.base.progress import Progress
from napari_polytomo.core.data.metrics import compare


def roots_of(**options):
    scene = simulate(n_vertices=5, size=128, **options)
    found = find_vertices(scene.stack, n_vertices=5, kernel="bspline:8", method="analytic")
    return scene.truth, found


def test_the_true_solid_resynthesises_the_moments_and_finds_the_poses():
    truth, found = roots_of(snr_db=60)
    views, ones = found.evidence.scaled(1 / 50), np.ones(len(ORDERS))
    axes = truth.rotations[:, 0] + 1j * truth.rotations[:, 1]
    moments = Solid(truth.vertices / 50, ones, ones).moments(axes)
    np.testing.assert_allclose(moments, views.moments, atol=1e-4)
    solid = Solid(truth.vertices / 50, abs(moments).mean(axis=0), 0.05 * ones)
    np.testing.assert_allclose(cast_ballot(solid, views).best_axes, axes, atol=0.02)


def test_the_views_outvote_those_that_mislead_the_pairing():
    truth, found = roots_of(n_views=12, snr_db=8)
    assert compare(factorise(pair_vertices(found)), truth).direction > 0.116
    with_gap = replace(found, positions=(np.empty((0, 2)), *found.positions))
    result = pair_and_factorise(with_gap, "polyhedron", Progress())
    assert (result.excluded_views, result.reliable) == ((0,), False)
    result = replace(
        result, rotations=result.rotations[1:], shifts=result.shifts[1:], excluded_views=()
    )
    errors = compare(result, truth)
    assert errors.vertex < 0.06
    assert errors.direction < 0.01
    landed = result.geometry.project(result.vertices[errors.order])
    assert np.median(abs(landed - truth.geometry.project(truth.vertices))) < 2


def test_cancelling_the_vote():
    def cancel(fraction, message):
        if "vote" in message:
            raise Cancelled

    with pytest.raises(Cancelled):
        pair_and_factorise(roots_of(n_views=4, snr_db=0)[1], "polyhedron", Progress(cancel))
