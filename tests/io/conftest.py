from dataclasses import replace

import numpy as np
import pytest
from hypothesis import settings
from scipy.spatial.transform import Rotation

from napari_polytomo.core.data.reconstruction import Reconstruction
from napari_polytomo.core.simulate.markers import simulate_marker_tracks
from napari_polytomo.io.images import pixels

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# All six distances differ, so no rotation turns this into its mirror image.
CHIRAL = np.array([[-20.0, -10, -5], [25, -12, -8], [-8, 22, -9], [3, 0, 22]])


@pytest.fixture
def views():
    return np.random.default_rng(0).integers(0, 100, (5, 12, 16)).astype(np.uint16)


@pytest.fixture(params=["eager", "lazy"])
def either_way(request, monkeypatch):
    """Runs a test on both ways of loading, without a large file."""
    if request.param == "lazy":
        monkeypatch.setattr(pixels, "LAZY_BYTES", 0)
    return request.param


@pytest.fixture
def solid():
    return Reconstruction(
        shape="polyhedron",
        method="fit",
        vertices=CHIRAL,
        rotations=Rotation.random(5, rng=1).as_matrix(),
        shifts=np.random.default_rng(2).uniform(-3, 3, (5, 2)),
        frame=(96, 96),
        pixel_size=0.25,
        pixel_unit="nanometer",
    )


@pytest.fixture
def make_scan():
    """An exact calibration of chiral markers, on a frame that is not square."""

    def make(beam, **options):
        scan = simulate_marker_tracks(beam=beam, n_views=9, markers=CHIRAL, noise=0, **options)
        return replace(scan, tracks=replace(scan.tracks, frame=(180, 201)))

    return make
