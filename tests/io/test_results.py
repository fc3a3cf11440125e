import dataclasses
import json
from pathlib import Path
from typing import get_args, get_type_hints

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from napari_polytomo import (
    Calibration,
    Geometry,
    Particles,
    PlanarReconstruction,
    PolytomoError,
    Reconstruction,
    Tracks,
    read_angles,
)
from napari_polytomo.cli.terminal import summarise
from napari_polytomo.core.base.arrays import Array, shapes_of
from napari_polytomo.core.data.result import MIRROR_NOTE
from napari_polytomo.io.results import is_result, load_result, result_from_json, result_to_json

# Files of each format version. They must load in every later release, so never regenerate them.
FIXTURES = Path(__file__).parent / "fixtures"
KINDS = ("reconstruction", "planar", "calibration")


def fixture_text(kind):
    return (FIXTURES / f"{kind}-v1.json").read_text()


def assert_same(one, other):
    assert type(one) is type(other)
    if dataclasses.is_dataclass(one):
        for field in dataclasses.fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    else:
        np.testing.assert_array_equal(one, other, strict=True)


def test_version_3_keeps_codes():
    result = load_result(FIXTURES / "particles-v3.json")
    assert [(doubt.code, doubt) for doubt in result.doubts] == [("misfit", "It fits badly.")]
    assert [note.code for note in result.notes] == ["views-left-out", "other"]
    assert [doubt.code for doubt in result.particles[1].doubts] == ["loose-depth"]
    assert "  - [misfit] It fits badly." in summarise(result)


def test_version_3_solid_in_a_cone_beam(tmp_path):
    result = load_result(FIXTURES / "reconstruction-v3.json")
    landed = result.geometry.project(np.array([[10.0, 5, -20]]))[:, 0]
    np.testing.assert_allclose(landed[:2], [[-20 / 0.9, 5 / 0.9], [10 / 0.8, 5 / 0.8]])
    assert (result.fringes[0], result.hardenings[0], result.drifts[0, 1]) == (0.5, 0.25, 0.01)
    assert "ruled out by the cone beam" in summarise(result)
    for name in ("a.xf", "a.star"):
        with pytest.raises(PolytomoError, match="cone beam"):
            result.save(tmp_path / name)


def test_version_3_calibration_without_markers():
    result = load_result(FIXTURES / "calibration-v3.json")
    assert (result.markers.shape, result.polarity, result.nudge) == ((0, 3), "dark", (1.5, 0))
    assert result.geometry.shifts.tolist() == [[3.5, 0]] * 3
    assert result.nudged().geometry.shifts.tolist() == [[2, 0]] * 3


@pytest.mark.parametrize("name", ["reconstruction-v1", "reconstruction-v2", "particles-v2"])
def test_old_words_gain_their_codes(name):
    document = json.loads((FIXTURES / f"{name}.json").read_text())
    old = document["result"].get("particles", [document["result"]])[0]
    old["doubts"] = ["The given views disagree with the reconstruction by 9° rms.", "Too noisy."]
    old["assumptions"] = ["Oriented by the given tilt angles.", MIRROR_NOTE, "The blur is a guess."]
    migrated = result_from_json(json.dumps(document))
    for result in (migrated, result_from_json(result_to_json(migrated))):
        result = getattr(result, "particles", [result])[0]
        remarks = result.doubts + result.assumptions
        assert list(remarks) == old["doubts"] + old["assumptions"]
        assert (
            " ".join(each.code for each in remarks) == "stage-disagrees other oriented mirror other"
        )


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.json")), ids=lambda path: path.stem)
def test_a_version_may_gain_entries(path):
    """Any result loads as this version with entries that it lacks or has never heard of."""
    document = json.loads(result_to_json(result := load_result(path)))
    old = json.loads(path.read_text())["result"]
    kept = {name: each for name, each in document["result"].items() if name in {*old, "codes"}}
    document["result"] = kept | {"from_a_later_release": [1, 2]}
    assert result_to_json(result_from_json(json.dumps(document))) == result_to_json(result)


