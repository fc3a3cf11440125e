"""The compiled loops.

Voxels are held as (z, x, y) and views as (view, u, v). On the ideal detector a column of voxels
then falls on one u and on evenly spaced v, so the inner loops run over adjacent memory.
"""

from typing import Any

import numpy as np
from numba import float32, uint64

from ..base.arrays import Array
from ..base.compiled import compiled, inlined

LANES = 16  # Samples resampled together: one vector of the widest registers.
TAPS = 4  # Runs of samples read in one pass: enough for a magnification within 13% of 1.
ONE = float32(1)

Single = Any
"""A float32. One double among them would halve the width of the vectors."""


def spare_rows(least_step: float) -> int:
    """Return how many samples `back_project` may read, with no weight, beyond those that count."""
    return int((1 - least_step) * LANES) + TAPS + 1


@compiled
def warp(
    images: Array,
    holes: Array,
    matrices: Array,
    edges: Array,
    fades: Array,
    values: Array,
    measured: Array,
) -> None:
    """Take cubic samples of each image at ``matrix @ (i, k, 1)``, for each index of its `values`.

    `edges` (2, 2) are the frame's first and last x and y. Beyond them an image repeats itself,
    and fades at the (2,) rates `fades`. A sample is `measured` inside them and outside the `holes`.
    """
    _, height, width = images.shape
    (left, right), (top, bottom) = edges[0], edges[1]
    for view in range(len(images)):
        image, m = images[view], matrices[view]
        for i in range(values.shape[1]):
            for k in range(values.shape[2]):
                scale = 1 / (m[2, 0] * i + m[2, 1] * k + m[2, 2])
                x = float32((m[0, 0] * i + m[0, 1] * k + m[0, 2]) * scale)
                y = float32((m[1, 0] * i + m[1, 1] * k + m[1, 2]) * scale)
                columns, across = _taps(x, width)
                rows, down = _taps(y, height)
                total = float32(0)
                for row in range(4):
                    if down[row]:
                        line = float32(0)
                        for column in range(4):
                            line += across[column] * image[rows[row], columns[column]]
                        total += down[row] * line
                beside, beyond = max(left - x, x - right), max(top - y, y - bottom)
                inside = max(beside, beyond) <= 0
                if inside:
                    inside = not holes[view, rows[1], columns[1]]
                else:
                    fade = min(max(1 - max(beside * fades[0], beyond * fades[1]), 0), 1)
                    total *= fade * fade * (3 - 2 * fade)
                values[view, i, k], measured[view, i, k] = total, inside


@inlined
def _taps(position: Single, size: int) -> tuple[tuple[Any, ...], tuple[Single, ...]]:
    """Return the taps of Keys' cubic convolution, which blurs far less than a linear one."""
    position = min(max(position, float32(0)), float32(size - 1))
    at = int(position)
    t = position - float32(at)
    s = ONE - t
    before, after = float32(-0.5) * t * s * s, float32(-0.5) * s * t * t
    weights = before, s + after - before - before, t + before - after - after, after
    last = size - 1
    indices = max(at - 1, 0), at, min(at + 1, last), min(at + 2, last)
    return (uint64(indices[0]), uint64(at), uint64(indices[2]), uint64(indices[3])), weights


@compiled
def back_project(
    voxels: Array, zs: Array, xs: Array, radius: float, views: Array, rays: Array, weights: Array
) -> None:
    """Add (J, U, V) `views` to (Z, X, Y) `voxels`, times the square of the magnification.

    `zs` and `xs` are the voxels' distances from the axis, and those beyond `radius` are skipped.
    `rays` is as `Slab.rays`, and `weights` (J, Y) is each view's share in each plane.
    """
    n_views, width, height = views.shape
    n_planes, samples, shares = voxels.shape[2], views.ravel(), weights.ravel()
    sums, places = voxels.ravel(), np.empty((3, n_views), np.float32)
    for row in range(len(zs)):
        for column in range(len(xs)):
            if zs[row] ** 2 + xs[column] ** 2 > radius**2:
                continue
            _locate(xs[column], zs[row], rays, width, places)
            for view in range(n_views):
                u, v, scale = places[0, view], places[1, view], places[2, view]
                if not 0 <= u < width - 1:
                    continue
                right = (u - float32(int(u))) * scale * scale
                _add_resampled(
                    sums, (row * len(xs) + column) * n_planes, n_planes, shares, view * n_planes,
                    samples, (view * width + int(u)) * height, height, scale * scale - right, right,
                    v, scale,
                )  # fmt: skip


