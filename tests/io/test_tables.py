import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from imodmodel.models import Contour, ImodModel, ModelHeader, Object

from napari_polytomo import PolytomoError
from napari_polytomo.io import tables
from napari_polytomo.io import text as text_module
from napari_polytomo.io.angles import read_angles
from napari_polytomo.io.tracks import is_tracks, read_tracks

HEADER = "view,marker,x,y\n"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def save(content, name="table.csv"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return save


@settings(max_examples=150)
@given(
    seed=st.integers(0, 1000),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", ",,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    order=st.permutations(range(5)),
    case=st.sampled_from([str.lower, str.upper, str.title, " {} ".format]),
    title=st.sampled_from([[], [["Beads, view by view; x and y"]], [["sep=;"]], [["# 90 kV"], []]]),
    first_view=st.integers(0, 1),
    names=st.sampled_from([("0", "1", "2"), ("1", "2", "10"), ("a; b", "Kugel ä 2", "Kugel ä 10")]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_tracks_are_the_same_however_saved(
    saved, seed, marks, encoding, newline, order, case, title, first_view, names, quoting
):
    rng = np.random.default_rng(seed)
    positions = rng.uniform(-5, 3000, (4, 3, 2)).round(2)
    positions[rng.integers(4), rng.integers(3)] = np.nan
    rows = [
        [j + first_view, names[k], *(str(p).replace(".", marks[1]) for p in positions[j, k]), "ok"]
        for j, k in np.argwhere(np.isfinite(positions[..., 0]))
    ] + [[""] * 5]
    header = [case(name) for name in ("view", "marker", "x (px)", "y", "remark")]
    table = [header, *(rows[i] for i in rng.permutation(len(rows)))]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=marks[0], lineterminator=newline, quoting=quoting)
    writer.writerows([*title, *([row[i] for i in order] for row in table)])
    path = saved(text.getvalue().encode(encoding))
    assert is_tracks(path)
    tracks = read_tracks(path)
    np.testing.assert_array_equal(tracks.positions, positions)
    assert tracks.names == names
    assert any("count from 1" in warning for warning in tracks.warnings) == first_view


@settings(max_examples=200)
@given(
    start=st.sampled_from([HEADER, "view;x;y\n", "angle_deg\n", "view angle\n", ""]),
    body=st.text('0123456789,,,;.-e\n\n"\t na\x00é', max_size=40),
)
def test_any_text_is_read_or_refused_with_a_cause(saved, start, body):
    for read in (lambda path: read_tracks(path).positions, read_angles):
        try:
            outcome = not np.isinf(read(saved(start + body))).any()
        except PolytomoError as error:
            outcome = "damaged" not in str(error)  # That would be an exception nobody foresaw.
        assert outcome


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("", "no rows"),
        ("0,0,1,5,2,5\n", "line 2 has 6 cells.*decimal commas"),
        ("0,0,1,2\n0,1,3\n", "line 3 has 3 cells"),
        ("0,0,1,2\n0,0,3,4\n", "marker 0 has two positions"),
        ("0,0,1,\n", "both x and y"),
        ("0,0,1,inf\n", "line 2 has y 'inf'"),
        ("0,0,1,1e30\n", "not a position"),
        ("0.5,0,1,2\n", "whole numbers"),
        ("-1,0,1,2\n", "whole numbers"),
        ("1e9,0,1,2\n", "limit"),
        ("0,,1,2\n", "names no marker"),
        ('0,0,"1,234",500\n', "decimal mark or group thousands"),
        ('0,0,1.5,"2,5"\n', "one decimal mark"),
        ("".join(f"99999,{k},1,2\n" for k in range(300)), "past the limit"),
    ],
    ids=lambda text: text[:24],
)
def test_faulty_tracks(body, cause, saved):
    with pytest.raises(PolytomoError, match=f"table.csv: .*{cause}"):
        read_tracks(saved(HEADER + body))


