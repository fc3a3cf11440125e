"""The compiled loops behind `transform`, in one file since numba's cache follows only one.

They run over fixed blocks of frequencies, without branches, so that they vectorise.
"""

import math

import numpy as np

from ..base.arrays import Array
from ..base.compiled import compiled, inlined
from .hull import face_normal

BLOCK = 64
ROW = 2 * BLOCK  # Real parts, then imaginary.
BLUR, TURN, SHIFT, GAIN, RESIDUAL, TAIL = 0, 1, 4, 6, 7, 8  # The columns after the vertices'.
CLOSE = 1e-3  # Phase gap below which a series is more accurate than a difference quotient.
COINCIDENT = 1e-12  # Sum of a triangle's squared phase gaps below which it is seen edge-on.
TERMS = 9  # Of the series for sine and cosine: enough for rounding error up to π/4.
COSINE = np.array([(-1) ** n / math.factorial(2 * n) for n in range(TERMS)[::-1]])
SINE = np.array([(-1) ** n / math.factorial(2 * n + 1) for n in range(TERMS)[::-1]])

Four = tuple[float, float, float, float]


@compiled
def fill_products(
    all_vertices: Array,
    faces: Array,
    rotations: Array,
    shifts: Array,
    gains: Array,
    frequencies: Array,
    transfer: Array,
    data: Array,
    views: Array,
    first_pose: int,
    products: Array,
) -> None:
    """The `derivative_products` of the poses from `first_pose` on."""
    count, width = all_vertices.shape[1], products.shape[1]
    n, padded = 3 * count, (width + 3) // 4 * 4  # Whole tiles.
    landed, product = np.empty((count, 2)), np.empty((padded, padded))
    waves, rows = _aligned(count, 3 * BLOCK), _aligned(count + 4, 3 * ROW)  # A row for each vertex.
    single_rows, scratch = rows.reshape((n + 12, ROW)), _aligned(3, 3 * ROW)
    wanted, tail = single_rows[n + TAIL - width :], single_rows[n:]
    sweeps, weight = scratch[0], scratch[1]
    torques, forces = scratch[0], scratch[2]
    for slot in range(len(products)):
        pose = first_pose + slot
        vertices, axes = all_vertices[min(pose, len(all_vertices) - 1)], rotations[pose]
        for vertex in range(count):
            x, y, z = vertices[vertex, 0], vertices[vertex, 1], vertices[vertex, 2]
            for axis in range(2):
                along = axes[axis, 0] * x + axes[axis, 1] * y + axes[axis, 2] * z
                landed[vertex, axis] = along + shifts[pose, axis]
        product.fill(0.0)
        for block in range(len(frequencies)):
            _fill_waves(landed, frequencies[block], waves)
            for i in range(BLOCK):
                weight[i] = gains[pose] * transfer[block, i]
            rows.fill(0.0)
            for face in range(len(faces)):
                a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
                _sweep_face(waves, a, b, c, weight, sweeps)
                nx, ny, nz = face_normal(vertices, a, b, c)
                for corner in range(3):
                    vertex = faces[face, corner]
                    for i in range(ROW):
                        sweep = sweeps[ROW * corner + i]
                        rows[vertex, i] += nx * sweep
                        rows[vertex, ROW + i] += ny * sweep
                        rows[vertex, 2 * ROW + i] += nz * sweep
            _add_pose_rows(vertices, axes, rows, torques, forces, tail)
            _fill_model_rows(frequencies[block], data[views[pose], block], tail)
            _add_products(wanted, product)
        for i in range(width):
            for j in range(i + 1):
                products[slot, i, j] = products[slot, j, i] = product[i, j]


@compiled
def _aligned(count: int, length: int) -> Array:
    """Empty rows that start on a cache line, which wide loads would otherwise straddle."""
    spare = np.empty(count * length + 8)
    skip = 8 - np.int64(spare.ctypes.data) // 8 % 8
    return spare[skip : skip + count * length].reshape((count, length))


