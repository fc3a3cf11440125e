"""The freedom of the views and the prior on their tilts, on a toy problem of marked points."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pytest

from napari_polytomo import PolytomoError, Stack
from napari_polytomo.core.base.least_squares import NormalEquations
from napari_polytomo.core.data.axis import series_axis_deg, series_rotations, series_tilts
from napari_polytomo.core.data.geometry import turn_views
from napari_polytomo.core.data.rigid import camera_derivatives, rigid_gauge
from napari_polytomo.core.search.driver import agreeing_views, descend, rank
from napari_polytomo.core.search.orders import usual_orders
from napari_polytomo.core.search.poses import Poses
from napari_polytomo.core.search.trend import find_trend

STAGE = np.linspace(-60, 60, 13)
PLACES = np.arange(13)


@dataclass(frozen=True, eq=False)
class Points:
    points: np.ndarray
    rotations: np.ndarray
    shifts: np.ndarray

    def seen(self):
        return self.points @ self.rotations[:, :2].mT + self.shifts[:, None]

    def moved(self, shared, own):
        rotations = turn_views(self.rotations, own[:, :3])
        return Points(self.points + shared.reshape(-1, 3), rotations, self.shifts + own[:, 3:])


def fitted(tilts, poses, noise, rng, start=STAGE):
    truth = Points(rng.normal(0, 10, (6, 3)), series_rotations(8, tilts), np.zeros((13, 2)))
    data, flat = truth.seen() + rng.normal(0, noise, (13, 6, 2)), np.arange(18) % 3 < 2

    def linearise(at):
        shared, own = camera_derivatives(at.points @ at.rotations.mT, at.rotations)
        misses = (data - at.seen()).reshape(13, -1)
        columns = np.concatenate([shared[:, flat], own[:, flat], misses[..., None]], -1) / noise
        return NormalEquations.from_products(columns.mT @ columns, shared.shape[-1])

    fit = descend(
        replace(truth, rotations=series_rotations(0, start)), linearise, Points.moved, poses
    )
    gauge = rigid_gauge(fit.model.points, 18)
    misses = series_tilts(fit.model.rotations) - tilts
    return (
        fit.model,
        misses - misses.mean(),
        poses.errors(fit.equations, fit.model.rotations, gauge, 1)[1],
    )


def test_a_step_of_any_size_keeps_a_series_exactly_one():
    steps = np.random.default_rng(0).normal(0, 0.7, 13)
    rotations = series_rotations(20, STAGE)
    turns = Poses("axis").widen(np.array([0.4, 0, 0]), steps[:, None], rotations)[1]
    expected = series_rotations(20 + np.degrees(0.4), STAGE + np.degrees(steps))
    np.testing.assert_allclose(turn_views(rotations, turns), expected, atol=1e-12)


def test_the_stage_steadies_loose_tilts_and_the_errors_hold():
    rng, ratios, gains = np.random.default_rng(0), [], []
    for _ in range(10):
        tilts = STAGE + rng.normal(0, 0.5, 13)
        _, misses, errors = fitted(tilts, Poses("axis", PLACES, STAGE), 1.0, rng)
        ratios.append(misses / errors)
        gains.append(fitted(tilts, Poses("axis"), 1.0, rng)[1].std() / misses.std())
    assert np.sqrt(np.mean(np.square(ratios))) == pytest.approx(1, abs=0.25)
    assert np.median(gains) > 4


@pytest.mark.parametrize("tilts", [1.3 * STAGE, STAGE + 15 * (PLACES == 4)])
def test_a_wrong_stage_does_not_pull_what_the_images_fix(tilts):
    misses = fitted(tilts, Poses("axis", PLACES, STAGE), 0.05, np.random.default_rng(0))[1]
    assert abs(misses).max() < 0.6


def test_held_tilts_stay_while_the_axis_moves():
    poses = Poses("axis", PLACES, STAGE, held=True)
    model = fitted(STAGE + 2 * (PLACES % 2), poses, 0.05, np.random.default_rng(0))[0]
    np.testing.assert_allclose(series_tilts(model.rotations), STAGE, atol=1e-9)
    assert series_axis_deg(model.rotations) == pytest.approx(8, abs=1)


@pytest.mark.parametrize(
    ("tilts", "stage", "source"),
    [
        (200 - STAGE, STAGE, "stage"),
        (STAGE, np.random.default_rng(0).permutation(STAGE), "order"),
        (3 * STAGE, None, "order"),
        (STAGE[next(usual_orders(13))], None, "sorted"),
    ],
)
def test_the_trend_names_its_source_and_a_lone_outlier(tilts, stage, source):
    trend = find_trend(tilts + 4 * (PLACES == 5), stage, PLACES)
    assert trend.source == source
    assert np.flatnonzero(trend.outliers).tolist() == [5]
    assert trend.gaps[5] == pytest.approx(-4, abs=0.2)


def test_even_steps_allow_for_a_view_that_is_left_out():
    assert abs(find_trend(np.delete(STAGE, 7), None, np.delete(PLACES, 7)).gaps).max() < 1e-6


@pytest.mark.parametrize(
    ("angles", "given", "message"),
    [
        ("fixed", None, "needs the stage"),
        ("fixed", np.zeros(13), "needs the stage"),
        (STAGE, STAGE, "must be one of"),
    ],
)
def test_bad_uses_of_angles_are_refused(angles, given, message):
    with pytest.raises(PolytomoError, match=message):
        Poses.of(Stack(np.zeros((13, 8, 8)), given), angles)


def test_ranking_skips_refusals_stops_early_and_says_why(caplog):
    def refuse():
        raise PolytomoError("No axis.")

    attempts = [
        refuse,
        lambda: {"far": 9},
        lambda: {"near": 1, "middling": 5},
        lambda: {"never": 0},
    ]
    with caplog.at_level(logging.DEBUG, "napari_polytomo"):
        assert rank(attempts, lambda all_: all_, lambda best: best < 2) == [1, 5, 9]
    assert "No axis." in caplog.text
    assert "Chose near" in caplog.text
    with pytest.raises(PolytomoError, match="No axis"):
        rank([refuse], list)


@pytest.mark.parametrize(
    ("misfits", "kept"), [([1, 1, 9, 1, 1], [0, 1, 3, 4]), ([1, 9, 9, 1, 1], range(5))]
)
def test_only_a_few_views_can_be_outliers(misfits, kept):
    assert agreeing_views(np.array(misfits), 3).tolist() == list(kept)
