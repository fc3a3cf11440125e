from pathlib import Path

import mrcfile
import numpy as np
import tifffile

from napari_polytomo import load_result

ANGLES = np.arange(0, 360, 6.0)


def test_a_sinogram_gets_its_slice_about_its_own_axis(polytomo):
    turns, across = np.radians(ANGLES)[:, None], np.arange(64) - 31.5 - 2.3
    sinogram = 0
    for x, z, radius in (0, 0, 22), (9, -5, 6):
        offsets = across - x * np.cos(turns) - z * np.sin(turns)
        sinogram += 2 * np.sqrt(np.maximum(radius**2 - offsets**2, 0))
    tifffile.imwrite("s.tif", sinogram.astype("f4"))
    np.savetxt("s.rawtlt", ANGLES)
    for extra in ("-o a.mrc", "-o b.mrc --angles 0:6 --using stage --export json,tlt"):
        assert polytomo(f"tomogram s.tif {extra}")[0] == 0
    image = mrcfile.read("a.mrc")[:, 0]
    np.testing.assert_allclose(image[[26, 37, 5], [40, 22, 32]], [2, 1, 0], atol=0.1)
    np.testing.assert_array_equal(mrcfile.read("b.mrc")[:, 0], image)
    np.testing.assert_allclose(load_result("b.json").angles_deg, np.loadtxt("b.tlt"), atol=0.01)
    assert not Path("a.json").exists()


def test_the_exit_status_covers_the_voxels(polytomo, scan):
    scan.truth.save("r.json")
    tifffile.imwrite("scan.tif", scan.stack.data)
    rolled = [np.roll(view, 37 * j, (0, 1)) for j, view in enumerate(scan.stack.data)]
    tifffile.imwrite("other.tif", np.array(rolled))
    line = "--result r.json -o v.tif --binning 4 --overwrite"
    status, out, _ = polytomo(f"tomogram scan.tif {line} --remove-rings")
    assert status == 0
    assert "fixed pattern" in out
    assert tifffile.imread("v.tif").shape == (28, 28, 28)
    status, out, _ = polytomo(f"tomogram other.tif {line}")
    assert status == 3
    assert "[voxel-misfit]" in out
    status, _, err = polytomo(f"tomogram scan.tif {line} --exclude-views 3")
    assert status == 1
    assert "already holds the geometry" in err
