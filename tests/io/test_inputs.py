"""Whichever function made a result, saving it never replaces a file that its stack came from."""

from functools import partial

import numpy as np
import pytest

from napari_polytomo import (
    PolytomoError,
    calibrate,
    read_stack,
    reconstruct,
    reconstruct_2d,
    simulate,
    simulate_2d,
    simulate_marker_scan,
    write_result,
)
from napari_polytomo.io.stacks import read_sinogram


def test_a_calibration_keeps_the_stack_s_tilt_file(tmp_path):
    scan = simulate_marker_scan(beam="parallel", n_views=12, n_markers=5, size=64)
    np.save(tmp_path / "a.npy", scan.stack.data)
    np.savetxt(tilts := tmp_path / "a.tlt", scan.stack.angles_deg)
    result, before = calibrate(read_stack(tmp_path / "a.npy")), tilts.read_bytes()
    with pytest.raises(PolytomoError, match="is an input"):
        result.save(tilts)
    assert tilts.read_bytes() == before
    result.save(tmp_path / "refined.tlt")


@pytest.mark.parametrize("method", ["auto", "moments", "2D"])
def test_a_shape_keeps_its_views(method, tmp_path):
    if method == "2D":
        images = simulate_2d("points", n_vertices=3, n_views=5, size=96, snr_db=35).sinogram
        read, solve = read_sinogram, partial(reconstruct_2d, shape="points", n_vertices=3)
    else:
        kernel = "bspline:12" if method == "moments" else "bspline:3"
        images = simulate(n_vertices=5, n_views=5, size=64, kernel=kernel).stack
        read, solve = read_stack, partial(reconstruct, n_vertices=5, kernel=kernel, method=method)
    np.save(path := tmp_path / "a.npy", images)
    with pytest.raises(PolytomoError, match="is an input"):
        write_result(solve(read(path)), path, format="json")
    np.testing.assert_array_equal(np.load(path), images)
