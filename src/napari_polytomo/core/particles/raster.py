"""The compiled loops that project a mesh and its derivatives.

A thickness is a signed sum of depths over the triangles that a ray crosses, for any closed mesh.
Its derivative is the projection of the surface's outward movement, which has no singularity at
the outline, so it is summed from points spread over the surface.

A camera is a (4, 4) matrix from (x, y, z, 1) to a point's homogeneous place in the bins of a
window, and its depth. Thickness is sampled on a grid twice as fine as the bins.
"""

import math

import numpy as np

from ..base.arrays import Array
from ..base.compiled import compiled, inlined

GUARD = 4  # Empty rows around the derivatives, and so the furthest that their blur reaches.


@inlined
def clear(values: Array) -> None:
    """Set a flat array to zero. A loop compiles many times faster than a slice assignment."""
    for i in range(len(values)):
        values[i] = 0


@compiled
def add_thickness(triangles: Array, camera: Array, fine: Array) -> None:
    """Add the chords, in image px, of (T, 3, 3) outward `triangles`."""
    height, width = fine.shape
    cone = camera[2, 0] * camera[3, 0] + camera[2, 1] * camera[3, 1] + camera[2, 2] * camera[3, 2]
    p = np.empty((3, 4))
    for triangle in triangles:
        for i in range(3):
            x, y, z = triangle[i, 0], triangle[i, 1], triangle[i, 2]
            for axis in range(4):
                p[i, axis] = _applied(camera, axis, x, y, z)
            scale = 1 / p[i, 2]
            # In perspective it is the depth over the divisor that is linear across a triangle.
            p[i, 0], p[i, 1] = 2 * p[i, 0] * scale + 0.5, 2 * p[i, 1] * scale + 0.5
            p[i, 2] = p[i, 3] * scale
        ux, uy, uz = p[1, 0] - p[0, 0], p[1, 1] - p[0, 1], p[1, 2] - p[0, 2]
        vx, vy, vz = p[2, 0] - p[0, 0], p[2, 1] - p[0, 1], p[2, 2] - p[0, 2]
        area = ux * vy - uy * vx
        if abs(area) < 1e-9:
            continue
        across, down = (uz * vy - vz * uy) / abs(area), (vz * ux - uz * vx) / abs(area)
        side = 1 if area > 0 else -1
        level, bend = p[0, 2] * side - across * p[0, 0] - down * p[0, 1], np.float32(cone * side)
        a, b, c = _top_to_bottom(p[0, 1], p[1, 1], p[2, 1])
        long = (p[c, 0] - p[a, 0]) / (p[c, 1] - p[a, 1])
        for start, stop in ((a, b), (b, c)):
            first, last = _span(p[start, 1], p[stop, 1], height)
            if first >= last:
                continue
            short = (p[stop, 0] - p[start, 0]) / (p[stop, 1] - p[start, 1])
            for row in range(first, last):
                one = p[a, 0] + long * (row - p[a, 1])
                other = p[start, 0] + short * (row - p[start, 1])
                left, right = _span(min(one, other), max(one, other), width)
                line = fine[row, left:right]
                depth, slope = np.float32(level + down * row + across * left), np.float32(across)
                for column in range(len(line)):
                    flat = depth + slope * np.float32(column)
                    line[column] += flat / (np.float32(1) - bend * flat) if cone else flat


@inlined
def _applied(camera: Array, row: int, x: float, y: float, z: float) -> float:
    return camera[row, 0] * x + camera[row, 1] * y + camera[row, 2] * z + camera[row, 3]


@inlined
def _span(low: float, high: float, size: int) -> tuple[int, int]:
    # The nudge keeps an edge off the samples, where rounding could give one to both triangles.
    return math.ceil(min(max(low - 1.3e-7, 0), size)), math.ceil(min(max(high - 1.3e-7, 0), size))


@inlined
def _top_to_bottom(first: float, second: float, third: float) -> tuple[int, int, int]:
    a, c = (0, 1) if first <= second else (1, 0)
    if third < min(first, second):
        return 2, a, c
    return (a, c, 2) if third >= max(first, second) else (a, 2, c)


