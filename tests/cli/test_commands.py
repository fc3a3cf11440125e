import csv
import logging
from dataclasses import replace
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile

from napari_polytomo import PolytomoError, simulate_microscope
from napari_polytomo.cli import demo, shapes
from napari_polytomo.core.data.metrics import compare
from napari_polytomo.core.data.remark import Remark
from napari_polytomo.core.planar.simulate import simulate_2d
from napari_polytomo.core.simulate.markers import simulate_marker_tracks
from napari_polytomo.io.results import load_result

KNOWN = "-k 5 --kernel bspline:3"


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(shapes, "reconstruct", lambda *_, **__: pytest.fail("Work began."))


def test_reconstruct_prints_and_saves(polytomo, scene):
    status, out, _ = polytomo(f"reconstruct a.tif {KNOWN} --pixel-size 2nm -o r.json --export ply")
    assert status == 0
    assert all(words in out for words in ("5 vertices", "Verdict: reliable", "mirror", "nanometer"))
    assert compare(load_result("r.json"), scene.truth).vertex < 0.01
    assert "Unit: nanometer" in Path("r.ply").read_text()


def test_a_list_of_images_is_one_stack(polytomo, scene, monkeypatch):
    seen = []
    monkeypatch.setattr(shapes, "reconstruct", lambda s, **_: seen.append(s) or scene.truth)
    for view, image in enumerate(scene.stack):
        tifffile.imwrite(f"v{view}.tif", image)
    Path("stage.txt").write_text("-2\n-1\n0\n1\n2\n")
    line = "reconstruct v4.tif v3.tif v2.tif v1.tif v0.tif --angles stage.txt --angle-unit deg"
    assert polytomo(line)[0] == 0
    assert seen[0].angles_deg.tolist() == [-2, -1, 0, 1, 2]
    np.testing.assert_array_equal(seen[0].data, scene.stack)


def test_angles_from_a_start_and_a_step(polytomo, scene, monkeypatch):
    seen = []
    monkeypatch.setattr(shapes, "reconstruct", lambda s, **_: seen.append(s) or scene.truth)
    assert polytomo("reconstruct a.tif --angles -3:1.5 --angles refine")[0] == 0
    assert seen[0].angles_deg.tolist() == [-3, -1.5, 0, 1.5, 3]
    for wrong in ("0:0", "-60:60:2"):
        status, _, err = polytomo(f"reconstruct a.tif --angles {wrong}")
        assert (status, "a start and a step" in err) == (2, True)


def test_verbose_shows_the_log(polytomo, scene, monkeypatch):
    log = logging.getLogger("napari_polytomo.core").debug
    monkeypatch.setattr(shapes, "reconstruct", lambda *_, **__: log("Tried.") or scene.truth)
    lines = ("-v reconstruct a.tif", "reconstruct a.tif -v", "reconstruct a.tif")
    assert [polytomo(line)[2].count("Tried.") for line in lines] == [1, 1, 0]


def test_sinogram(polytomo):
    np.save("s.npy", simulate_2d("points", n_vertices=3, n_views=5, size=96, snr_db=35).sinogram)
    status, out, _ = polytomo("reconstruct s.npy --sinogram --shape points -k 3 -o results")
    assert (status, load_result("results/s.json").vertices.shape) == (0, (3, 2))
    assert "3 point sources from 5 views" in out


def test_a_sinogram_takes_angles_and_leaves_out_rows(polytomo):
    scene = simulate_2d("points", n_vertices=3, n_views=7, size=96, snr_db=35)
    np.save("s.npy", scene.sinogram)
    np.savetxt("s.tlt", scene.truth.angles_deg)
    line = "reconstruct s.npy --sinogram --shape points --angles s.tlt --exclude-views 6 -o r.json"
    assert polytomo(line)[0] == 0
    result = load_result("r.json")
    assert result.excluded_views == (6,)
    assert abs((result.angles_deg - scene.truth.angles_deg + 180) % 360 - 180)[:6].max() < 1


