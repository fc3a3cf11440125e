"""Dot tests, ⟨P x, y⟩ = ⟨x, Pᵀ y⟩, and the two ways to back-project against each other."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_polytomo import reconstruct_volume
from napari_polytomo.core.base.progress import Progress
from napari_polytomo.core.tomogram import fbp
from napari_polytomo.core.tomogram.weights import Weights

EVERY = slice(None)


def lean(geometry):
    turn = Rotation.from_euler("x", 15, degrees=True).as_matrix()
    return replace(geometry, rotations=turn @ geometry.rotations)


def upright(geometry):
    turns = geometry.rotations
    angles = np.arctan2(-turns[:, 2, 0], turns[:, 2, 2])
    return replace(geometry, rotations=Rotation.from_euler("y", angles[:, None]).as_matrix())


def random_voxels(slab, blur):
    """Of either sign. The end planes are empty, since the projector continues them."""
    voxels = np.random.default_rng(0).normal(size=slab.empty().shape).astype("f4")
    voxels = ndimage.gaussian_filter(voxels, blur)
    voxels[..., [0, -1]] = 0
    return voxels


# A cone's two kernels each interpolate on their own grid, so they match only for smooth voxels.
@pytest.mark.parametrize(
    ("beam", "change", "blur", "tolerance"),
    [("parallel", None, 0, 1e-4), ("parallel", lean, 0, 1e-4), ("cone", None, 1.5, 3e-3)],
)
def test_back_projection_is_the_adjoint_of_projection(phantom, beam, change, blur, tolerance):
    slab = reconstruct_volume(*phantom.scan(beam, np.arange(5, 360, 40.0), change))._whole
    voxels, back = random_voxels(slab, blur), slab.empty()
    projected = slab.project(voxels, EVERY)
    views = projected + np.random.default_rng(1).normal(0, projected.std(), projected.shape)
    views = ndimage.gaussian_filter(views.astype("f4"), (0, blur, blur))
    slab.back_project(views, EVERY, back)
    expected = np.sum(projected * views, dtype=float)
    assert np.sum(voxels * back, dtype=float) == pytest.approx(expected, rel=tolerance)


@pytest.fixture(scope="module")
def many_views(phantom):
    stack, truth = phantom.scan("parallel", np.arange(0, 180, 1.7), upright, shift_jitter=1)
    return reconstruct_volume(stack, truth)


def test_the_fourier_method_is_the_adjoint_of_projection_after_the_filter(many_views):
    slab = many_views._whole
    assert many_views._solve is fbp.fourier_back_projection
    back = fbp.fourier_back_projection(slab, Progress())
    voxels = random_voxels(slab, 1.5)
    voxels[..., 1:-1] += (ndimage.gaussian_filter(back, 1) * voxels.std() / back.std())[..., 1:-1]
    every = np.arange(len(slab.views))
    ((_, filtered),) = fbp.filtered_views(
        slab, Weights.of(slab.orbit), every, len(every), np.matrix_transpose, Progress()
    )
    expected = np.sum(slab.project(voxels, EVERY) * filtered, dtype=float)
    assert np.sum(voxels * back, dtype=float) == pytest.approx(expected, rel=2e-3)


def test_the_fourier_method_is_as_accurate_in_any_part(phantom, many_views, monkeypatch):
    whole = np.asarray(many_views)
    plain = replace(many_views, _solve=fbp.filtered_back_projection)
    assert phantom.error(many_views, whole) < 1.02 * phantom.error(plain) < 0.15
    monkeypatch.setattr(fbp, "MAX_WAVES", 2**13)
    part = np.s_[5:30, 20:24, 11:47]
    np.testing.assert_allclose(many_views[part], whole[part], atol=3e-3 * whole.max())