def test_other_tables_are_refused(saved, monkeypatch):
    assert not is_tracks(saved("index,axis-0,axis-1\n0,1,2\n"))
    with pytest.raises(PolytomoError, match="columns view, marker, x and y"):
        read_tracks(saved("a,b\n1,2\n"))
    for unit in ("mm", "m", "nanometres", "Angstrom"):
        with pytest.raises(PolytomoError, match=f"x is in {unit.lower()}"):
            read_tracks(saved(HEADER + f",,{unit},{unit}\n0,0,1,2\n"))
    with pytest.raises(PolytomoError, match="workbook"):
        read_tracks(saved(b"PK\x03\x04"))
    monkeypatch.setattr(text_module, "MAX_TABLE_BYTES", 20)
    with pytest.raises(PolytomoError, match="past the limit of 20"):
        read_tracks(saved(HEADER + "0,0,1,2\n"))


@pytest.mark.parametrize(
    "text",
    [
        HEADER + '0,0,"1,234.5",−2\n',
        "view;marker;x;y\n0;0;1.234,5;-2\n",
        "view;marker;x;y\n0;0;1\u202f234,5;-2\n",
        "view  marker  x  y\n  0  0  1.2345E+03  -2\n",
        HEADER + "-,-,px,px\n0.0,0.0,1234.5,-2,,\n",
    ],
)
def test_ways_to_write_a_number(text, saved):
    assert read_tracks(saved(text)).positions.tolist() == [[[1234.5, -2]]]


def test_a_table_of_many_blocks(saved, monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_ROWS", 7)
    monkeypatch.setattr(text_module, "BLOCK_CHARACTERS", 20)
    rows = [f'{j},"bead\r\n{k}",{j}.5,{k}\r\n' for j in range(10) for k in range(3)]
    rows[25] = rows[25].replace(",1\r", ",−1\r")
    positions = read_tracks(saved(HEADER + "".join(rows))).positions
    assert positions[8].tolist() == [[8.5, 0], [8.5, -1], [8.5, 2]]
    with pytest.raises(PolytomoError, match="line 62 has x 'one'"):
        read_tracks(saved(HEADER + "".join(rows) + "9,a,one,2"))


def test_angles_beside_the_tracks(saved):
    path = saved(HEADER + "0,a,10,20\n1,a,11,21\n", "beads.csv")
    saved("1\n2\n", "beads.tlt")
    stage = saved("-3\n3\n", "beads.rawtlt")
    assert read_tracks(path).nominal_angles_deg.tolist() == [-3, 3]
    assert read_tracks(path).files == (path, stage)
    assert "2 angles for 3 views" in read_tracks(path, n_views=3).warnings[0]
    saved("0\n0\n", "beads.rawtlt")
    assert read_tracks(path).nominal_angles_deg is None
    assert "every view is at 0°" in read_tracks(path).warnings[0]


def test_frame_and_view_count(saved):
    path = saved(HEADER + "0,a,10,20\n1,a,11,21\n")
    tracks = read_tracks(path, frame=(41, 21), n_views=3)
    np.testing.assert_array_equal(tracks.positions[:, 0], [[0, 0], [1, 1], [np.nan] * 2])
    with pytest.raises(PolytomoError, match="2 views and the stack 1"):
        read_tracks(path, n_views=1)
    with pytest.raises(PolytomoError, match="from 0 or from 1"):
        read_tracks(saved(HEADER + "1,a,10,20\n2,a,11,21\n"), n_views=3)


@pytest.mark.parametrize("features", [{"marker": [7, 3, 3, 7]}, None])
def test_napari_points(features, tmp_path):
    from napari_builtins.io import napari_write_points

    points = np.array([[1.0, 20, 10], [1, 40, 30], [2, 41, 31], [2, 21, 11]])
    napari_write_points(str(path := tmp_path / "p.csv"), points, {"properties": features or {}})
    tracks = read_tracks(path)
    expected = [[30, 40], [31, 41]] if features else [[10, 20], [31, 41]]
    np.testing.assert_array_equal(tracks.positions[:, 0], [[np.nan] * 2, *expected])
    assert bool(tracks.warnings) == (features is None)


def test_points_with_negative_ids_are_skipped_aloud(tmp_path):
    rows = [
        "index,axis-0,axis-1,axis-2,id",
        "0,0,5,6,0",
        "1,0,7,8,-2.0",
        "2,0,9,9,-2",
        "3,1,1,2,-1",
    ]
    (path := tmp_path / "p.csv").write_text("\n".join(rows))
    tracks = read_tracks(path)
    np.testing.assert_array_equal(tracks.positions, [[[6, 5]], [[np.nan] * 2]])
    assert "Skipped 3 points" in tracks.warnings[0]
    path.write_text("\n".join([rows[0], *rows[2:]]))
    with pytest.raises(PolytomoError, match="none is linked"):
        read_tracks(path)


def test_imod_fiducials(tmp_path):
    # In a model, (xmax / 2, ymax / 2) is the centre of the image.
    contours = [Contour(points=np.array(p)) for p in ([[50.0, 40, 0], [53, 38, 2]], [[1.0, 2, 1]])]
    header = ModelHeader(xmax=100, ymax=80, zmax=4)
    path = tmp_path / "a.fid"
    ImodModel(header=header, objects=[Object(contours=contours)]).to_file(path)
    tracks = read_tracks(path)
    assert (tracks.frame, tracks.positions.shape, tracks.seen.sum()) == ((80, 100), (4, 2, 2), 3)
    assert tracks.positions[[0, 2], 0].tolist() == [[0, 0], [3, -2]]
    with pytest.raises(PolytomoError, match=r"made on images of shape \(80, 100\)"):
        read_tracks(path, frame=(40, 50))
    whole = path.read_bytes()
    for length in range(10, len(whole), 23):
        path.write_bytes(whole[:length])
        with pytest.raises(PolytomoError, match="truncated"):
            read_tracks(path)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (" -1.50\n  0.00\n  3.00\n\n", "a.tlt"),
        ("-1,500\r\n0,000\r\n3,000\r\n", "a.rawtlt"),
        ("Stage readings in degrees\n-1.5\n0\n3\n", "a.txt"),
        ("-1.5,0,3", "a.tlt"),
        ("degrees\n[-1.5, 0, 3]\n", "a.txt"),
        ("-1,5 0,0 3,0", "a.tlt"),
        ("-1,5;0;3;", "a.tlt"),
        ("Angle\n-1,5°\n0°\n3°\n", "a.csv"),
        ("Scan 4\nTilt [deg];View\n3;3\n;\n-1,5;1\n0;2\n", "a.csv"),
        ("view,angle_rad\n0,-0.02617993878\n1,0\n2,0.05235987756\n", "a.csv"),
        ("View,Angle (mdeg)\n0,-1500\n1,0\n2,3000\n", "a.csv"),
        ("angle [µrad]\n-26179.93878\n0\n52359.87756\n", "a.csv"),
        ("Tilts in milliradians\n-26.17993878\n0\n52.35987756\n", "a.txt"),
        ("TiltAngleDeg (radiograph)\n-1.5\n0\n3\n", "a.csv"),
        ("view,theta\n-,rad\n0,-0.02617993878\n1,0\n2,0.05235987756\n", "a.csv"),
    ],
)
def test_angles_however_saved(text, name, saved):
    np.testing.assert_allclose(read_angles(saved(text.encode("utf-16"), name)), [-1.5, 0, 3])


