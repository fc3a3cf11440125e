"""A worker in another process gives what one thread gives."""

import os
from pathlib import Path

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import tifffile

from napari_polytomo import Cancelled, PolytomoError, align, reconstruct_volume, write_stack
from napari_polytomo.core.base.parallel import map_items, map_views
from napari_polytomo.core.base.progress import Progress
from napari_polytomo.core.calibrate import calibrate
from napari_polytomo.core.tomogram import tomogram
from napari_polytomo.io.images import pixels
from napari_polytomo.io.results import load_result
from napari_polytomo.io.stacks import read_stack

distributed = pytest.importorskip("distributed")


def local_cluster(**options):
    return distributed.LocalCluster(
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **options,
    )


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(n_workers=1) as local:  # Each process imports the package afresh.
        yield local


@pytest.fixture
def lazy_scan(scan, tmp_path, monkeypatch):
    monkeypatch.setattr(pixels, "LAZY_BYTES", 0)
    np.save(tmp_path / "scan.npy", scan.stack.data)
    return read_stack(tmp_path / "scan.npy")


def test_views_go_to_the_worker_s_process(cluster, lazy_scan, scan):
    with distributed.Client(cluster):
        for data in (lazy_scan.data, scan.stack.data):
            found = map_views(lambda image: (image.sum(), os.getpid()), data, Progress(), "")
            sums, processes = zip(*found, strict=True)
            np.testing.assert_array_equal(sums, scan.stack.data.sum(axis=(1, 2)))
            assert os.getpid() not in processes


def test_views_go_to_every_worker(scan):
    def worker(image):
        return distributed.get_worker().address

    with local_cluster(n_workers=2, processes=False) as local, distributed.Client(local):
        assert len(set(map_views(worker, scan.stack.data, Progress(), ""))) == 2


def test_nested_work_and_cancel(cluster, lazy_scan):
    def cancel(fraction, message):
        if fraction > 0:
            raise Cancelled

    def count(data):
        return len(map_views(np.sum, data, Progress(), ""))

    with distributed.Client(cluster):
        with pytest.raises(Cancelled):
            map_views(np.sum, lazy_scan.data, Progress(cancel), "")
        assert map_items(count, [np.ones((3, 900, 900), "u1")] * 3, Progress(), "") == [3] * 3


def test_calibration_equals_the_serial_one(cluster, lazy_scan):
    angles = []
    for where in (lambda: dask.config.set(scheduler="sync"), lambda: distributed.Client(cluster)):
        with where():
            angles.append(calibrate(lazy_scan).angles_deg)
    np.testing.assert_allclose(*angles, rtol=0, atol=1e-9)


def test_a_tomogram_equals_the_serial_one(cluster, lazy_scan, scan, tmp_path, monkeypatch):
    monkeypatch.setattr(tomogram, "SLAB_PLANES", (16, 16))
    volume = reconstruct_volume(lazy_scan, scan.truth, binning=3)
    with dask.config.set(scheduler="sync"):
        serial = np.asarray(volume)
    with distributed.Client(cluster):
        volume.save(tmp_path / "volume.tif")
        np.testing.assert_array_equal(volume.to_dask().compute(), serial)
        write_stack(align(lazy_scan, scan.truth), tmp_path / "aligned.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "volume.tif"), serial)
    aligned = align(scan.stack, scan.truth).data
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "aligned.tif"), aligned)


@pytest.mark.parametrize("kind", ["persisted", "open file", "dask over an open file"])
def test_a_stack_that_cannot_travel_gives_its_volume(cluster, scan, tmp_path, kind):
    views = scan.stack.data
    serial = np.asarray(reconstruct_volume(views, scan.truth, binning=4))
    aligned = np.asarray(align(views, scan.truth).data)
    with distributed.Client(cluster), h5py.File(tmp_path / "scan.h5", "w") as file:
        data = views if kind == "persisted" else file.create_dataset("views", data=views)
        if kind != "open file":
            data = da.from_array(data, chunks=(10, -1, -1), name=False)
        data = data.persist() if kind == "persisted" else data
        volume = reconstruct_volume(data, scan.truth, binning=4)
        np.testing.assert_array_equal(np.asarray(volume), serial)
        with pytest.raises(PolytomoError, match="workers cannot read"):
            volume.to_dask()
        write_stack(align(data, scan.truth), tmp_path / "aligned.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "aligned.tif"), aligned)


def test_many_stacks_equal_the_serial_ones(cluster, polytomo):
    line = "reconstruct a.tif absent.tif -k 5 --kernel bspline:3"
    with dask.config.set(scheduler="sync"):
        assert polytomo(f"{line} -o here")[0] == 1
    assert polytomo(f"{line} -o there --scheduler {cluster.scheduler_address}")[0] == 1
    here, there = (load_result(Path(folder, "a.json")) for folder in ("here", "there"))
    np.testing.assert_allclose(there.vertices, here.vertices, rtol=0, atol=1e-6)
    np.testing.assert_allclose(there.rotations, here.rotations, rtol=0, atol=1e-6)
