from dataclasses import replace

import numpy as np
import pytest

from napari_polytomo import Cancelled, PolytomoError
from napari_polytomo.core.base.progress import Progress
from napari_polytomo.core.data.geometry import frame_centre
from napari_polytomo.core.data.stack import Stack
from napari_polytomo.core.simulate.markers import simulate_marker_tracks
from napari_polytomo.core.slices.projector import back_project, project
from napari_polytomo.core.slices.sinogram import Sinogram, slice_centre
from napari_polytomo.core.slices.slice import reconstruct_slice

SIZE = 64
# Centre, radius and density. No reflection maps these onto themselves.
BALLS = [
    ((0, 0, 0), 24, 0.01),
    ((11, 0, 3), 7, 0.02),
    ((-6, 0, 12), 5, -0.01),
    ((-8, 0, -9), 4, 0.03),
]
UNEVEN = np.r_[np.arange(0, 60, 1.0), np.arange(60, 180, 4.0)]


def scan_of(beam, angles, **options):
    """Exact line integrals through the balls, and the true calibration."""
    truth = simulate_marker_tracks(
        beam=beam, size=SIZE, angles_deg=angles, source_distance=1.5, noise=0, **options
    )
    first, centre, column, row = truth.geometry.vectors().transpose(1, 0, 2)[:, :, None, None]
    grid = np.arange(SIZE) - (SIZE - 1) / 2
    pixels = centre + grid[:, None] * column + grid[:, None, None] * row
    rays = pixels - first if beam == "cone" else first
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    integrals = 0
    for position, radius, density in BALLS:
        offsets = position - pixels
        misses = (offsets**2).sum(axis=-1) - (offsets * rays).sum(axis=-1) ** 2
        integrals += 2 * density * np.sqrt(np.maximum(radius**2 - misses, 0))
    return integrals, replace(truth, polarity="bright")


def error(image, truth, row=None, binning=1):
    """The rms difference from the true slice, relative to that slice."""
    x, y, z = slice_centre(truth.geometry, truth.frame, row)
    fine = 4 * len(image)
    grid = (np.arange(fine) - (fine - 1) / 2) * binning / 4
    expected = sum(
        density * ((x + grid - a) ** 2 + (y - b) ** 2 + (z + grid[:, None] - c) ** 2 < radius**2)
        for (a, b, c), radius, density in BALLS
    )
    expected = expected.reshape(len(image), 4, -1, 4).mean(axis=(1, 3))
    return np.linalg.norm(image - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("beam", "angles", "options"),
    [
        ("parallel", np.arange(0, 180, 2.0), {"shift_jitter": 1.5}),
        ("parallel", np.arange(360, 0, -3.5), {"roll_deg": 88}),
        ("parallel", UNEVEN, {"roll_deg": -170}),
        ("cone", np.arange(0, 360, 3.0), {}),
        ("cone", np.r_[np.arange(0, 120, 1.5), np.arange(120, 360, 4.0)], {"roll_deg": 90}),
        ("cone", np.arange(100, 330, 2.0), {}),
    ],
    ids=["jitter", "horizontal axis", "uneven", "cone", "uneven cone", "short cone scan"],
)
def test_back_projection_gives_the_phantom_and_not_its_mirror(beam, angles, options):
    stack, truth = scan_of(beam, angles, **options)
    image = reconstruct_slice(stack, truth)
    assert error(image, truth) < 0.1
    assert min(error(other, truth) for other in (image[::-1], image[:, ::-1], image.T)) > 0.3


def test_measured_angles_beat_nominal_ones():
    stack, truth = scan_of("cone", np.arange(0, 360, 3.0))
    truth = replace(truth, nominal_angles_deg=truth.angles_deg * 1.04 - 7)
    nominal = reconstruct_slice(stack, truth, nominal=True)
    assert error(nominal, truth) > 1.5 * error(reconstruct_slice(stack, truth), truth)


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_total_variation_beats_back_projection_on_few_noisy_views(beam):
    stack, truth = scan_of(beam, np.arange(0, 360, 24.0))
    stack += np.random.default_rng(0).normal(0, 0.02, stack.shape)
    plain, regularised = (reconstruct_slice(stack, truth, method=m) for m in ("fbp", "tv"))
    assert error(regularised, truth) < min(0.15, error(plain, truth) / 2)
    assert regularised.min() >= 0


@pytest.mark.parametrize("with_flat", [True, False])
def test_raw_counts_of_unknown_polarity(with_flat):
    integrals, truth = scan_of("parallel", np.arange(0, 180, 2.0), markers=[BALLS[3][0]])
    flat = np.random.default_rng(0).uniform(3000, 5000, (SIZE, SIZE)) if with_flat else 4000
    dark = np.full((SIZE, SIZE), 100.0 * with_flat)
    counts = (dark + flat * np.exp(-integrals)).astype(np.uint16)
    stack = Stack(counts, flat=flat + dark, dark=dark) if with_flat else counts
    from_table = replace(truth, polarity=None).in_frame(None)
    assert error(reconstruct_slice(stack, from_table), truth) < 0.1


def test_row_binning_and_excluded_views():
    stack, truth = scan_of("parallel", np.arange(0, 180, 2.0))
    stack[5] = 100
    truth = replace(truth, excluded_views=(5,))
    image = reconstruct_slice(stack, truth, row=45, binning=2)
    assert image.shape == (32, 32)
    assert error(image, truth, row=45, binning=2) < 0.12 < error(image, truth, binning=2)
    centre = slice_centre(truth.geometry, truth.frame, 45)
    rows = truth.geometry.project(centre[None])[:, 0, 1] + frame_centre(truth.frame)[1]
    np.testing.assert_allclose(rows, 45, atol=0.1)


def test_back_projection_is_the_transpose_of_projection():
    rng = np.random.default_rng(0)
    lines, image = rng.random((7, 30)), rng.random((20, 20))
    fan = Sinogram(lines, lines > 0, rng.uniform(0, 6, 7), 0.02, 20)
    forward, back = project(image, fan, Progress(), ""), back_project(lines, fan, Progress(), "")
    assert (forward * lines).sum() == pytest.approx((back * image).sum())


def test_refusals_and_cancel():
    stack, truth = scan_of("cone", np.arange(0, 360, 40.0))
    for images, options, cause in [
        (stack[:-1], {}, "Give the stack that was calibrated"),
        (stack, {"row": 3}, "level with the source"),
        (stack, {"method": "art"}, "fbp, tv"),
        (stack, {"binning": 0}, "whole number"),
        (stack, {"binning": 99}, "leaves no slice"),
    ]:
        with pytest.raises(PolytomoError, match=cause):
            reconstruct_slice(images, truth, **options)

    def cancel(fraction, message):
        if fraction > 0.5:
            raise Cancelled

    with pytest.raises(Cancelled):
        reconstruct_slice(stack, truth, method="tv", progress=cancel)