@compiled
def _add_pose_rows(
    vertices: Array, axes: Array, rows: Array, torques: Array, forces: Array, tail: Array
) -> None:
    """Turning or shifting a view moves all vertices: sum their rows as torques and as forces."""
    torques.fill(0.0)
    forces.fill(0.0)
    for vertex in range(len(vertices)):
        x, y, z = vertices[vertex, 0], vertices[vertex, 1], vertices[vertex, 2]
        for i in range(ROW):
            by_x, by_y, by_z = rows[vertex, i], rows[vertex, ROW + i], rows[vertex, 2 * ROW + i]
            torques[i] += y * by_z - z * by_y
            torques[ROW + i] += z * by_x - x * by_z
            torques[2 * ROW + i] += x * by_y - y * by_x
        for i in range(3 * ROW):
            forces[i] += rows[vertex, i]
    for motion in range(GAIN - TURN):
        x, y, z = axes[motion % 3, 0], axes[motion % 3, 1], axes[motion % 3, 2]
        sums = torques if motion < 3 else forces
        for i in range(ROW):
            tail[TURN + motion, i] = x * sums[i] + y * sums[ROW + i] + z * sums[2 * ROW + i]


@compiled
def _fill_model_rows(k: Array, measured: Array, tail: Array) -> None:
    """A shift multiplies the model by −ik, so its derivatives give the model itself."""
    by_x, by_y = tail[SHIFT], tail[SHIFT + 1]
    by_blur, model, residual = tail[BLUR], tail[GAIN], tail[RESIDUAL]
    for i in range(BLOCK):
        kx, ky = k[i], k[BLOCK + i]
        inverse = 1 / (kx * kx + ky * ky)
        model[i] = -(kx * by_x[BLOCK + i] + ky * by_y[BLOCK + i]) * inverse
        model[BLOCK + i] = (kx * by_x[i] + ky * by_y[i]) * inverse
    for i in range(BLOCK):
        factor = -(k[i] ** 2 + k[BLOCK + i] ** 2) / 2
        by_blur[i], by_blur[BLOCK + i] = factor * model[i], factor * model[BLOCK + i]
    for i in range(ROW):
        residual[i] = measured[i] - model[i]


@compiled
def _add_products(rows: Array, product: Array) -> None:
    """Add the lower triangle of rows @ rows.T, in 4 × 4 tiles that stay in registers.

    At these sizes BLAS takes twice as long.
    """
    for top in range(0, len(product), 4):
        for left in range(0, top + 1, 4):
            first = second = third = fourth = (0.0, 0.0, 0.0, 0.0)
            for i in range(ROW):
                column = rows[left, i], rows[left + 1, i], rows[left + 2, i], rows[left + 3, i]
                first = _add_multiple(first, rows[top, i], column)
                second = _add_multiple(second, rows[top + 1, i], column)
                third = _add_multiple(third, rows[top + 2, i], column)
                fourth = _add_multiple(fourth, rows[top + 3, i], column)
            for i in range(4):
                product[top, left + i] += first[i]
                product[top + 1, left + i] += second[i]
                product[top + 2, left + i] += third[i]
                product[top + 3, left + i] += fourth[i]


@inlined
def _add_multiple(total: Four, factor: float, values: Four) -> Four:
    return (
        total[0] + factor * values[0],
        total[1] + factor * values[1],
        total[2] + factor * values[2],
        total[3] + factor * values[3],
    )


@compiled
def fill_spectra(camera_vertices: Array, faces: Array, frequencies: Array, parts: Array) -> None:
    """Add the `projection_spectra` to `parts`, in blocks."""
    waves = _aligned(camera_vertices.shape[1], 3 * BLOCK)
    for view in range(len(camera_vertices)):
        vertices = camera_vertices[view]
        for block in range(len(frequencies)):
            k, total = frequencies[block], parts[view, block]
            _fill_waves(vertices, k, waves)
            for face in range(len(faces)):
                a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
                nx, ny, _ = face_normal(vertices, a, b, c)
                _add_face(waves, a, b, c, nx, ny, k, total)
            for i in range(BLOCK):
                inverse = 1 / (k[i] ** 2 + k[BLOCK + i] ** 2)
                total[i] *= inverse
                total[BLOCK + i] *= inverse


@compiled
def _fill_waves(vertices: Array, k: Array, waves: Array) -> None:
    """Each vertex's phase p, then the real and imaginary parts of exp(−ip)."""
    for vertex in range(len(vertices)):
        x, y, wave = vertices[vertex, 0], vertices[vertex, 1], waves[vertex]
        for i in range(BLOCK):
            phase = k[i] * x + k[BLOCK + i] * y
            turns = phase / (2 * np.pi)
            # The library's sine does not vectorise: sum the series for a quarter of the angle.
            quarter = (np.floor(turns + 0.5) - turns) * (np.pi / 2)
            cosine = sine = 0.0
            for term in range(TERMS):
                cosine = cosine * quarter**2 + COSINE[term]
                sine = sine * quarter**2 + SINE[term]
            value = complex(cosine, sine * quarter)
            value *= value
            value *= value
            wave[i], wave[BLOCK + i], wave[2 * BLOCK + i] = phase, value.real, value.imag


