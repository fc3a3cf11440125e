import numpy as np
import pytest

from napari_polytomo.core.data.axis import series_rotations, untie_step
from napari_polytomo.core.data.geometry import turn_views


@pytest.mark.parametrize("roll_step", [0.0, 0.3, -2.0])
def test_a_step_keeps_the_views_in_a_series(roll_step):
    tilts, steps = np.array([-50.0, 0, 70, 130]), np.array([0.0, 1e-9, -0.4, 2.5])
    rotations = series_rotations(25.0, tilts)
    turns = untie_step(np.array([roll_step]), steps[:, None], rotations)[1]
    expected = series_rotations(25 + np.degrees(roll_step), tilts + np.degrees(steps))
    np.testing.assert_allclose(turn_views(rotations, turns), expected, atol=1e-12)
