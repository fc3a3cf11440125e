"""Time to the first view, and memory to calibrate and to reconstruct, for a large scan.

    python benchmarks/large_scan.py                  1,000 × 2048² uint16, 8 GB
    python benchmarks/large_scan.py --beam parallel  the same with a parallel beam
    python benchmarks/large_scan.py --views 60       a quick look
    python benchmarks/large_scan.py --stride 10      the same memory, with quicker tomograms

The simulated scan is written to a temporary folder and deleted. Each measurement runs in a fresh
process, with the file dropped from the page cache first where the system allows. Needs Linux or
macOS.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

BALL_RADIUS = 8.0  # px
COUNTS = 20_000
BACKGROUNDS = 7


def write_scan(path, n_views, size, beam):
    """Dark balls over a round object, a view at a time. Returns the true angles."""
    import tifffile

    from napari_polytomo.core.simulate.markers import simulate_marker_tracks

    truth = simulate_marker_tracks(beam=beam, n_views=n_views, n_markers=10, size=size, noise=0)
    centres = truth.geometry.project(truth.markers) + (size - 1) / 2
    across = np.linspace(-1, 1, size)
    counts = COUNTS * np.exp(-np.sqrt(np.maximum(0.3 - across**2, 0)))
    # Fresh photon noise for every view would take longer than the calibration.
    backgrounds = np.random.default_rng(0).poisson(counts, (BACKGROUNDS, size, size)).astype("u2")
    window = np.arange(-int(BALL_RADIUS) - 2, int(BALL_RADIUS) + 3)

    def views():
        for view in range(n_views):
            image = np.roll(backgrounds[view % BACKGROUNDS], 37 * view, axis=0)
            for x, y in centres[view]:
                rows, columns = round(y) + window[:, None], round(x) + window
                inside = np.maximum(1 - ((rows - y) ** 2 + (columns - x) ** 2) / BALL_RADIUS**2, 0)
                image[rows, columns] = image[rows, columns] * np.exp(-np.sqrt(inside))
            yield image

    tifffile.imwrite(path, views(), shape=(n_views, size, size), dtype="u2", bigtiff=True)
    return truth.angles_deg


def first_view(path):
    """Seconds, and CPU seconds, from dropping the file on napari to holding a view's pixels."""
    import npe2
    from napari.components import ViewerModel

    npe2.PluginManager.instance().discover()
    viewer = ViewerModel()
    viewer.add_image(np.zeros((2, 8, 8)))  # As in a napari that is already running.
    viewer.layers.clear()
    times = {}
    for when in ("with the plugin's import", "once it is imported"):
        drop_from_cache(path)
        start = time.perf_counter(), time.process_time()
        layer = viewer.open(path, plugin="napari-polytomo")[0]
        np.asarray(layer.data[0])
        times[when] = time.perf_counter() - start[0], time.process_time() - start[1]
    return times


def calibration(path):
    """The result, and what it cost."""
    from napari_polytomo import calibrate, read_stack

    drop_from_cache(path)
    start = time.perf_counter(), time.process_time()
    result = calibrate(read_stack(path))
    return result, cost_since(start)


def binned_volume(path, result):
    """Streamed to an MRC file at binning 4."""
    from napari_polytomo import read_stack, reconstruct_volume

    start = time.perf_counter(), time.process_time()
    volume = reconstruct_volume(read_stack(path), result, binning=4)
    volume.save(path.with_name("volume.mrc"))
    return f"{volume.shape} voxels in {cost_since(start)}, reliable={volume.reliable}"


def unbinned_slab(path, result):
    """The slab through the marker furthest from the middle, which needs the most rows."""
    from napari_polytomo import read_stack, reconstruct_volume

    start = time.perf_counter(), time.process_time()
    volume = reconstruct_volume(read_stack(path), result)
    checked, start = cost_since(start), (time.perf_counter(), time.process_time())
    marker = result.markers[abs(result.markers[:, 1]).argmax()]
    z, y, x = np.round(volume.indices(marker)).astype(int)
    top = y - y % volume.slab_planes
    slab = volume[:, top : top + volume.slab_planes]
    ball = slab[z - 2 : z + 3, y - top, x - 2 : x + 3].mean() - slab[z + 20, y - top, x]
    return (
        f"views checked in {checked}; {slab.shape} voxels in {cost_since(start)}; a ball has "
        f"{2 * BALL_RADIUS * ball:.2f} of its attenuation"
    )


def cost_since(start):
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    seconds, cpu = time.perf_counter() - start[0], time.process_time() - start[1]
    return f"{seconds:.0f} s ({cpu:.0f} s of CPU), peak memory {peak / 1e9:.2f} GB"


def drop_from_cache(path):
    if hasattr(os, "posix_fadvise"):
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def in_fresh_process(function, path, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, path, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--views", type=int, default=1000)
    parser.add_argument("--size", type=int, default=2048)
    parser.add_argument("--beam", choices=("cone", "parallel"), default="cone")
    parser.add_argument("--stride", type=int, default=1, help="reconstruct from every nth view")
    parser.add_argument("--folder", help="where to put the scan; default: the temporary folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        path = Path(folder, "scan.tif")
        print(f"Writing {options.views} views of {options.size}² ...", flush=True)
        truth = in_fresh_process(write_scan, path, options.views, options.size, options.beam)
        print(f"File: {path.stat().st_size / 1e9:.2f} GB", flush=True)
        for when, (seconds, cpu) in in_fresh_process(first_view, path).items():
            print(f"First view, {when}: {seconds:.2f} s ({cpu:.2f} s of CPU)", flush=True)
        result, cost = in_fresh_process(calibration, path)
        gaps = min((truth - sense * result.angles_deg for sense in (1, -1)), key=np.std)
        print(f"Calibration: {cost}")
        print(
            f"Angles: {abs(gaps - gaps.mean()).mean():.4f}° mean error, {len(result.markers)} "
            f"markers, reliable={result.reliable}",
            flush=True,
        )
        skipped = tuple(view for view in range(options.views) if view % options.stride)
        result = replace(result, excluded_views=skipped + result.excluded_views)
        print(f"Volume at binning 4: {in_fresh_process(binned_volume, path, result)}", flush=True)
        print(f"Unbinned slab: {in_fresh_process(unbinned_slab, path, result)}")


if __name__ == "__main__":
    main()
