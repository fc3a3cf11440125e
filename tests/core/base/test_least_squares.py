from dataclasses import replace

import numpy as np
from scipy.optimize import lsq_linear

from napari_polytomo.core.base.least_squares import NormalEquations, minimise, unbounded


def equations_of(residuals, shared, own):
    columns = np.concatenate([shared, own, residuals[..., None]], axis=-1)
    return NormalEquations.from_products(columns.mT @ columns, shared.shape[-1])


def linear_problem():
    rng = np.random.default_rng(0)
    shared, own, data = (
        rng.normal(size=(4, 20, 3)),
        rng.normal(size=(4, 20, 2)),
        rng.normal(size=(4, 20)),
    )
    dense = np.c_[shared.reshape(80, 3), np.einsum("jnq,jk->jnkq", own, np.eye(4)).reshape(80, 8)]
    return equations_of(data, shared, own), dense, data.ravel()


def test_the_schur_step_is_the_dense_solution():
    equations, dense, data = linear_problem()
    shared, own = equations.step(0)
    np.testing.assert_allclose(np.r_[shared, own.ravel()], np.linalg.lstsq(dense, data)[0])


def test_the_others_make_up_for_a_parameter_that_meets_its_bound():
    equations, dense, data = linear_problem()
    room, free = unbounded(11), equations.step(0)[0]
    room[:, 1] = -abs(free[1]) / 3, abs(free[1]) / 3
    shared, own = replace(equations, room=room[:, :3]).step(0)
    np.testing.assert_allclose(np.r_[shared, own.ravel()], lsq_linear(dense, data, room).x)


def test_a_gauge_removes_its_parameter_from_the_covariance():
    equations, dense, _ = linear_problem()
    shared, own = equations.covariance(np.array([[1.0, 0, 0]]))
    expected = np.linalg.inv(dense[:, 1:].T @ dense[:, 1:])
    np.testing.assert_allclose(shared, np.pad(expected[:2, :2], (1, 0)), atol=1e-10)
    np.testing.assert_allclose(own[-1], expected[-2:, -2:], atol=1e-10)


def test_a_shared_rate_and_own_heights_are_recovered():
    t, heights = np.linspace(0, 2, 30), np.array([[1.0], [2.0], [5.0]])

    def linearise(state):
        decay = np.exp(-state[0] * t) * np.ones((3, 1))
        residuals = heights * np.exp(-1.7 * t) - state[1] * decay
        return equations_of(residuals, (-t * state[1] * decay)[..., None], decay[..., None])

    start = np.array([8.0]), np.ones((3, 1))
    (rate, found), _ = minimise(start, linearise, lambda state, a, b: (state[0] + a, state[1] + b))
    np.testing.assert_allclose(rate, 1.7)
    np.testing.assert_allclose(found, heights)
