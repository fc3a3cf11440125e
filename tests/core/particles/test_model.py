from dataclasses import replace

import numpy as np
import pytest

from napari_polytomo import render, simulate
from napari_polytomo.core.data.axis import series_rotations
from napari_polytomo.core.particles import model as terms
from napari_polytomo.core.particles.dented import Dented
from napari_polytomo.core.particles.faceted import Faceted
from napari_polytomo.core.particles.imaging import draw, linearise
from napari_polytomo.core.particles.model import Model
from napari_polytomo.core.particles.noise import structure, weighted
from napari_polytomo.core.particles.uncertainty import sharp_vertices
from napari_polytomo.core.particles.windows import Cutouts
from napari_polytomo.core.simulate.solids import NAMED

J = 5
GRAIN = Faceted.ellipsoid(np.diag([70.0, 50, 35]), np.array([1.0, -2, 0.5]), 10, 0.3).tidied(1)
CORE = Faceted.ellipsoid(np.eye(3) * 9, np.zeros(3), 8, 0.3).tidied(1)


def model_of(*solids, **fields):
    rotations = series_rotations(7.0, np.linspace(-60, 60, J))
    return Model(
        solids,
        rotations,
        np.zeros((J, 2)),
        np.full(J, 0.03),
        np.zeros((J, 3)),
        np.zeros((J, 5)),
        **fields,
    )


def windows_of(model, binning=1):
    windows = Cutouts.around(np.zeros((J, 64, 64)), model.shifts, np.array([32, 32])).windows(
        binning
    )
    return replace(windows, images=draw(model, windows)[0])


def test_pixels_agree_with_the_closed_form_transform():
    truth = simulate(size=64, n_views=J, kernel="gaussian:1.2").truth
    blur = np.sqrt(1.2**2 - 1 / 12 - 0.2**2)
    model = replace(
        model_of(Faceted.around(truth.vertices, 0.0), blur=blur),
        rotations=truth.rotations,
        shifts=truth.shifts,
        gains=np.ones(J),
    )
    drawn = draw(model, windows_of(model_of(GRAIN)))[0]
    assert np.linalg.norm(drawn - render(truth)) < 0.005 * np.linalg.norm(drawn)


def test_saturation_follows_the_exponential():
    slab = Faceted.around(NAMED["cube"] * 15.0, 0.0)
    model = replace(model_of(slab, saturation=2.0), rotations=np.tile(np.eye(3), (J, 1, 1)))
    assert windows_of(model).images[0, 32, 32] == pytest.approx(
        -np.expm1(-2 * 0.03 * 30) / 2, rel=1e-3
    )


EFFECTS = {"fringes": 4.0, "hardening": 0.02, "cone": 0.005, "diffraction": 0.0, "drift": 0.0}


@pytest.mark.parametrize(
    ("solids", "effects"),
    [((GRAIN,), {}), ((GRAIN, CORE), {}), ((Dented.over(GRAIN, 20),), {}), ((GRAIN,), EFFECTS)],
)
def test_derivatives_agree_with_finite_differences(solids, effects):
    model = model_of(*solids, saturation=0.7, density=0.8, blur=2.0, effects=effects)
    windows, rng, n = windows_of(model), np.random.default_rng(0), model.shape_size
    windows = replace(windows, weights=1e3 * windows.weights)  # So that no prior counts.
    here = linearise(model, windows)
    shared_steps = [(slice(n), 0.03), (terms.SATURATION, 0.02), (terms.BLUR, 0.2)]
    own_steps = [(slice(3), 0.005), (terms.SHIFT, 0.05), (slice(terms.GAIN, 10), 0.01)]
    if effects:
        shared_steps += zip(terms.FITTED_EFFECTS.values(), (0.1, 1e-3, 2e-4), strict=True)
        own_steps += [(10, 0.03), (11, 0.03), (slice(12, 14), 0.005)]
    for index, (part, size) in enumerate(shared_steps + own_steps):
        shared, own = np.zeros(n + terms.SHARED), np.zeros((J, terms.OWN))
        moving = shared if index < len(shared_steps) else own.T
        moving[part] = size * rng.normal(size=np.shape(moving[part]))
        there = linearise(model.moved(shared, own), windows)
        predicted = shared @ here.shared @ shared + np.einsum("ja,jab,jb", own, here.own, own)
        pull = shared @ there.shared_gradient + (own * there.own_gradient).sum()
        assert np.sqrt(there.cost / predicted) == pytest.approx(1, abs=0.06)
        assert -pull / np.sqrt(there.cost * predicted) > 0.86  # The cosine between the two.


