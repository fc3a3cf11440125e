"""What instruments do, in images traced by code that the fit does not share."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import ConvexHull, HalfspaceIntersection
from scipy.spatial.transform import Rotation

from napari_polytomo import Stack, load_result, reconstruct, render
from napari_polytomo.core.data.axis import series_axis_deg
from napari_polytomo.core.data.geometry import tilt_rotations
from napari_polytomo.core.particles.faceted import Faceted
from napari_polytomo.core.particles.uncertainty import _missing_wedge, _unseen

record = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "rays.py"))["record"]
TILTS = np.arange(9) * 20.0
WEDGE = np.array([[-20, -14, -9], [18, -16, -12], [2, 20, -10], [-9, -6, 16], [11, -3, 13.0]])


def fitted(vertices=WEDGE, tilts=TILTS, source_distance=None, **options):
    images = record(vertices, tilts, np.random.default_rng(0), size=64, **options)[0]
    result = reconstruct(Stack(images, tilts, source_distance=source_distance))
    assert result.reliable
    assert abs(result.volume - ConvexHull(vertices).volume) < 3 * result.volume_error
    assert result.volume_error < 0.04 * result.volume
    return images, result, {each.code for each in result.assumptions}


def leaves_only_noise(images, result):
    return np.mean((images - render(result)) ** 2 / images) < 1.5


def test_fringes_are_measured_and_drawn():
    images, result, codes = fitted(attenuation=0.15, phase=4.0, counts=20_000)
    assert "fringes" in codes
    assert np.median(result.fringes) == pytest.approx(4, rel=0.25)
    assert leaves_only_noise(images, result)


def test_a_thin_object_that_refracts_strongly_is_doubted_for_its_size():
    stick = WEDGE * [0.6, 1.2, 0.6]
    images = record(stick, TILTS, np.random.default_rng(0), size=64, attenuation=1.0, phase=3.0)[0]
    result = reconstruct(Stack(images, TILTS))
    excess = result.volume - ConvexHull(stick).volume
    assert 0.05 * result.volume < excess < 2 * result.volume_error
    assert not result.reliable


@pytest.mark.parametrize("known", [True, False])
def test_a_cone_beam_is_found_and_settles_the_hand(known, tmp_path):
    # The axis points down the image, so the usual assumption would give the mirror image.
    images, result, codes = fitted(
        source=110, source_distance=110 if known else None, roll=175, spectrum=(0.3, 1, 5)
    )
    assert "cone" in codes
    assert result.hardenings.mean() > 0
    assert result.handedness_known
    assert abs(series_axis_deg(result.rotations)) == pytest.approx(175, abs=1)
    assert -result.sources[:, 2].mean() == pytest.approx(110, rel=0.03 if known else 0.15)
    result.save(tmp_path / "cone.json")
    assert leaves_only_noise(images, load_result(tmp_path / "cone.json"))
    assert leaves_only_noise(images, result.mirrored())


def test_drift_does_not_move_the_tilts():
    images, result, codes = fitted(dark_field=True, attenuation=0.3, drift=0.025)
    assert "drift" in codes
    assert leaves_only_noise(images, result)
    assert np.std(result.tilts_deg - TILTS) < 0.4


def test_an_opaque_object_is_found_from_its_silhouettes():
    result = fitted(attenuation=300, tilts=np.arange(12) * 15.0)[1]
    assert len(result.facets) == 6
    assert result.volume == pytest.approx(ConvexHull(WEDGE).volume, rel=0.01)


def test_a_fringe_that_the_model_lacks_is_not_called_a_skin():
    # Counts cannot be negative, so in dark field only the inner fringe is left.
    options = {"attenuation": 0.2, "phase": 4.0, "counts": 30, "dark_field": True}
    cube = Rotation.from_rotvec([0.5, 0.3, 0.2]).apply(
        27 * np.indices((2, 2, 2)).reshape(3, -1).T - 13.5
    )
    images = record(cube, TILTS, np.random.default_rng(0), size=64, **options)[0]
    result = reconstruct(Stack(images, TILTS))
    assert result.core is None
    assert not result.reliable


def test_diffraction_contrast_leaves_the_shape_to_the_outlines():
    assert "outlines" in fitted(tilts=np.arange(14) * 11.0, attenuation=0.8, patches=0.3)[2]


def test_a_narrow_band_of_facets_is_not_taken_for_rounding():
    normals = Rotation.from_euler(
        "yz", [(tilt, turn) for tilt in (45, 90, 135) for turn in range(0, 360, 72)], degrees=True
    ).apply([0, 0, 1])
    planes = np.c_[normals, -np.repeat([16, 21, 17], 5)]
    stone = HalfspaceIntersection(planes, np.zeros(3)).intersections
    _, result, _ = fitted(Rotation.from_rotvec([0.5, 0.3, 0.2]).apply(stone), counts=20_000)
    assert (len(result.facets), result.rounding) == (15, 0)


def test_a_cone_that_noise_hides_from_the_misfit_is_found():
    _, result, codes = fitted(source=150, counts=40, dark_field=True)
    assert "cone" in codes
    assert -result.sources[:, 2].mean() == pytest.approx(150, rel=0.3)


def test_what_no_outline_vouches_for_is_measured():
    # Seen over ±30° about y, the roof on a cube's front is never on the outline.
    cube = 20 * np.indices((2, 2, 2)).reshape(3, -1).T - 10.0
    roofed = Faceted.around(np.r_[cube, [[0, 0, 15]]], 0.0)
    narrow, wide = (tilt_rotations(np.linspace(-end, end, 7)) for end in (30, 90))
    roof = 400 * 5 / 3
    assert _unseen(roofed, narrow) == pytest.approx(roof / (8000 + roof), abs=1e-3)
    assert _unseen(roofed, wide) == pytest.approx(0, abs=1e-3)


def test_two_square_outlines_overstate_a_cylinder_by_the_corners():
    assert _missing_wedge(tilt_rotations(np.array([0.0, 90.0]))) == pytest.approx(
        (4 / np.pi - 1) / 2, abs=0.01
    )


def test_a_shape_that_noise_leaves_loose_is_doubted():
    tilts = np.linspace(-20, 20, 7)
    images = record(WEDGE, tilts, np.random.default_rng(0), size=64, counts=5, dark_field=True)[0]
    result = reconstruct(Stack(images, tilts))
    assert [each.code for each in result.doubts] == ["loose-shape"]
