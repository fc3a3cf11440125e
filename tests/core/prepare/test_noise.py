import numpy as np
import pytest

from napari_polytomo.core.data.kernel import Kernel
from napari_polytomo.core.prepare.noise import mend_hot_pixels, without_hot_pixels


def test_hot_and_dead_pixels_go_alone_in_pairs_and_on_the_edge():
    clean = np.random.default_rng(0).normal(size=(60, 70))
    image = clean.copy()
    image[[0, 20, 20, 59, 31], [0, 10, 11, 40, 69]] += [90, 80, 70, -60, 100]
    assert mend_hot_pixels(image, 1.0) == 5
    assert abs(image - clean).max() < 4


@pytest.mark.parametrize("kernel", ["gaussian:0.57", "bspline:3", "gaussian:2"])
def test_a_blurred_spot_stays_wherever_it_lies(kernel):
    for x, y in np.random.default_rng(0).uniform(-0.5, 0.5, (200, 2)):
        spot = np.outer(*Kernel.parse(kernel).profile(np.arange(-9, 10) - np.c_[[y, x]]))
        np.testing.assert_array_equal(without_hot_pixels(spot, 1e-9), spot)
