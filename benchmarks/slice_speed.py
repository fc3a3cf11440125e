"""CPU time and error of one parallel-beam slice, beside the bare transform and algotom.

    python benchmarks/slice_speed.py                      1024² from 720 views
    python benchmarks/slice_speed.py --algotom PYTHON     with that interpreter's algotom as well

The simulated sinogram holds exact chords of discs. The error is the rms difference from the true
slice over its rms, without noise and with it.
"""

import argparse
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import fft

DISCS = [(0, 0, 0.42, 1.0), (0.17, -0.08, 0.07, 0.8), (-0.15, 0.2, 0.04, -0.6), (0, -0.3, 0.005, 2)]
NOISE = 0.005  # Of the longest chord.
FINE = 4  # Samples along a pixel's side, in the truth and in the sinogram.


def scene(width, n_views):
    """Angles, a clean and a noisy sinogram, and the true slice."""
    angles = np.arange(n_views) * np.pi / n_views
    fine = (np.arange(FINE * width) - (FINE * width - 1) / 2) / FINE
    sinogram, image = 0, 0
    for x, z, radius, level in np.array(DISCS) * [width, width, width, 1]:
        centres = (x * np.cos(angles) + z * np.sin(angles))[:, None]
        sinogram += 2 * level * np.sqrt(np.maximum(radius**2 - (fine - centres) ** 2, 0))
        image += np.float32(level) * ((fine - x) ** 2 < radius**2 - (fine[:, None] - z) ** 2)
    clean = sinogram.reshape(n_views, width, FINE).mean(axis=2)
    noisy = np.random.default_rng(0).normal(clean, NOISE * clean.max())
    truth = image.reshape(width, FINE, width, FINE).mean(axis=(1, 3))
    return angles, np.array([clean, noisy], "f4"), truth


def timed(function, *arguments, **options):
    """The least CPU time of five calls."""
    times = []
    for _ in range(5):
        start = time.process_time()
        function(*arguments, **options)
        times.append(time.process_time() - start)
    return min(times)


def report(name, reconstruct, sinograms, truth):
    inside = np.hypot(*(np.indices(truth.shape) - (len(truth) - 1) / 2)) < 0.48 * len(truth)
    errors = [np.linalg.norm((reconstruct(each) - truth)[inside]) for each in sinograms]
    clean, noisy = np.array(errors) / np.linalg.norm(truth)
    print(
        f"{name:28}{timed(reconstruct, sinograms[1]):7.3f} s {clean:8.4f} {noisy:8.4f}", flush=True
    )


def bare_transform(angles, sinogram):
    """CPU seconds for FINUFFT to sum the rows' spectra, padded to twice their length."""
    import finufft

    width = sinogram.shape[1]
    waves = np.arange(width + 1) * np.pi / width
    plan = finufft.Plan(1, (width, width), eps=1e-3, dtype="complex64", nthreads=1)
    plan.setpts(*(np.outer(f(angles), waves).astype("f4").ravel() for f in (np.sin, np.cos)))
    return timed(lambda: plan.execute(fft.rfft(sinogram, 2 * width).ravel()))


def ours(angles, sinograms, truth):
    from napari_polytomo import Geometry, reconstruct_slice, reconstruct_volume
    from napari_polytomo.core.data.geometry import tilt_rotations
    from napari_polytomo.core.simulate.markers import simulate_marker_tracks
    from napari_polytomo.core.tomogram import fbp

    degrees = np.degrees(angles)
    result = simulate_marker_tracks(beam="parallel", angles_deg=degrees, size=len(truth), noise=0)
    geometry = Geometry(tilt_rotations(degrees), np.zeros((len(angles), 2)))
    result = replace(result.in_frame(None), polarity="bright")

    def in_rows(count):
        return replace(result.in_frame((count, len(truth))), geometry=geometry)

    one = in_rows(1)
    report("polytomo", lambda each: reconstruct_slice(each, one), sinograms, truth)
    stack = np.repeat(sinograms[1][:, None], 16, axis=1)
    seconds = timed(lambda: np.asarray(reconstruct_volume(stack, in_rows(16))))
    print(f"{'polytomo, each of 16 slices':28}{seconds / 16:7.3f} s")
    print(f"{'FINUFFT alone':28}{bare_transform(angles, sinograms[1]):7.3f} s")
    fbp.FOURIER_VIEWS = np.inf
    report("polytomo, voxel by voxel", lambda each: reconstruct_slice(each, one), sinograms, truth)


def algotom(angles, sinograms, truth):
    from algotom.rec.reconstruction import dfi_reconstruction, fbp_reconstruction

    options = {"center": (len(truth) - 1) / 2, "angles": angles, "apply_log": False, "ncore": 1}
    for name, method, more in (
        ("dfi", dfi_reconstruction, {}),
        ("fbp", fbp_reconstruction, {"gpu": False}),
    ):
        # Its z points the other way.
        report(
            f"algotom {name}",
            lambda each, method=method, more=more: method(each, **options, **more)[::-1],
            sinograms,
            truth,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--width", type=int, default=1024)
    parser.add_argument("--views", type=int, default=720)
    parser.add_argument("--algotom", metavar="PYTHON")
    parser.add_argument("--scene", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.scene:
        return algotom(*np.load(options.scene).values())
    arrays = scene(options.width, options.views)
    print(f"{'':28}{'CPU':>9} {'clean':>8} {'noisy':>8}")
    ours(*arrays)
    if options.algotom:
        with tempfile.TemporaryDirectory() as folder:
            np.savez(path := Path(folder, "scene.npz"), *arrays)
            subprocess.run([options.algotom, __file__, "--scene", path], check=True)


if __name__ == "__main__":
    main()
