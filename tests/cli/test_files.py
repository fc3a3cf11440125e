"""Patterns are expanded, inputs are never replaced, and a read-only install still runs."""

import mrcfile
import numpy as np
import pytest
import tifffile

from napari_polytomo import PolytomoError
from napari_polytomo.cli import main
from napari_polytomo.cli.inputs import expand_patterns


def test_patterns_expand_in_natural_order(tmp_path):
    (folder := tmp_path / "run [1]").mkdir()
    files = [folder / f"v{number}.mrc" for number in (2, 10)]
    for file in files:
        file.touch()
    assert expand_patterns([folder / "*.mrc", files[0]]) == [*files, files[0]]
    with pytest.raises(PolytomoError, match="No file matches"):
        expand_patterns([folder / "*.tif"])


@pytest.mark.parametrize(
    ("arguments", "victim"),
    [
        ("calibrate scan.tif -o scan.json --export tlt", "scan.tlt"),
        ("calibrate scan.csv -o scan.json --export tlt", "scan.tlt"),
        ("calibrate views -o out.json --slice flats/0.tif", "flats/0.tif"),
        ("calibrate views/*.tif -o out.json --slice views/1.tif", "views/1.tif"),
    ],
)
def test_no_file_that_was_read_is_replaced(arguments, victim, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    images = np.ones((5, 16, 16), "u2")
    tifffile.imwrite("scan.tif", images)
    np.savetxt("scan.tlt", 30 * np.arange(5))
    (tmp_path / "scan.csv").write_text("view,marker,x,y\n0,0,1,1\n4,0,1,1\n")
    for folder in ("views", "flats"):
        (tmp_path / folder).mkdir()
        for number, image in enumerate(images):
            tifffile.imwrite(f"{folder}/{number}.tif", image)
    before = (tmp_path / victim).read_bytes()
    assert main([*arguments.split(), "--overwrite"]) == 1
    assert "is an input" in capsys.readouterr().err
    assert (tmp_path / victim).read_bytes() == before


@pytest.mark.parametrize("command", ["calibrate", "reconstruct"])
def test_a_volume_is_not_taken_for_views(command, polytomo):
    mrcfile.write("a.rec", np.ones((5, 16, 16), "f4"))
    status, _, err = polytomo(f"{command} a.rec")
    assert (status, "is a reconstructed volume" in err) == (1, True)