@pytest.mark.parametrize("unit", ["Grad", "gon", "turns", "steps"])
def test_other_units_of_angle_are_refused_until_one_is_given(unit, saved):
    path = saved(f"view;Angle [{unit}]\n0;0\n1;50\n")
    with pytest.raises(PolytomoError, match="not a known unit"):
        read_angles(path)
    assert read_angles(path, unit="deg").tolist() == [0, 50]


def test_ambiguous_angles(saved):
    path = saved("angle\n0\n1.5\n3\n")
    with pytest.raises(PolytomoError, match="degrees or radians"):
        read_angles(path)
    np.testing.assert_allclose(read_angles(path, unit="rad"), np.degrees([0, 1.5, 3]))
    with pytest.raises(PolytomoError, match="3 angles for 4 views"):
        read_angles(path, unit="deg", n_views=4)
    with pytest.raises(PolytomoError, match="says 'deg'"):
        read_angles(saved("angle_deg\n0\n"), unit="rad")
    with pytest.raises(PolytomoError, match="line 3 repeats view 0"):
        read_angles(saved("view,angle_deg\n0,1\n0,2\n"))
    with pytest.raises(PolytomoError, match="line 2 has no angle"):
        read_angles(saved("10\nnan\n30\n"))
    with pytest.raises(PolytomoError, match="has no angles"):
        read_angles(saved("View\n0\n20\n40\n"))
