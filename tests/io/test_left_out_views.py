"""Views that a fit left out, in the files for IMOD and in the aligned stack."""

from dataclasses import replace

import numpy as np
import pytest

from napari_polytomo import Stack, align, orient, simulate, simulate_marker_scan, write_stack
from napari_polytomo.core.data.axis import series_rotations
from napari_polytomo.core.data.left_out import with_left_out_views
from napari_polytomo.core.data.remark import has_code
from napari_polytomo.io.writers.scans import write_exclude_list

TILTS, OUT = np.arange(-60.0, 61, 10), [0, 4, 11, 12]


def series(tilts):
    """The true series, and the same with blank poses for some views, as older files have."""
    truth = simulate("cube", tilts_deg=tilts, size=16, kernel="bspline:1").truth
    truth = replace(truth, rotations=series_rotations(20, tilts), tilts_deg=tilts)
    truth = replace(orient(truth, tilts_deg=tilts), shifts=np.tile([1.0, -2], (len(tilts), 1)))
    poses = {name: getattr(truth, name).copy() for name in ("tilts_deg", "rotations", "shifts")}
    poses["tilts_deg"][OUT], poses["rotations"][OUT], poses["shifts"][OUT] = 0, np.eye(3), 0
    return truth, replace(truth, excluded_views=tuple(OUT), **poses)


@pytest.mark.parametrize("ending", [".tlt", ".xf"])
def test_imod_s_files_follow_the_neighbours_trend(ending, tmp_path):
    for name, result in zip("ab", series(TILTS), strict=True):
        result.save(tmp_path / f"{name}{ending}")
    whole, gapped = (np.loadtxt(tmp_path / f"{name}{ending}") for name in "ab")
    np.testing.assert_allclose(gapped, whole, atol=0.3 if ending == ".xf" else 1e-3)


@pytest.mark.parametrize("sense", [1, -1])
def test_the_aligned_stack_takes_the_stage_s_angles_in_any_order(sense):
    tilts = TILTS[np.argsort(abs(TILTS), kind="stable")]
    truth, gapped = series(tilts)
    stack = Stack(np.random.default_rng(0).random((len(tilts), 16, 16)), sense * tilts + 3)
    aligned, expected = (
        align(stack, gapped),
        align(stack, replace(truth, excluded_views=tuple(OUT))),
    )
    np.testing.assert_allclose(aligned.angles_deg, tilts, atol=1e-6)
    np.testing.assert_allclose(aligned.data, expected.data, atol=1e-4)
    assert has_code(aligned.warnings, "views-left-out")
    again = with_left_out_views(with_left_out_views(gapped, stack.angles_deg))
    np.testing.assert_allclose(again.rotations, truth.rotations, atol=1e-6)


def test_a_shuffled_stage_gives_way_to_the_trend():
    stage = np.random.default_rng(0).permutation(TILTS)
    filled = with_left_out_views(series(TILTS)[1], stage)
    np.testing.assert_allclose(filled.tilts_deg, TILTS, atol=1e-6)


def test_the_exclude_list_counts_from_one_and_replaces_only_a_list(tmp_path):
    beside, listed = tmp_path / "a.tlt", tmp_path / "a.exclude.txt"
    write_exclude_list(OUT, beside)
    assert listed.read_text() == "EXCLUDELIST2 1,5,12-13\n"
    write_exclude_list((), beside)
    assert not listed.exists()
    listed.write_text("My notes")
    write_exclude_list((), beside)
    with pytest.warns(UserWarning, match="exclude views 1,5,12-13"):
        write_exclude_list(OUT, beside)
    assert listed.read_text() == "My notes"


@pytest.mark.parametrize("name", ["a.tlt", "a.xf", "a.astra.txt", "a.ali", "a.tif", "a.ome.zarr"])
def test_every_file_with_a_place_for_each_view_has_the_list_beside_it(name, tmp_path):
    scan = simulate_marker_scan(beam="parallel", n_views=13, size=48)
    result = replace(scan.truth, excluded_views=tuple(OUT))
    if name.endswith(("tlt", "xf", "txt")):
        result.save(tmp_path / name)
    else:
        write_stack(align(scan.stack, result), tmp_path / name)
    assert (tmp_path / "a.exclude.txt").read_text() == "EXCLUDELIST2 1,5,12-13\n"
