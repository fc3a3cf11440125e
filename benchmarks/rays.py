"""Images of a convex solid by ray tracing, which shares no code or formula with the fit."""

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

FINE = 2  # Rays along a pixel's side.


def chords(vertices, size, source=None, drift=(0, 0)):
    """Return the length of each ray inside the hull of `vertices`, given in a view's own axes."""
    y, x = (np.indices((FINE * size,) * 2) - (FINE * size - 1) / 2) / FINE
    x, y = x - drift[0] * y, y - drift[1] * y
    lean = 0 if source is None else 1 / source
    enter, leave = np.full(x.shape, -1e9), np.full(x.shape, 1e9)
    for a, b, c, d in np.unique(ConvexHull(vertices).equations.round(9), axis=0):
        slope = c + lean * (a * x + b * y) + 1e-12
        crossing = -(a * x + b * y + d) / slope
        enter = np.where(slope < 0, np.maximum(enter, crossing), enter)
        leave = np.where(slope > 0, np.minimum(leave, crossing), leave)
    return (leave - enter).clip(0) * np.sqrt(1 + lean**2 * (x**2 + y**2))


def record(
    vertices, tilts_deg, rng, *, size=80, roll=3.0, shift=2.0, counts=3000.0, attenuation=1.0,
    dark_field=False, spectrum=(1.0,), source=None, drift=0.0, phase=0.0, patches=0.0, blur=0.7,
):  # fmt: skip
    """Return (J, size, size) counts, and the views' rotations and shifts.

    `attenuation` is μt across the solid, which each energy of the `spectrum` multiplies. `phase`
    is the square of the fringes' width in px², by Fresnel propagation of a wave. `patches` is the
    spread of a contrast that is new in each view, as diffraction gives.
    """
    angles = np.c_[tilts_deg, np.full(len(tilts_deg), roll)]
    rotations = Rotation.from_euler("yz", angles, degrees=True).as_matrix()
    shifts, images = rng.uniform(-shift, shift, (len(angles), 2)), []
    across = np.cbrt(6 / np.pi * ConvexHull(vertices).volume)
    squares = fft.fftfreq(FINE * size, 1 / FINE) ** 2
    ratio = 10.0  # Of the phase shift to the loss of amplitude.
    propagator = np.exp(-4j * np.pi**2 * phase / ratio * (squares + squares[:, None]))
    for rotation, offset in zip(rotations, shifts, strict=True):
        placed = vertices @ rotation.T + [*offset, 0]
        depth = attenuation / across * chords(placed, size, source, rng.normal(0, drift, 2))
        if patches:
            mottle = ndimage.gaussian_filter(rng.normal(size=depth.shape), FINE * across / 8)
            depth *= np.exp(patches * (mottle / mottle.std() + rng.normal()))
        if phase:
            wave = np.exp(-ndimage.gaussian_filter(depth, 1) / 2 * (1 + 1j * ratio))
            passed = abs(fft.ifft2(fft.fft2(wave) * propagator)) ** 2
        else:
            passed = np.mean([np.exp(-each * depth) for each in spectrum], axis=0)
        image = 0.02 + (1 - passed) / -np.expm1(-attenuation) if dark_field else passed
        image = ndimage.gaussian_filter(image, FINE * blur)
        images.append(image.reshape(size, FINE, size, FINE).mean(axis=(1, 3)))
    return rng.poisson(counts * np.array(images).clip(0)).astype(np.uint32), rotations, shifts