@compiled
def _add_face(
    waves: Array, a: int, b: int, c: int, nx: float, ny: float, k: Array, total: Array
) -> None:
    for i in range(BLOCK):
        ea, eb, ec = _wave(waves, a, i), _wave(waves, b, i), _wave(waves, c, i)
        pa, pb, pc = waves[a, i], waves[b, i], waves[c, i]
        ab, bc, ca = _edge(ea, eb, pa - pb), _edge(eb, ec, pb - pc), _edge(ec, ea, pc - pa)
        u, v, w, edge_on = _shares(pa, pb, pc)
        second = _scaled(ea + eb + ec, -1 / 6) if edge_on else _mixed(u, ca[0], v, ab[0], w, bc[0])
        flux = k[i] * nx + k[BLOCK + i] * ny
        total[i] += flux * second.imag
        total[BLOCK + i] -= flux * second.real


@compiled
def _sweep_face(waves: Array, a: int, b: int, c: int, weight: Array, sweeps: Array) -> None:
    """The transform of each corner's barycentric weight over the triangle, over twice its area."""
    for i in range(BLOCK):
        ea, eb, ec = _wave(waves, a, i), _wave(waves, b, i), _wave(waves, c, i)
        pa, pb, pc = waves[a, i], waves[b, i], waves[c, i]
        ab, aab, abb = _edge(ea, eb, pa - pb)
        bc, bbc, bcc = _edge(eb, ec, pb - pc)
        ca, cca, caa = _edge(ec, ea, pc - pa)
        u, v, w, edge_on = _shares(pa, pb, pc)
        abc = _mixed(u, ca, v, ab, w, bc)
        limit = _scaled(_times_minus_i(ea + eb + ec), -1 / 18 if edge_on else 0.0)
        by_a = _mixed(u, caa, v, aab, w, abc) + limit
        by_b = _mixed(u, abc, v, abb, w, bbc) + limit
        by_c = _mixed(u, cca, v, abc, w, bcc) + limit
        scale = weight[i]
        sweeps[i], sweeps[BLOCK + i] = scale * by_a.imag, -scale * by_a.real
        sweeps[2 * BLOCK + i], sweeps[3 * BLOCK + i] = scale * by_b.imag, -scale * by_b.real
        sweeps[4 * BLOCK + i], sweeps[5 * BLOCK + i] = scale * by_c.imag, -scale * by_c.real


@inlined
def _wave(waves: Array, vertex: int, i: int) -> complex:
    return complex(waves[vertex, BLOCK + i], waves[vertex, 2 * BLOCK + i])


@inlined
def _edge(ea: complex, eb: complex, gap: float) -> tuple[complex, complex, complex]:
    """The divided differences [a, b], [a, a, b] and [a, b, b], where gap = p_a − p_b."""
    close = abs(gap) < CLOSE
    inverse, both = 1 / (1.0 if close else gap), ea + eb
    series = _scaled(_times_minus_i(both), 0.5 + gap * gap / 24)
    ab = series if close else _scaled(ea - eb, inverse)
    factor = -1 / 6 if close else inverse
    aab = both + ea if close else _times_minus_i(ea) - ab
    abb = both + eb if close else ab - _times_minus_i(eb)
    return ab, _scaled(aab, factor), _scaled(abb, factor)


@inlined
def _shares(pa: float, pb: float, pc: float) -> tuple[float, float, float, bool]:
    """The weights of [c, a], [a, b] and [b, c] in [a, b, c], and whether all phases coincide.

    A divided difference has three equal expressions, each over one gap. Weighting them by the
    squared gaps favours the stable one without a branch. The next order has the same weights.
    """
    ab, bc, ca = pa - pb, pb - pc, pc - pa
    gaps = ab * ab + bc * bc + ca * ca
    inverse = (gaps > COINCIDENT) / max(gaps, COINCIDENT)
    return (ab - bc) * inverse, (bc - ca) * inverse, (ca - ab) * inverse, gaps <= COINCIDENT


@inlined
def _mixed(u: float, one: complex, v: float, two: complex, w: float, three: complex) -> complex:
    return _scaled(one, u) + _scaled(two, v) + _scaled(three, w)


@inlined
def _scaled(value: complex, factor: float) -> complex:
    return complex(factor * value.real, factor * value.imag)


@inlined
def _times_minus_i(value: complex) -> complex:
    return complex(value.imag, -value.real)