def test_codes_that_do_not_match_their_texts_are_refused():
    document = json.loads((FIXTURES / "particles-v3.json").read_text())
    document["result"]["doubts"].clear()
    with pytest.raises(PolytomoError, match="doubts must be a code for each"):
        result_from_json(json.dumps(document))


def test_a_calibration_without_markers(make_scan, tmp_path):
    scan = make_scan("parallel")
    scan = dataclasses.replace(
        scan,
        markers=np.empty((0, 3)),
        marker_errors=np.empty((0, 3)),
        used=np.empty((9, 0), bool),
        tracks=Tracks(np.empty((9, 0, 2)), scan.frame),
    )
    assert_same(result_from_json(result_to_json(scan)), scan)
    assert "9 views, no markers" in summarise(scan)
    for name in ("a.angles.csv", "a.astra.txt"):
        scan.save(tmp_path / name)
    np.testing.assert_allclose(read_angles(tmp_path / "a.angles.csv"), scan.angles_deg)
    with pytest.raises(PolytomoError, match="without markers"):
        scan.save(tmp_path / "a.tracks.csv")


def test_version_2_reconstruction():
    result = load_result(FIXTURES / "reconstruction-v2.json")
    assert result.volume == pytest.approx(14**3 + 6 * 14**2 * 3 + 3 * 14 * np.pi * 9 + 36 * np.pi)
    assert (result.habit, result.volume_error, result.facets[0].area_error) == ("cube", 20, 2)
    assert (result.tilts_deg.tolist(), result.saturations[0]) == ([-90, 0, 90], 0.01)
    assert (result.core.volume, result.core.density) == (pytest.approx(8**3), 2.5)
    np.testing.assert_allclose(result.core.origin_in(result), [1, 0, 2])


def test_version_2_particles():
    field = load_result(FIXTURES / "particles-v2.json")
    assert [each.reliable for each in field.particles] == [True, False]
    assert field.particles[1].volume == pytest.approx(72 * (6 - 2) / 3)  # A pyramid less a dent.
    np.testing.assert_allclose(field.origins, [[0, 0, 0], [20, 5, 0]], atol=1e-12)


def test_version_2_planar_reconstruction_and_calibration():
    assert load_result(FIXTURES / "planar-v2.json").radii.tolist() == [1, 2, 3]
    scan = load_result(FIXTURES / "calibration-v2.json")
    assert (scan.excluded_markers, scan.rows_inverted) == ((1,), True)


def test_a_mesh_that_is_not_closed_is_refused():
    document = json.loads((FIXTURES / "particles-v2.json").read_text())
    document["result"]["particles"][1]["triangles"].pop()
    with pytest.raises(PolytomoError, match=r"particles\[1\].triangles must be a closed surface"):
        result_from_json(json.dumps(document))


def test_version_1_reconstruction():
    result = load_result(FIXTURES / "reconstruction-v1.json")
    assert result.volume == pytest.approx(2 * 3 * 5 * 4**3 / 6)
    landed = result.geometry.project(result.vertices)[:, 1]
    np.testing.assert_allclose(landed, [[6.5, -4], [-5, -3], [8, 6]], atol=1e-12)
    assert (result.frame, result.pixel_size, result.pixel_unit) == ((48, 64), 0.5, "nanometer")
    assert (result.reliable, result.excluded_views, result.kernel) == (False, (2,), "bspline:3")
    np.testing.assert_allclose(result.vertex_errors, 0.5)


def test_version_1_planar_reconstruction():
    result = load_result(FIXTURES / "planar-v1.json")
    np.testing.assert_allclose(result.project()[:2], [[5, 0, -2], [0, 3, -3]], atol=1e-12)
    assert (result.shape, result.width, result.reliable) == ("points", 32, True)
    assert result.amplitudes.tolist() == [1, 2, 3]


