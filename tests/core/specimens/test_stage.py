from dataclasses import replace

import numpy as np
import pytest

from napari_polytomo import PolytomoError, Stack, calibrate, load_result
from napari_polytomo.core.simulate.specimens import misalignment, simulate_specimen

HALF, TURN = np.arange(0, 180, 3.0), np.arange(0, 360, 10.0)


@pytest.mark.parametrize(
    ("angles", "options"),
    [
        (HALF, {"offset": 3.3, "axis_deg": 1.5, "polarity": "dark"}),
        (TURN, {"offset": -2.6, "axis_deg": 87}),
        (TURN, {"offset": 24.2}),
        (TURN, {"offset": 2.0, "source_distance": 150}),
        (TURN, {"offset": 2.0, "source_distance": 150, "axis_deg": 178}),
    ],
    ids=["half turn", "level axis", "offset scan", "cone", "cone turning the other way"],
)
def test_the_axis_of_a_steady_stage(angles, options):
    stack, truth, _ = simulate_specimen("pillar", angles, **options)
    result = calibrate(stack, using="stage")
    assert result.reliable
    assert result.polarity == options.get("polarity", "bright")
    assert misalignment(truth, result.geometry, 64) < 0.2
    assert not np.ptp(result.geometry.shifts, axis=0).any()


def test_one_row_is_enough_and_the_result_loads_again(tmp_path):
    stack, _, _ = simulate_specimen("grain", HALF, offset=-4.4)
    calibrate(replace(stack, data=stack.data[:, 30:31])).save(tmp_path / "scan.json")
    result = load_result(tmp_path / "scan.json")
    assert result.reliable
    assert result.geometry.shifts[0] == pytest.approx([-4.4, 0], abs=0.25)
    assert "steady-stage" in [remark.code for remark in result.assumptions]


def test_a_stage_that_shakes_is_doubted():
    stack, _, _ = simulate_specimen("grain", TURN, jitter=1.5)
    assert not calibrate(stack, using="stage").reliable


def test_what_the_stage_cannot_do_is_refused():
    noise = np.random.default_rng(0).normal(size=(len(TURN), 32, 32))
    for stack, options, message in [
        (Stack(noise, TURN), {}, "nothing in common"),
        (Stack(noise), {}, "no stage angles"),
        (Stack(noise, TURN), {"beam": "cone"}, "source distance"),
        (Stack(noise, TURN), {"diameter": 5}, "using='markers'"),
    ]:
        with pytest.raises(PolytomoError, match=message):
            calibrate(stack, using="stage", **options)