@compiled
def spread_samples(
    triangles: Array, handles: Array, pushes: Array, spacing: float, samples: Array, columns: Array
) -> int:
    """Fill (N, 6) `samples` with points and their area × push, and return how many are needed.

    A handle is three neighbouring parameters, named by the first one's column. At each corner of
    a triangle, the (T, 3, S) `handles` move the surface outward by the (T, 3, S, 3) `pushes`.
    """
    count = 0
    found = np.empty(3 * handles.shape[2], np.int64)
    merged = np.empty((len(found), 3, 3))
    lengths = np.empty(3)
    for t in range(len(triangles)):
        p, distinct = triangles[t], 0
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            lengths[i] = math.sqrt(
                (p[j, 0] - p[k, 0]) ** 2 + (p[j, 1] - p[k, 1]) ** 2 + (p[j, 2] - p[k, 2]) ** 2
            )
            for slot in range(handles.shape[2]):
                push = pushes[t, i, slot]
                if abs(push[0]) + abs(push[1]) + abs(push[2]) < 1e-7:
                    continue
                at = 0
                while at < distinct and found[at] != handles[t, i, slot]:
                    at += 1
                if at == distinct:
                    found[at], distinct = handles[t, i, slot], distinct + 1
                    for axis in range(9):
                        merged[at, axis // 3, axis % 3] = 0
                for axis in range(3):
                    merged[at, i, axis] = push[axis]
        half = (lengths[0] + lengths[1] + lengths[2]) / 2
        area = math.sqrt(
            max(half * (half - lengths[0]) * (half - lengths[1]) * (half - lengths[2]), 0)
        )
        if area < 1e-6:
            continue
        # Rows run along the longest side, so that a sliver gets a single one.
        a = _top_to_bottom(lengths[0], lengths[1], lengths[2])[2]
        b, c = (a + 1) % 3, (a + 2) % 3
        rows = math.ceil(2 * area / lengths[a] / spacing)
        for row in range(rows):
            reach = (row * (row + 1) + 1 / 3) / (row + 0.5) / rows  # The strip's centroid.
            many = math.ceil(lengths[a] * (row + 1) / rows / spacing)
            weight = area * (2 * row + 1) / rows**2 / many
            for step in range(many):
                wb = reach * (step + 0.5) / many
                wa, wc = 1 - reach, reach - wb
                for at in range(distinct):
                    if count < len(columns):
                        columns[count], m = found[at], merged[at]
                        for axis in range(3):
                            samples[count, axis] = (
                                wa * p[a, axis] + wb * p[b, axis] + wc * p[c, axis]
                            )
                            samples[count, 3 + axis] = weight * (
                                wa * m[a, axis] + wb * m[b, axis] + wc * m[c, axis]
                            )
                    count += 1
    return count


@compiled
def merge_samples(samples: Array, columns: Array, spacing: float) -> int:
    """Merge, in place, a handle's samples in each cube of side `spacing`, and count what is left.

    A rounded corner has many triangles to a pixel, and every view would pay for each.
    """
    size = 64
    while size < 2 * len(columns):
        size *= 2
    keys, places = np.full(size, -1, np.int64), np.empty(size, np.int64)
    weights, count = np.empty(len(columns), np.float32), 0
    for i in range(len(columns)):
        key = np.int64(columns[i])
        for axis in range(3):
            key = key << 12 | math.floor(samples[i, axis] / spacing) & 0xFFF
        slot = (key * 0x2545F4914F6CDD1D) >> 24 & (size - 1)
        while keys[slot] != -1 and keys[slot] != key:
            slot = (slot + 1) & (size - 1)
        weight = abs(samples[i, 3]) + abs(samples[i, 4]) + abs(samples[i, 5]) + 1e-20
        if keys[slot] == -1:
            keys[slot], places[slot], weights[count], columns[count] = (
                key,
                count,
                weight,
                columns[i],
            )
            for axis in range(6):
                samples[count, axis] = samples[i, axis]
            count += 1
            continue
        at = places[slot]
        weights[at] += weight
        for axis in range(3):
            samples[at, axis] += (samples[i, axis] - samples[at, axis]) * weight / weights[at]
            samples[at, 3 + axis] += samples[i, 3 + axis]
    return count


@compiled
def splat(
    samples: Array,
    columns: Array,
    camera: Array,
    binning: float,
    slopes: Array,
    blur: Array,
    out: Array,
    scratch: Array,
    reached: Array,
) -> None:
    """Fill (h + 2 GUARD, w, C) `out` with the blurred derivatives of one view.

    `blur` holds the weights of a symmetric filter, from its centre outwards. (h, 2) `reached`
    gets the first and last column that a point fell on in each row.
    """
    height, width, depth = out.shape[0] - 2 * GUARD, out.shape[1], out.shape[2]
    flat, spare = out.reshape(-1), scratch.reshape(-1)
    clear(flat)
    for row in range(height):
        reached[row, 0], reached[row, 1] = 2 * width, -width
    r, one = camera.astype(np.float32), np.float32(1)
    area, line = np.float32(1 / binning**2), np.uint64(width * depth)
    for i in range(len(columns)):
        sx, sy, sz = samples[i, 0], samples[i, 1], samples[i, 2]
        scale = one / _applied(r, 2, sx, sy, sz)
        x, y = scale * _applied(r, 0, sx, sy, sz), scale * _applied(r, 1, sx, sy, sz)
        if not (0 <= x < width - 1 and 0 <= y < height - 1):
            continue
        column, row = int(x), int(y)
        reached[row, 0], reached[row, 1] = (
            min(reached[row, 0], column),
            max(reached[row, 1], column + 1),
        )
        fx, fy = x - np.float32(column), y - np.float32(row)
        weight = area * scale * scale * slopes[int(2 * y + 1), int(2 * x + 1)]
        upper, lower = weight * (one - fy), weight * fy
        at = np.uint64(((row + GUARD) * width + column) * depth + columns[i])
        for axis in range(3):
            push, here = samples[i, 3 + axis], at + np.uint64(axis)
            flat[here] += push * upper * (one - fx)
            flat[here + np.uint64(depth)] += push * upper * fx
            flat[here + line] += push * lower * (one - fx)
            flat[here + line + np.uint64(depth)] += push * lower * fx
    if len(blur) > 1:
        start, stop = GUARD * width * depth, (GUARD + height) * width * depth
        _filter(flat, spare, blur, start, stop, depth)
        _filter(spare, flat, blur, start, stop, width * depth)


@compiled
def sharpen(columns: Array, scratch: Array, strength: float) -> None:
    """Apply 1 − strength ∇² to what `splat` filled, by differences between bins."""
    depth, line = columns.shape[2], columns.shape[1] * columns.shape[2]
    flat, spare, weight = columns.reshape(-1), scratch.reshape(-1), np.float32(strength)
    start, stop = GUARD * line, len(flat) - GUARD * line
    middle, bends = flat[start:stop], spare[start:stop]
    left, right = flat[start - depth :], flat[start + depth :]
    above, below = flat[start - line :], flat[start + line :]
    for i in range(len(middle)):
        bends[i] = left[i] + right[i] + above[i] + below[i] - np.float32(4) * middle[i]
    for i in range(len(middle)):
        middle[i] -= weight * bends[i]


@compiled
def _filter(source: Array, target: Array, blur: Array, start: int, stop: int, stride: int) -> None:
    out, middle = target[start:stop], source[start:stop]
    before, after = source[start - stride : stop - stride], source[start + stride : stop + stride]
    for i in range(len(out)):
        out[i] = blur[0] * middle[i] + blur[1] * (before[i] + after[i])
    for k in range(2, len(blur)):
        before, after = source[start - k * stride :], source[start + k * stride :]
        for i in range(len(out)):
            out[i] += blur[k] * (before[i] + after[i])