def test_version_1_calibration():
    result = load_result(FIXTURES / "calibration-v1.json")
    assert result.angles_deg.tolist() == [0, 90, 180]
    landed = result.geometry.project(result.markers)[:, 0]
    np.testing.assert_allclose(
        landed, [[9, 2], [1 + 25 / 0.9, 2.5 / 0.9], [1 - 10 / 0.75, 2.5 / 0.75]]
    )
    assert (result.beam, result.frame, result.tracks.names) == ("cone", (60, 80), ("a", "b"))
    assert result.tracks.seen.tolist() == result.used.tolist() == [[1, 1], [1, 0], [1, 1]]
    assert result.source_distance == pytest.approx(100)


@pytest.mark.parametrize("kind", KINDS)
def test_save_and_load(kind, tmp_path):
    result = result_from_json(fixture_text(kind))
    result.save(path := tmp_path / "a.json")
    assert is_result(path)
    assert_same(load_result(path), result)
    assert "mirror image" in json.loads(path.read_text())["handedness"]
    assert "mirror image" in summarise(result)
    assert all(words in summarise(result) for words in (*result.warnings, *result.assumptions))


def test_every_array_field_has_a_shape():
    for kind in (Reconstruction, PlanarReconstruction, Calibration, Geometry, Tracks, Particles):
        hints = get_type_hints(kind).items()
        fields = {name for name, hint in hints if Array in (hint, *get_args(hint))}
        assert fields == set(shapes_of(kind))


@settings(max_examples=60)
@given(
    vertices=arrays(float, (4, 3), elements=st.floats(allow_nan=False, allow_infinity=False)),
    noise=arrays(float, 3),
    doubts=st.lists(st.text(), max_size=2),
    pixel_size=st.none() | st.floats(1e-12, 1e6),
)
def test_any_values_come_back_exactly_through_strict_json(vertices, noise, doubts, pixel_size):
    result = dataclasses.replace(
        result_from_json(fixture_text("reconstruction")),
        vertices=vertices,
        noise=noise,
        doubts=tuple(doubts),
        pixel_size=pixel_size,
    )
    text = result_to_json(result)
    json.loads(text, parse_constant=pytest.fail)
    assert_same(result_from_json(text), result)


@settings(max_examples=250)
@given(
    kind=st.sampled_from(KINDS),
    route=st.lists(st.integers(0, 99), min_size=1, max_size=5),
    value=st.sampled_from(
        [None, True, -1, 0, 10**400, 0.5, "", "inf", [], [[]], [1, "a"], {}, ...]
    ),
)
def test_a_damaged_entry_is_refused_or_harmless(kind, route, value):
    document = json.loads(fixture_text(kind))
    parent, key = document, "result"
    for step in route:
        if isinstance(child := parent[key], dict | list) and child:
            parent, key = child, (list(child) if isinstance(child, dict) else range(len(child)))
            key = key[step % len(key)]
    if value is ...:
        del parent[key]
    else:
        parent[key] = value
    try:
        result = result_from_json(json.dumps(document))
    except PolytomoError:
        return
    assert_same(result_from_json(result_to_json(result)), result)
    with np.errstate(all="ignore"):
        assert "Verdict" in summarise(result)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 4', "version 4.*Upgrade"),
        ("napari-polytomo result", "other", "not a napari-polytomo result"),
        ('"doubts"', '"dubts"', r"result\.doubts must be present"),
        ('"shifts": [', '"shifts": [[0, 0], ', r"shifts must be an array of shape \(3, 2\)"),
        ('"rotations": [[[1.0', '"rotations": [[[-1.0', "proper rotations"),
        ('"excluded_views": [2]', '"excluded_views": [3]', "views from 0 to 2"),
        ("}\n}", "", "not complete JSON"),
    ],
)
def test_faults_are_named(old, new, cause, tmp_path):
    (path := tmp_path / "a.json").write_text(fixture_text("reconstruction").replace(old, new))
    with pytest.raises(PolytomoError, match=f"a.json: .*{cause}"):
        load_result(path)
