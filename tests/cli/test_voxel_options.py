from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
import pytest
import tifffile

from napari_polytomo import load_result
from napari_polytomo.core.simulate.markers import simulate_marker_tracks


def test_exclusions_and_a_known_distance_reach_every_file(polytomo, scan):
    tifffile.imwrite("scan.tif", scan.stack.data)
    scan.truth.save("in.tracks.csv")
    length = 0.01 * np.linalg.norm(np.subtract(*scan.truth.markers[:2]))
    status, _, err = polytomo(
        f"calibrate scan.tif --tracks in.tracks.csv --distance 0 1 {length:.5f}mm -o r.json "
        "--exclude-views 3,7-8 --exclude-markers 4 --export markers,astra,tlt,report --slice s.tif "
        "--aligned a.mrc --volume v.mrc --volume-binning 4 --volume-thickness 40"
    )
    assert status == 0
    assert "polytomo: warning: The angles in the .tlt count upwards from 0" in err
    assert "<th>exclude markers</th>" in Path("r.html").read_text(encoding="utf-8")
    result = load_result("r.json")
    assert (result.excluded_views, result.excluded_markers) == ((3, 7, 8), (4,))
    for name, shape, size in (("a.mrc", (30, 112, 112), 1e5), ("v.mrc", (10, 28, 28), 4e5)):
        with mrcfile.open(name) as mrc:
            assert mrc.data.shape == shape
            assert float(mrc.voxel_size.x) == pytest.approx(size, rel=1e-3)
    with tifffile.TiffFile("s.tif") as tiff:
        assert tiff.pages[0].resolution[0] == pytest.approx(0.1, rel=1e-3)
        assert tiff.imagej_metadata["unit"] == "micron"
    markers = pd.read_csv("r.markers.csv")
    np.testing.assert_allclose(markers["x"], 0.01 * markers["x_px"], rtol=1e-3)
    with open("r.html", encoding="utf-8") as page:
        assert "30 views of 112 × 112 pixels" in page.read()
    with open("r.astra.txt") as astra:
        assert f"One unit is {result.voxel_size:.12g} millimeter" in astra.read()


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ("--volume v.png", 1, "End the name with"),
        ("--volume a.tif --overwrite", 1, "is an input"),
        ("--volume-binning 2", 1, "Add --volume"),
        ("--volume v.mrc --volume-binning 0", 2, "whole number from 1"),
        ("--volume v.mrc --volume-binning 65", 1, "does not suit"),
        ("--volume v.mrc --volume-thickness nan", 2, "above 0"),
        ("--slice s.tif --slice-row 64", 1, "does not suit"),
        ("--axis nan", 2, "-360 to 360"),
        ("--using stage --diameter 5", 1, "use --using markers"),
        ("--using stage --beam cone --angles 0:9", 1, "as --source-distance"),
        ("--diameter -3", 2, "above 0"),
        ("--exclude-views 3-1", 2, "expected views such as"),
        ("--exclude-views 9", 1, "from 0 to 4"),
        ("--exclude-markers gold", 1, "go by number"),
    ],
)
def test_mistakes_are_refused_before_the_work(polytomo, options, status, cause):
    found, _, err = polytomo(f"calibrate a.tif {options}")
    assert found == status
    assert cause in err


def test_the_recorded_axis_can_be_given(polytomo):
    truth = simulate_marker_tracks(beam="parallel", n_views=12, noise=0)
    truth.save("in.tracks.csv")
    np.savetxt("stage.tlt", truth.angles_deg)
    results = []
    for axis in (2, -178):
        assert (
            polytomo(f"calibrate in.tracks.csv --angles stage.tlt --axis {axis} -o r{axis}/")[0]
            == 0
        )
        results.append(load_result(f"r{axis}/in.tracks.json"))
    assert all(each.handedness_known for each in results)
    hands = [np.linalg.det(each.markers[1:4] - each.markers[0]) for each in results]
    assert hands[0] == pytest.approx(-hands[1], rel=1e-3)
