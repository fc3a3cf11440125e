from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_polytomo import PolytomoError, Stack, simulate_marker_scan
from napari_polytomo.layers import in_units_of, sinogram_from_layer, stack_from_layer
from napari_polytomo.layers.stacks import contrast_limits, describe_stack, stack_layer

PIXELS = np.arange(4 * 20 * 30.0).reshape(4, 20, 30)


def add(viewer, stack):
    data, options, _ = stack_layer(stack, "stack")
    return viewer.add_image(data, **options)


def test_a_stack_round_trips_and_shows_its_sources(viewer):
    sources = {"angles_deg": "a.tlt", "pixel_size": "the header"}
    stack = Stack(PIXELS, np.arange(4.0), 2.5, "angstrom", flat=PIXELS[0], sources=sources)
    image = add(viewer, replace(stack, bad_pixels=PIXELS[0] % 7 == 0))
    back = stack_from_layer(image, region=(2, 3, 12, 25))
    assert_array_equal(back.data, PIXELS[:, 2:12, 3:25])
    assert_array_equal(back.flat, PIXELS[0, 2:12, 3:25])
    assert_array_equal(back.bad_pixels, back.flat % 7 == 0)
    assert_array_equal(back.angles_deg, stack.angles_deg)
    assert (back.pixel_size, back.pixel_unit) == (2.5, "angstrom")
    assert describe_stack(PIXELS.shape, back)[1:3] == [
        "2.5 Å a pixel, from the header",
        "Angles 0° to 3°, from a.tlt",
    ]


def test_the_layers_scale_outranks_the_files(viewer):
    image = add(viewer, Stack(PIXELS, pixel_size=2.5, pixel_unit="angstrom"))
    image.scale, image.units = (1, 3, 3), ("pixel", "um", "um")
    stack = stack_from_layer(image)
    assert (stack.pixel_size, stack.pixel_unit) == (3, "micrometer")
    assert stack_from_layer(viewer.add_image(PIXELS, units=image.units)).pixel_size == 1


def test_a_lazy_stack_is_read_in_a_few_views_only(viewer):
    read = set()

    def view(block_id):
        read.add(block_id[0])
        return PIXELS[:1]

    lazy = da.map_blocks(view, chunks=((1,) * 500, (20,), (30,)), meta=PIXELS[:0])
    stack = stack_from_layer(add(viewer, Stack(lazy)), region=(0, 0, 10, 10))
    assert stack.data.shape == (500, 10, 10)
    assert len(read) <= 4


def test_a_multiscale_layer_gives_full_resolution(viewer):
    image = viewer.add_image([PIXELS, PIXELS[:, ::2, ::2]], multiscale=True)
    assert stack_from_layer(image).frame == (20, 30)


@pytest.mark.parametrize("value", [0.0, -1e30, np.nan])
def test_contrast_limits_are_apart_for_a_blank_stack(value):
    low, high = contrast_limits(np.full((3, 8, 8), value))
    assert low < high


def test_unusable_layers_and_regions_are_refused(viewer):
    image = viewer.add_image(PIXELS)
    with pytest.raises(PolytomoError, match="not square"):
        stack_from_layer(viewer.add_image(PIXELS, scale=(1, 1, 2)))
    with pytest.raises(PolytomoError, match="single image"):
        stack_from_layer(viewer.add_image(PIXELS[0]))
    with pytest.raises(PolytomoError, match="view in each row"):
        sinogram_from_layer(image)
    with pytest.raises(PolytomoError, match="less than 8 pixels"):
        stack_from_layer(image, region=(18, 0, 90, 30))


def test_a_calibration_takes_new_units_but_keeps_a_measured_scale():
    scan = simulate_marker_scan(n_views=6, size=32).truth
    stack = Stack(None, pixel_size=2.0, pixel_unit="millimeter", source_distance=1.0)
    twice = in_units_of(in_units_of(scan, stack), replace(stack, pixel_size=3.0))
    assert (twice.pixel_size, twice.voxel_size) == (3, 3)
    assert [note.code for note in twice.notes].count("source-disagrees") == 1
    assert in_units_of(replace(scan, voxel_size=0.7), stack).voxel_size == 0.7
    with pytest.raises(PolytomoError, match="Expected a reconstruction"):
        in_units_of(stack, stack)
