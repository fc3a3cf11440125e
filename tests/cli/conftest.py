import pytest
import tifffile

from napari_polytomo.cli import main
from napari_polytomo.core.simulate.markers import simulate_marker_scan
from napari_polytomo.core.simulate.scenes import simulate


@pytest.fixture(scope="session")
def scene():
    return simulate(n_vertices=5, n_views=5, size=64, snr_db=30, kernel="bspline:3")


@pytest.fixture(scope="session")
def scan():
    return simulate_marker_scan(n_views=30, n_markers=6, size=112, diameter=6)


@pytest.fixture
def polytomo(scene, tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds a.tif; gives the status and both streams."""
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", scene.stack.astype("f4"))

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        assert "Traceback" not in err
        return status, out, err

    return run
