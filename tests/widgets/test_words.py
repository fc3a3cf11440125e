"""What the docks write and read as text. None of it needs a viewer."""

from dataclasses import replace

import numpy as np
import pytest

from napari_polytomo import Stack, simulate
from napari_polytomo.core.simulate.markers import simulate_marker_tracks
from napari_polytomo.io.figures import report_of
from napari_polytomo.io.figures.numbers import measure
from napari_polytomo.layers.preview import preview_binning, slab_thickness
from napari_polytomo.widgets.settings import listed
from napari_polytomo.widgets.wording import in_dock_words


def test_messages_are_reworded_and_names_are_not():
    assert in_dock_words("Use beam='auto' or run detect_markers.") == (
        "Use “Beam: auto” or run “Detect markers”."
    )
    untouched = "The shape of 'n_vertices' in fit_images.tif and /a/exclude_views/b has no method."
    assert in_dock_words(untouched) == untouched


def test_a_list_may_hold_ranges_and_names():
    assert listed("3, 9-7;a 3") == ["3", "7", "8", "9", "a"]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.8268, 0.13, "0.83 ± 0.13"),
        (1055.42, 2.0, "1,055.4 ± 2.0"),
        (123456.0, 1234.0, "123,500 ± 1,200"),
        (1 / 3, 1e-9, "0.333333 ± 0.0000000010"),
        (2.71828, None, "2.718"),
    ],
)
def test_a_measure_ends_where_its_error_does(value, error, text):
    assert measure(value, error) == text


def test_fitted_blurs_arguments_and_long_numbers_are_put_plainly():
    assert in_dock_words("Took gaussian:2.64708; give the polarity, or remove_rings=True.") == (
        "Took a Gaussian of sigma 2.6 px; give the contrast, or “Rings: remove”."
    )
    cube = replace(simulate("cube", size=64).truth, pixel_size=160.0, pixel_unit="angstrom")
    assert report_of(cube).figures["Volume"] == f"{cube.volume * 0.016**3:.4g} µm³"


def test_a_section_with_markers_is_previewed_as_a_slab_at_a_fine_binning():
    angles = np.linspace(-60, 60, 13)
    scan = simulate_marker_tracks(beam="parallel", angles_deg=angles, n_markers=20, size=900)
    flat = replace(scan, markers=scan.markers * [1, 1, 0.2])
    stack = Stack(np.broadcast_to(0.0, (13, 900, 900)))
    assert slab_thickness(scan) is None
    assert np.ptp(flat.markers[:, 2]) < (thickness := slab_thickness(flat)) < 250
    assert preview_binning(stack, flat, thickness=thickness) == 2