def silhouette(shift):
    cube = Faceted.around(NAMED["cube"] * 12.3, 0.0)
    model = model_of(cube, saturation=1.0, blur=0.7)
    return replace(model, gains=np.full(J, 5.0), shifts=np.full((J, 2), shift))


@pytest.mark.parametrize("shift", [0.1, 0.25, 0.4])
def test_an_opaque_outline_moves_smoothly_and_as_its_derivatives_say(shift):
    upright = np.tile(np.eye(3), (J, 1, 1))  # Its edges then cross whole rows of samples at once.
    here, there = (replace(silhouette(each), rotations=upright) for each in (0.0, shift))
    windows = windows_of(here, binning=2)
    moved = replace(windows, images=draw(there, windows)[0])
    x = 2.0 * np.arange(32)
    before, after = (np.average(x, weights=each.images[0].sum(0)) for each in (windows, moved))
    assert after - before == pytest.approx(shift, abs=0.08)

    windows = windows_of(silhouette(shift), binning=2)
    equations = linearise(silhouette(0.0), windows)
    steps = equations.own_gradient[:, terms.SHIFT] / equations.own[:, [3, 4], [3, 4]]
    assert steps.mean() == pytest.approx(shift, rel=0.4)


def test_a_cone_beam_gives_the_chords_of_its_rays():
    cube = Faceted.around(NAMED["cube"] * 12.0, 0.0)
    model = replace(
        model_of(cube, blur=0.01, cone=1 / 100),
        rotations=np.tile(np.eye(3), (J, 1, 1)),
    )
    x = np.arange(32) + 0.5  # A ray enters the near face, and leaves by the far one or a side.
    depths = (np.minimum(100 * 12 / x - 100, 12) + 12).clip(0)
    drawn = windows_of(model).images[0, 32, 32:] / 0.03
    np.testing.assert_allclose(drawn, depths, atol=1.0)
    assert drawn.sum() == pytest.approx(depths.sum(), rel=0.005)


def test_correlated_noise_is_whitened_and_is_no_structure():
    model, rng = model_of(GRAIN), np.random.default_rng(0)
    clean = windows_of(model)
    noise = rng.normal(0, 0.02, clean.images.shape).astype(np.float32)
    noisy = replace(clean, images=clean.images + noise + np.roll(noise, 1, 2) / 2)
    whitened = weighted(noisy, model)
    assert linearise(model, whitened).cost / noise.size == pytest.approx(1, abs=0.05)
    assert whitened.taps[:, 0, 0].mean() == pytest.approx(0.47, abs=0.06)
    assert abs(structure(noisy, model).mean()) < 0.015**2
    assert structure(noisy, replace(model, solids=(GRAIN, CORE), density=1.0)).mean() > 0.1**2


@pytest.mark.parametrize(("error", "count"), [(0.05, 6), (1e-4, 12)])
def test_corners_merge_only_within_their_errors(error, count):
    octahedron = Faceted.around(20.0 * NAMED["octahedron"], 2.0)
    measured = octahedron.moved(np.random.default_rng(0).normal(0, 0.05, octahedron.size))
    vertices, _ = sharp_vertices(measured, error**2 * np.eye(measured.size))
    assert len(vertices) == count
    np.testing.assert_allclose(np.linalg.norm(vertices, axis=1), 20, atol=0.8)


@pytest.mark.parametrize("solid", [GRAIN, Dented.over(GRAIN, 20)])
def test_parts_come_and_go_without_changing_the_shape(solid):
    richer = solid.elaborated(solid.parts + 8, np.random.default_rng(0))
    assert richer.parts == solid.parts + 8
    assert richer.simplified(solid.parts).measures[0] == pytest.approx(solid.measures[0], rel=0.06)


def test_objects_all_round_a_wrong_solid_do_not_pass_for_film():
    model = model_of(GRAIN)
    windows = windows_of(model)
    y, x = np.indices((64, 64))
    waves = (windows.images.max() * np.sin(x / 3) * np.sin(y / 3)).astype(np.float32)
    assert structure(replace(windows, images=windows.images + waves), model).min() > 0.3**2
