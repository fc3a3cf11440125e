"""Remake the simulated stacks in sample_data/: python scripts/make_samples.py"""

from pathlib import Path

import numpy as np
import tifffile

from napari_polytomo.core.planar.simulate import simulate_2d
from napari_polytomo.core.simulate.markers import simulate_marker_scan
from napari_polytomo.core.simulate.microscope import simulate_microscope
from napari_polytomo.core.simulate.scenes import simulate
from napari_polytomo.core.simulate.specimens import simulate_specimen

FOLDER = Path(__file__).resolve().parents[1] / "sample_data"


def write(name, images, *, dtype=np.uint8, pixel_size=1.0, unit="pixel"):
    """An ImageJ TIFF. Rounding to the type adds far less noise than the scenes have."""
    scaled = (images - images.min()) / np.ptp(images) * np.iinfo(dtype).max
    tifffile.imwrite(
        FOLDER / name,
        scaled.round().astype(dtype),
        imagej=True,
        compression="zlib",
        resolution=(1 / pixel_size, 1 / pixel_size),
        metadata={"axes": "ZYX"[-images.ndim :], "unit": unit},
    )


def write_specimen():
    tilts = np.linspace(-75, 75, 61)
    faults = {"axis_deg": 4, "offset": 3, "jitter": 2, "stage_error_deg": 0.3}
    pillar = simulate_specimen("pillar", tilts, size=112, rng=0, **faults)[0]
    write("specimen.tif", pillar.data, pixel_size=2, unit="nm")
    np.savetxt(FOLDER / "specimen.rawtlt", tilts, fmt="%.2f")


def main():
    solid = simulate(n_vertices=6, n_views=8, size=192, snr_db=10, kernel="gaussian:1.2", rng=1)
    write("polyhedron.tif", solid.stack, pixel_size=0.25, unit="nm")

    # In counts, as a detector gives them.
    crystal = simulate_microscope(
        "truncated octahedron", size=128, rounding=0.12, counts=200, rng=3
    )
    write("crystal.tif", crystal.stack, pixel_size=0.25, unit="nm")
    np.savetxt(FOLDER / "crystal.rawtlt", np.linspace(-70, 70, 15), fmt="%.2f")

    field = simulate_microscope("cube", n_particles=6, size=192, radius=20, counts=200, rng=1)
    write("field.tif", field.stack, pixel_size=0.5, unit="nm")

    sources = simulate(
        shape="points", n_vertices=10, n_views=8, size=128, snr_db=5, kernel="gaussian:1.8", rng=1
    )
    write("point_sources.tif", sources.stack, pixel_size=50, unit="nm")

    scan = simulate_marker_scan(
        n_views=90, size=128, diameter=5, angle_jitter_deg=1.0, slip=0.08, counts=40_000, rng=1
    ).stack
    # No offset is taken away here: Beer's law needs the true zero.
    counts = (scan.data / scan.data.max() * 255).round().astype(np.uint8)
    tifffile.imwrite(
        FOLDER / "marker_scan.tif", counts, photometric="minisblack", compression="zlib"
    )
    np.savetxt(FOLDER / "marker_scan.rawtlt", scan.angles_deg, fmt="%.2f")

    write_specimen()

    polygon = simulate_2d("polygon", n_vertices=5, n_views=8, snr_db=35, rng=1)
    write("sinogram.tif", polygon.sinogram, dtype=np.uint16)


if __name__ == "__main__":
    main()
