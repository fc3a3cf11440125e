"""The compiled loops over a particle's views: its images, and the products of their derivatives.

They take three tuples, so that one call, free of the GIL, covers many views:

scene
    (shell's triangles, core's triangles, core's density, cameras, gains, saturations, fringes,
    hardenings). Each view has a camera for each ray through a cell of the fine grid.
optics
    (binning, filters on the fine grid, taps for a splat). The filters are the blur and its second
    derivative, at this blur and at one `BLUR_STEP` wider.
data
    (images less their backgrounds, weights, kinds, noise taps, neighbours' signal or nothing,
    further columns)
"""

import numpy as np

from ..base.arrays import Array
from ..base.compiled import compiled
from .raster import GUARD, add_thickness, clear, sharpen, splat

CAUSAL = np.array([(0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0)])
"""The earlier (row, column) neighbours from which a pixel's noise is predicted."""
EXTRA = 8  # Columns for the density, saturation, blur, gain, three of background, and residual.
BLUR_STEP = 0.01  # In its log.
# The fine layers: the signal, its derivatives, a cell's mean thickness, and the chords of one ray.
SIGNAL, BY_GAIN, BY_SATURATION, BY_DENSITY, BY_THICKNESS, THICKNESS, SHELL, CORE, LAYERS = range(9)
LEVEL = 0.05  # px. Across a smaller change of thickness, the signal's slope is its tangent.


def is_compiled() -> bool:
    """Return whether this process has compiled these loops, or loaded them from numba's cache."""
    return bool(fill_products.overloads)


@compiled
def fill_images(scene: tuple, optics: tuple, others: Array, first: int, out: Array) -> None:
    """Fill (V, L, h, w) `out` with the signal and, if L is 2, its slope by the log gain."""
    height, width = out.shape[2:]
    layers = np.empty((LAYERS, 2 * height, 2 * width), np.float32)
    for index in range(len(out)):
        _fill_layers(scene, others, first + index, layers)
        for layer in range(out.shape[1]):
            _record(layers[layer], optics[1][0], scene[6][first + index], out[index, layer])