@compiled
def project(voxels: Array, zs: Array, xs: Array, radius: float, views: Array, rays: Array) -> None:
    """Add to `views` the line integrals of `voxels`, each times the cosine of its ray's angle.

    The first and last planes are taken to go on. The arguments are as for `back_project`.
    """
    n_views, width, height = views.shape
    n_planes, reach = voxels.shape[2], 2 * height + 2 * LANES
    padded, places = np.empty(n_planes + 2 * reach, np.float32), np.empty((3, n_views), np.float32)
    line, ones, sums = np.empty(height, np.float32), np.ones(height, np.float32), views.ravel()
    for row in range(len(zs)):
        for column in range(len(xs)):
            if zs[row] ** 2 + xs[column] ** 2 > radius**2:
                continue
            for k in range(reach):
                padded[k] = voxels[row, column, 0]
                padded[uint64(reach + n_planes + k)] = voxels[row, column, n_planes - 1]
            for k in range(n_planes):
                padded[uint64(reach + k)] = voxels[row, column, k]
            _locate(xs[column], zs[row], rays, width, places)
            for view in range(n_views):
                u, v, scale = places[0, view], places[1, view], places[2, view]
                if not 0 <= u < width - 1:
                    continue
                for k in range(height):
                    line[k] = 0
                first, step = float32(reach) - v / scale, ONE / scale
                _add_resampled(
                    line, 0, height, ones, 0, padded, 0, 0, scale, ONE - ONE, first, step
                )
                at, right = (view * width + int(u)) * height, u - float32(int(u))
                for k in range(height):
                    sums[uint64(at + k)] += (ONE - right) * line[k]
                for k in range(height):
                    sums[uint64(at + height + k)] += right * line[k]


@inlined
def _locate(x: Single, z: Single, rays: Array, width: int, places: Array) -> None:
    """Fill `places` with the u and v of a column's first voxel, and its magnification."""
    for view in range(rays.shape[1]):
        cos, sin = rays[0, view], rays[1, view]
        depth = z * cos - x * sin
        scale = ONE / (ONE + rays[2, view] * depth)
        places[0, view] = (x * cos + z * sin) * scale + float32(width - 1) * float32(0.5)
        places[1, view] = (rays[4, view] + rays[3, view] * depth) * scale - rays[5, view]
        places[2, view] = scale


@inlined
def _add_resampled(
    sums: Array, at: int, count: int, shares: Array, share_at: int,
    samples: Array, start: int, stride: int,
    left: Single, right: Single, first: Single, step: Single,
) -> None:  # fmt: skip
    """Add to `count` sums a blend of two lines, interpolated at `first`, `first + step`, ...

    Fetching each sum's two samples by index cannot be vectorised. But the step is near 1, so a
    run of sums needs only a few runs of adjacent samples, each under a tent of weights.
    """
    slip = step - ONE
    if not slip:  # A parallel beam.
        i, part = start + int(first), first - float32(int(first))
        for k in range(count):
            total = _between(samples, i + k, part, stride, left, right)
            sums[uint64(at + k)] += shares[uint64(share_at + k)] * total
        return
    lowest = min(slip * float32(LANES - 1), float32(0))
    for shift in range(0, int(abs(slip) * float32(LANES - 1)) + 3, TAPS):
        for run in range(count // LANES):
            position = first + step * float32(run * LANES)
            base = int(position + lowest) + shift
            for lane in range(LANES):
                offset, i = position - float32(base) + slip * float32(lane), start + base + lane
                total = float32(0)
                for tap in range(TAPS):
                    tent = max(ONE - abs(offset - float32(tap)), float32(0))
                    total += tent * _blend(samples, i + tap, stride, left, right)
                k = run * LANES + lane
                sums[uint64(at + k)] += shares[uint64(share_at + k)] * total
    for k in range(count - count % LANES, count):
        position = first + step * float32(k)
        i, part = start + int(position), position - float32(int(position))
        total = _between(samples, i, part, stride, left, right)
        sums[uint64(at + k)] += shares[uint64(share_at + k)] * total


@inlined
def _between(
    samples: Array, i: int, part: Single, stride: int, left: Single, right: Single
) -> Single:
    low, high = _blend(samples, i, stride, left, right), _blend(samples, i + 1, stride, left, right)
    return low + part * (high - low)


@inlined
def _blend(samples: Array, index: int, stride: int, left: Single, right: Single) -> Single:
    # Unsigned indices spare the test for negative ones, which would prevent vectorising.
    return left * samples[uint64(index)] + right * samples[uint64(index + stride)]


@compiled
def denoise(noisy: Array, dual: Array, clean: Array) -> None:
    """Take one step of Chambolle's projected gradient to the least ½‖clean − noisy‖² + TV.

    `clean` must hold ``noisy + divergence(dual)``, and does so again afterwards. `dual` has a
    first axis of 3, and carries over from one similar image to the next.
    """
    nz, nx, ny = noisy.shape
    step = float32(1 / 12)  # One over the largest eigenvalue of the 3D Laplacian.
    for z in range(nz):
        for x in range(nx):
            here, below = clean[z, x], clean[min(z + 1, nz - 1), x]
            beside = clean[z, min(x + 1, nx - 1)]
            for y in range(ny):
                a = dual[0, z, x, y] + step * (below[y] - here[y])
                b = dual[1, z, x, y] + step * (beside[y] - here[y])
                c = dual[2, z, x, y] + step * (here[min(y + 1, ny - 1)] - here[y])
                shrink = ONE / max(np.sqrt(a * a + b * b + c * c), ONE)
                a, b, c = a * shrink, b * shrink, c * shrink
                dual[0, z, x, y], dual[1, z, x, y], dual[2, z, x, y] = a, b, c
                a -= dual[0, z - 1, x, y] if z else float32(0)
                b -= dual[1, z, x - 1, y] if x else float32(0)
                c -= dual[2, z, x, y - 1] if y else float32(0)
                here[y] = noisy[z, x, y] + a + b + c
