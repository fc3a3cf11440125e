from dataclasses import dataclass
from typing import Annotated

import numpy as np

from napari_polytomo.core.base.arrays import Array, Indexed


@dataclass(frozen=True)
class Fit(Indexed):
    points: Annotated[Array, "K"]
    gains: Annotated[Array, "J"] | None
    noise: Annotated[Array, "J"] | None = None


def test_only_the_arrays_along_an_axis_are_indexed():
    fit = Fit(np.arange(3), np.arange(3, 6))
    assert (fit.of_points([2]).points.tolist(), fit.of_points([2]).gains.size) == ([2], 3)
    last = fit.of_views([2])
    assert (last.points.size, last.gains.tolist(), last.noise) == (3, [5], None)
    assert fit.with_views([0], last).gains.tolist() == [5, 4, 5]
    assert fit.gains.tolist() == [3, 4, 5]