@compiled
def fill_products(
    scene: tuple, optics: tuple, data: tuple, samples: Array, columns: Array, first: int, out: Array
) -> None:
    """Fill (V, C, C) `out` with MᵀM, for columns of solids, padding, further and `EXTRA`."""
    binning, filters, blur = optics
    images, weights, kinds, noise, others, further = data
    height, width, depth = images.shape[1], images.shape[2], out.shape[1]
    layers = np.empty((LAYERS, 2 * height, 2 * width), np.float32)
    splatted = np.zeros((height + 2 * GUARD, width, depth), np.float32)
    scratch = np.zeros((height + 2 * GUARD, width, depth), np.float32)
    count = further.shape[1] + EXTRA
    near = np.empty((height * width, depth), np.float32)
    far = np.empty((height * width, count), np.float32)
    planes = np.zeros((count, height, width), np.float32)
    extra = planes[count - EXTRA :]
    for y in range(height):
        for x in range(width):
            extra[4, y, x] = 1
            extra[5, y, x], extra[6, y, x] = 2 * x / (width - 1) - 1, 2 * y / (height - 1) - 1
    reached = np.empty((height, 2), np.int64)
    for index in range(len(out)):
        view = first + index
        cameras, fringe = scene[3][view], scene[6][view]
        _fill_layers(scene, others, view, layers)
        if len(cameras) > 1 and len(others) == 0:
            _take_secants(layers[SIGNAL], layers[THICKNESS], layers[BY_THICKNESS])
        _record(layers[SIGNAL], filters[1], fringe, extra[2])
        _record(layers[SIGNAL], filters[0], fringe, extra[7])
        for y in range(height):
            for x in range(width):
                extra[2, y, x] = (extra[2, y, x] - extra[7, y, x]) / BLUR_STEP
                extra[7, y, x] = images[view, y, x] - extra[7, y, x]
                for e in range(count - EXTRA):
                    planes[e, y, x] = further[view, e, y, x]
        _record(layers[BY_SATURATION], filters[0], fringe, extra[1])
        _record(layers[BY_GAIN], filters[0], fringe, extra[3])
        if len(scene[1]):
            _record(layers[BY_DENSITY], filters[0], fringe, extra[0])
        splat(
            samples,
            columns,
            cameras[len(cameras) // 2],
            binning,
            layers[BY_THICKNESS],
            blur,
            splatted,
            scratch,
            reached,
        )
        if fringe:
            sharpen(splatted, scratch, fringe / binning**2)
        n_near, n_far = _whiten(
            splatted,
            planes,
            weights[view],
            kinds[view],
            noise[view],
            reached,
            len(blur) + 1 + (fringe != 0),
            near,
            far,
        )
        product, rest = near[:n_near].T @ near[:n_near], far[:n_far].T @ far[:n_far]
        for i in range(depth):
            for j in range(depth):
                out[index, i, j] = product[i, j]
        for i in range(count):
            for j in range(count):
                out[index, depth - count + i, depth - count + j] += rest[i, j]


@compiled
def _fill_layers(scene: tuple, others: Array, view: int, layers: Array) -> None:
    """Fill in the signal and its derivatives on the fine grid, as means over each cell's rays."""
    shell, core, density, cameras, gains, saturations, _, hardenings = scene
    clear(layers[:SHELL].reshape(-1))
    beside = layers[CORE] if len(others) == 0 else others[view]
    for camera in cameras[view]:
        clear(layers[SHELL:].reshape(-1))
        add_thickness(shell, camera, layers[SHELL])
        add_thickness(core, camera, layers[CORE])
        _add_ray(
            layers.reshape(LAYERS, -1),
            beside.reshape(-1),
            np.float32(len(others) > 0),
            np.float32(density),
            np.float32(gains[view]),
            np.float32(saturations[view]),
            np.float32(hardenings[view]),
            np.float32(1 / len(cameras[view])),
        )


@compiled
def _add_ray(
    flat: Array,
    beside: Array,
    crowded: float,
    contrast: float,
    gain: float,
    saturation: float,
    hardness: float,
    weight: float,
) -> None:
    """Add `weight` times the signal of the chords in `flat`, and its derivatives, to the rest."""
    one, opaque = np.float32(1), np.float32(16 / max(saturation, 1e-30))  # More changes nothing.
    signals, by_gain, by_saturation = flat[SIGNAL], flat[BY_GAIN], flat[BY_SATURATION]
    by_density, by_thickness, thicknesses = flat[BY_DENSITY], flat[BY_THICKNESS], flat[THICKNESS]
    shell, core = flat[SHELL], flat[CORE]
    for i in range(len(signals)):
        thickness = shell[i] + contrast * core[i]
        softened = one / max(one + hardness * thickness, np.float32(0.2))
        own = gain * thickness * softened
        linear = min(own + crowded * beside[i], opaque)
        # (1 − exp(−x)) / x and its slope, by a series at x / 16 and four doublings: the library's
        # exponential does not vectorise, and the quotient would be 0 / 0 in the background.
        x = max(saturation * linear, np.float32(-4)) * np.float32(1 / 16)
        share = one - x * (
            np.float32(1 / 2)
            - x * (np.float32(1 / 6) - x * (np.float32(1 / 24) - x * np.float32(1 / 120)))
        )
        slope = x * (
            np.float32(1 / 3) - x * (np.float32(1 / 8) - x * np.float32(1 / 30))
        ) - np.float32(1 / 2)
        passed = one - x * share
        for _ in range(4):
            slope = (slope * (one + passed) - share * passed) * np.float32(0.25)
            share, passed = share * (one + passed) * np.float32(0.5), passed * passed
        tangent = weight * gain * passed * softened * softened
        signals[i] += weight * linear * share
        by_gain[i] += weight * own * passed
        by_saturation[i] += weight * linear * linear * slope
        by_density[i] += tangent * core[i]
        by_thickness[i] += tangent
        thicknesses[i] += weight * thickness


@compiled
def _take_secants(signal: Array, thickness: Array, slopes: Array) -> None:
    """Replace the `slopes` of the signal by thickness with its secants across each cell.

    An opaque object's signal rises within a rim that is thinner than a cell, which tangents miss.
    """
    level = np.float32(LEVEL)
    for y in range(1, len(signal) - 1):
        for x in range(1, signal.shape[1] - 1):
            rise = abs(signal[y, x + 1] - signal[y, x - 1]) + abs(
                signal[y + 1, x] - signal[y - 1, x]
            )
            run = abs(thickness[y, x + 1] - thickness[y, x - 1])
            run += abs(thickness[y + 1, x] - thickness[y - 1, x])
            slopes[y, x] = (rise + level * slopes[y, x]) / (run + level)


@compiled
def _record(fine: Array, filters: Array, fringe: float, out: Array) -> None:
    """Blur `fine`, apply 1 − fringe ∇², and bin it."""
    taps, bends = filters[0], filters[1]
    clear(out.reshape(-1))
    if fringe:
        edges = np.float32(-fringe) * bends
        _bin(fine, taps + edges, taps, out)
        _bin(fine, taps, edges, out)
    else:
        _bin(fine, taps, taps, out)


@compiled
def _bin(fine: Array, down: Array, across: Array, out: Array) -> None:
    """Filter `fine` with an even number of taps each way, and add every second sample to `out`."""
    height, width = out.shape
    reach = len(down) // 2 - 1
    line, smooth = np.zeros(2 * width + 2 * reach + 1, np.float32), np.empty(2 * width, np.float32)
    middle = line[reach : reach + 2 * width]
    for y in range(height):
        for x in range(2 * width):
            middle[x] = smooth[x] = 0
        for k in range(len(down)):
            source, tap = fine[min(max(2 * y - reach + k, 0), 2 * height - 1)], down[k]
            for x in range(2 * width):
                middle[x] += tap * source[x]
        for k in range(reach + 1):
            line[k], line[len(line) - 1 - k] = middle[0], middle[2 * width - 1]
        for k in range(len(across)):
            source, tap = line[k:], across[k]
            for x in range(2 * width):
                smooth[x] += tap * source[x]
        for x in range(width):
            out[y, x] += smooth[2 * x]


@compiled
def _whiten(
    columns: Array,
    extra: Array,
    weights: Array,
    kinds: Array,
    taps: Array,
    reached: Array,
    margin: int,
    near: Array,
    far: Array,
) -> tuple[int, int]:
    """Write the weighted prediction errors of each used pixel, and count the rows of each buffer.

    The `extra` images become the last of the `columns` that `splat` filled. Pixels `far` from
    where it `reached` have only those. A pixel of kind k is predicted from its `CAUSAL`
    neighbours by ``taps[k]``.
    """
    height, width = weights.shape
    depth = columns.shape[2]
    flat, n_near, n_far = columns.reshape(-1), 0, 0
    for y in range(height):
        for x in range(width):
            at = ((y + GUARD) * width + x + 1) * depth
            if weights[y, x] == 0:
                for c in range(depth):
                    flat[at - depth + c] = 0
            else:
                for e in range(len(extra)):
                    flat[at - len(extra) + e] = extra[e, y, x]
    line = np.uint64(width * depth)
    step = np.uint64(depth)
    for y in range(height):
        left, right = width, -1
        for other in range(max(y - margin, 0), min(y + margin, height)):
            left, right = (
                min(left, reached[other, 0] - margin),
                max(right, reached[other, 1] + margin),
            )
        for x in range(width):
            weight, t = weights[y, x], taps[kinds[y, x]]
            if weight == 0:
                continue
            if left <= x <= right:
                row, n_near = near[n_near], n_near + 1
            else:
                row, n_far = far[n_far], n_far + 1
            at = np.uint64(((y + GUARD) * width + x + 1) * depth - len(row))
            t0, t1, t2, t3, t4, t5 = t[0], t[1], t[2], t[3], t[4], t[5]
            for c in range(len(row)):
                i = at + np.uint64(c)
                predicted = t0 * flat[i - step] + t1 * flat[i - line] + t2 * flat[i - line - step]
                predicted += (
                    t3 * flat[i - line + step]
                    + t4 * flat[i - step - step]
                    + t5 * flat[i - line - line]
                )
                row[c] = weight * (flat[i] - predicted)
    return n_near, n_far