def test_an_unreliable_result_is_saved_with_status_3(polytomo, scene, monkeypatch):
    doubt = Remark("loose-shape", "Give n_vertices for 'n_vertices.tif', or use shape='points'.")
    doubted = replace(scene.truth, doubts=(doubt,))
    monkeypatch.setattr(shapes, "reconstruct", lambda *_, **__: doubted)
    Path("r.json").write_text("old")
    status, out, _ = polytomo("reconstruct a.tif -o r.json --overwrite")
    assert (status, load_result("r.json").reliable) == (3, False)
    assert (
        "UNRELIABLE\n  - [loose-shape] Give --vertices for 'n_vertices.tif', or use --shape points."
        in out
    )


def test_with_no_flags_a_field_is_taken_for_one_once_a_solid_has_failed(polytomo, monkeypatch):
    scene = simulate_microscope("cube", n_particles=4, tilts_deg=[-40, 0, 40], size=128, radius=14)
    tifffile.imwrite("field.tif", scene.stack, photometric="minisblack")

    def no_solid(*_, **__):
        raise PolytomoError("Nothing fits.")

    monkeypatch.setattr(shapes, "reconstruct", no_solid)
    monkeypatch.setattr(shapes, "reconstruct_particles", lambda *_, **__: scene.truth)
    status, out, _ = polytomo("reconstruct field.tif")
    assert status == 0
    assert "as with --shape particles" in out
    printed = out.split("from view 0:")[1].split()[:3]
    np.testing.assert_allclose(np.array(printed, float), scene.truth.tilts_deg, atol=0.05)

    status, _, err = polytomo("reconstruct field.tif -o table.csv --export vertices")
    assert status == 1
    assert "table.vertices.csv was not saved. This result has no such format" in err
    assert Path("table.csv").read_text(encoding="utf-8-sig").startswith("particle,")


