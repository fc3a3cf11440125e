"""What the docks write and read as text. None of it needs a viewer."""

import pytest

from napari_polytomo.io.figures.numbers import measure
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