def test_a_marker_scan_is_pointed_to_the_other_command(polytomo, scene, scan, monkeypatch):
    tifffile.imwrite("scan.tif", scan.stack.data)
    monkeypatch.setattr(shapes, "reconstruct", lambda *_, **__: scene.truth)
    assert "use polytomo calibrate" in polytomo("reconstruct scan.tif")[2]
    assert not polytomo("reconstruct a.tif")[2]


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("reconstruct a.tif -o old.ply", 1, "old.ply exists. Add --overwrite"),
        ("reconstruct a.tif -o old.json --export ply", 1, "old.ply exists"),
        ("reconstruct a.tif -o absent/r.json", 1, "make the folder"),
        ("reconstruct a.tif -o r.xyz", 1, "End the name with"),
        ("reconstruct a.tif -o r.json --export astra", 1, "--export must be one of"),
        ("reconstruct a.tif --export ply", 1, "-o"),
        ("reconstruct a.tif b.tif -o r.json", 1, "need a folder"),
        ("reconstruct absent.tif", 1, "absent.tif: no such file"),
        ("reconstruct a.tif --kernel box", 1, "Cannot read the kernel"),
        ("reconstruct a.tif --angles t.csv", 1, "2 angles for 5 views"),
        ("reconstruct a.tif --pixel-size 3", 2, "such as 0.5nm"),
        ("calibrate t.csv -o t.csv --overwrite", 1, "t.csv is an input"),
        ("calibrate t.csv --slice s.tif", 1, "needs the images"),
        ("calibrate t.csv -o r.json --export xf", 1, "--frame"),
        ("calibrate a.tif --slice a.tif --overwrite", 1, "a.tif is an input"),
        ("calibrate a.tif --nominal-slice s.tif", 1, "needs nominal angles"),
        ("calibrate a.tif --distance 0 1 far", 1, "two markers and a length"),
        ("", 2, "usage"),
    ],
)
def test_refused_before_the_work_starts(line, status, cause, polytomo, no_work):
    Path("old.ply").write_text("old")
    Path("t.csv").write_text("view,marker,x,y,angle_deg\n0,0,1,2,0\n1,0,1,2,5\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    found, _, err = polytomo(line)
    assert found == status
    assert cause in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [(RuntimeError("oops"), 1, "RuntimeError: oops"), (KeyboardInterrupt(), 130, "interrupted")],
)
def test_an_unforeseen_error_is_a_sentence(error, status, words, polytomo, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(shapes, "reconstruct", fail)
    found, _, err = polytomo("reconstruct a.tif")
    assert found == status
    assert words in err


def test_one_bad_file_does_not_stop_the_rest(polytomo, scene):
    Path("=cut.tif").write_bytes(Path("a.tif").read_bytes()[:999])
    Path("day2").mkdir()
    np.save("day2/a.npy", scene.stack[::-1])
    status, out, _ = polytomo(f"reconstruct =cut.tif a.tif day2/a.npy {KNOWN} -o out --export obj")
    assert status == 1
    assert "=cut.tif: the file is truncated" in out
    with Path("out/summary.csv").open(encoding="utf-8-sig") as file:
        rows = [(row["stack"], row["verdict"], row["vertices"]) for row in csv.DictReader(file)]
    assert rows[:2] == [("'=cut.tif", "FAILED", ""), ("a.tif", "reliable", "5")]
    assert len(list(Path("out").glob("*.json"))) == len(list(Path("out").glob("*.obj"))) == 2
    assert load_result("out/day2_a.npy.json").volume == pytest.approx(scene.truth.volume, rel=0.02)


def test_calibrate_tracks(polytomo):
    truth = simulate_marker_tracks(beam="parallel", n_views=20, noise=0.02)
    truth.save("in.tracks.csv")
    np.savetxt("stage.tlt", truth.nominal_angles_deg)
    length = 0.1 * np.linalg.norm(truth.markers[0] - truth.markers[3])
    status, out, _ = polytomo(
        f"calibrate in.tracks.csv --frame 192x192 --angles stage.tlt --distance 0 3 {length} "
        "-o r.json --export tlt,xf,astra,angles"
    )
    assert status == 0
    assert "Against the nominal angles" in out
    assert np.std(np.loadtxt("r.tlt") - truth.angles_deg) < 0.03
    assert load_result("r.json").voxel_size == pytest.approx(0.1, rel=0.01)
    assert (np.loadtxt("r.xf").shape, np.loadtxt("r.astra.txt").shape) == ((20, 6), (20, 12))


def test_calibrate_images_with_slices_and_one_refused_export(polytomo, scan):
    tifffile.imwrite("scan.tif", scan.stack.data)
    np.savetxt("scan.rawtlt", scan.stack.angles_deg)
    status, out, err = polytomo(
        "calibrate scan.tif -o r.json --export xf --slice s.tif --nominal-slice n.tif"
    )
    assert status == 1
    assert "r.xf was not saved. An .xf file cannot describe a cone beam" in err
    assert "Nominal angles from scan.rawtlt" in out
    assert np.std(load_result("r.json").angles_deg - scan.truth.angles_deg) < 0.15
    measured, nominal = tifffile.imread("s.tif"), tifffile.imread("n.tif")
    assert np.median(measured[45:67, 42:70]) == pytest.approx(2 / 112, rel=0.15)  # The block.
    assert not np.array_equal(measured, nominal)


def test_demo_without_a_display_replaces_its_own_files(polytomo, monkeypatch):
    monkeypatch.setattr(demo, "can_open_window", lambda: False)
    Path("polytomo-demo.json").write_text("from an earlier run")
    status, out, _ = polytomo("demo")
    assert status == 0
    assert "Verdict: reliable" in out
    assert load_result("polytomo-demo.json").method == "fit"
    assert iio.imread("polytomo-demo.png").std() > 20


def test_an_offscreen_qt_is_no_display(monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    assert not demo.can_open_window()
