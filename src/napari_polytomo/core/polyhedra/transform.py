"""The Fourier transform of a polyhedron's projection, and its derivatives, in closed form.

By the divergence theorem, as in the paper's Lemma 1, each triangle contributes a divided
difference of exp(−ip) at its corners' phases p = k·v. Moving a corner sweeps a wedge, which gives
the next divided difference. Nothing is rasterised, so the model is exact at every frequency.

The loops run over fixed blocks of frequencies, without branches, so that they vectorise.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from ..base.arrays import Array
from ..base.compiled import compiled, inlined

BLOCK = 64
THREADS = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
WORK_PER_THREAD = 150_000  # Poses × frequencies × columns; less is not worth starting a thread.
CLOSE = 1e-3  # Phase gap below which a series is more accurate than a difference quotient.
COINCIDENT = 1e-12  # Sum of a triangle's squared phase gaps below which it is seen edge-on.
TERMS = 9  # Of the series for sine and cosine: enough for rounding error up to π/4.
COSINE = np.array([(-1) ** n / math.factorial(2 * n) for n in range(TERMS)[::-1]])
SINE = np.array([(-1) ** n / math.factorial(2 * n + 1) for n in range(TERMS)[::-1]])

Four = tuple[float, float, float, float]


def in_blocks(values: Array, fill: float = 0.0) -> Array:
    """(..., C, N) rows as (..., blocks, C × BLOCK), padded with `fill`: the kernels' layout."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % BLOCK)]
    blocks = np.pad(values, padding, constant_values=fill).reshape(*values.shape[:-1], -1, BLOCK)
    blocks = blocks.swapaxes(-3, -2)
    return np.ascontiguousarray(blocks.reshape(*blocks.shape[:-2], -1), float)


def projection_spectra(camera_vertices: Array, faces: Array, frequencies: Array) -> Array:
    """(J, N) transforms of the chord length along z, at (2, N) non-zero (k_x, k_y) in rad/px.

    `camera_vertices` (J, K, 3) are in each view's own axes; `faces` (F, 3) face outward.
    """
    blocks = in_blocks(frequencies, fill=1.0)
    parts = np.zeros((len(camera_vertices), len(blocks), 2 * BLOCK))
    _spectra(np.ascontiguousarray(camera_vertices), faces, blocks, parts)
    spectra = parts[..., :BLOCK] + 1j * parts[..., BLOCK:]
    return spectra.reshape(len(parts), -1)[:, : frequencies.shape[1]]


@compiled
def _spectra(camera_vertices: Array, faces: Array, frequencies: Array, parts: Array) -> None:
    waves = np.empty((camera_vertices.shape[1], 3 * BLOCK))
    for view in range(len(camera_vertices)):
        vertices = camera_vertices[view]
        for block in range(len(frequencies)):
            k, total = frequencies[block], parts[view, block]
            _fill_waves(vertices, k, waves)
            for face in range(len(faces)):
                a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
                nx, ny, _ = _normal(vertices, a, b, c)
                _add_face(waves[a], waves[b], waves[c], nx, ny, k, total)
            for i in range(BLOCK):
                inverse = 1 / (k[i] ** 2 + k[BLOCK + i] ** 2)
                total[i] *= inverse
                total[BLOCK + i] *= inverse


def pose_products(
    camera_vertices: Array,
    faces: Array,
    frequencies: Array,
    transfer: Array,
    gains: Array,
    data: Array,
    views: Array,
) -> Array:
    """MᵀM of each pose, (J, 3K + 3, 3K + 3).

    The model of ``data[views[j]]`` is gain × transfer × spectrum. M's columns are its derivatives
    by the camera vertices, the blur's variance and the log of the gain, and then the residual.
    `frequencies`, `transfer` and `data` are laid out by `in_blocks`.
    """
    poses, width = len(views), camera_vertices[0].size + 3
    products = np.empty((poses, width, width))

    def fill(part: slice) -> None:
        _products(
            camera_vertices[part],
            faces,
            frequencies,
            transfer,
            gains[part],
            data,
            views[part],
            products[part],
        )

    threads = min(THREADS, poses, poses * transfer.size * width // WORK_PER_THREAD)
    if threads < 2:
        fill(slice(None))
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(
                pool.map(
                    fill,
                    [
                        slice(i * poses // threads, (i + 1) * poses // threads)
                        for i in range(threads)
                    ],
                )
            )
    return products


def is_compiled() -> bool:
    """Whether this process has compiled the kernels, or loaded them from numba's cache."""
    return bool(_products.signatures)


@compiled
def _products(
    camera_vertices: Array,
    faces: Array,
    frequencies: Array,
    transfer: Array,
    gains: Array,
    data: Array,
    views: Array,
    products: Array,
) -> None:
    n = 3 * camera_vertices.shape[1]
    waves = np.empty((n // 3, 3 * BLOCK))
    rows = np.empty(((n + 6) // 4 * 4, 2 * BLOCK))  # Whole tiles.
    sweeps = np.empty(6 * BLOCK)
    weight = np.empty(2 * BLOCK)
    product = np.empty((len(rows), len(rows)))
    for pose in range(len(views)):
        vertices = camera_vertices[pose]
        product.fill(0.0)
        for block in range(len(frequencies)):
            k, measured = frequencies[block], data[views[pose], block]
            _fill_waves(vertices, k, waves)
            rows.fill(0.0)
            for i in range(BLOCK):
                weight[i] = weight[BLOCK + i] = gains[pose] * transfer[block, i]
            for face in range(len(faces)):
                a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
                normal = _normal(vertices, a, b, c)
                _sweep_face(waves[a], waves[b], waves[c], weight, sweeps)
                for corner in range(3):
                    sweep = sweeps[2 * BLOCK * corner :]
                    for axis in range(3):
                        row, factor = rows[3 * faces[face, corner] + axis], normal[axis]
                        for i in range(2 * BLOCK):
                            row[i] += factor * sweep[i]
            # Moving every vertex alike multiplies the model by −ik, which gives the model itself.
            model = rows[n + 1]
            for vertex in range(0, n, 3):
                by_x, by_y = rows[vertex], rows[vertex + 1]
                for i in range(BLOCK):
                    kx, ky = k[i], k[BLOCK + i]
                    model[i] -= kx * by_x[BLOCK + i] + ky * by_y[BLOCK + i]
                    model[BLOCK + i] += kx * by_x[i] + ky * by_y[i]
            for i in range(BLOCK):
                weight[i] = weight[BLOCK + i] = k[i] ** 2 + k[BLOCK + i] ** 2
            by_blur, residual = rows[n], rows[n + 2]
            for i in range(2 * BLOCK):
                by_blur[i] = -model[i] / 2
                model[i] /= weight[i]
                residual[i] = measured[i] - model[i]
            _add_products(rows, product)
        for i in range(n + 3):
            for j in range(i + 1):
                products[pose, i, j] = products[pose, j, i] = product[i, j]


@compiled
def _add_products(rows: Array, product: Array) -> None:
    """Add the lower triangle of rows @ rows.T, in 4 × 4 tiles that stay in registers.

    At these sizes BLAS takes several times as long.
    """
    for top in range(0, len(rows), 4):
        for left in range(0, top + 1, 4):
            first = second = third = fourth = (0.0, 0.0, 0.0, 0.0)
            for i in range(2 * BLOCK):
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
def _add_face(a: Array, b: Array, c: Array, nx: float, ny: float, k: Array, total: Array) -> None:
    for i in range(BLOCK):
        ea, eb, ec = _wave(a, i), _wave(b, i), _wave(c, i)
        ab, bc, ca = a[i] - b[i], b[i] - c[i], c[i] - a[i]
        first_ab, first_bc = _edge(ea, eb, ab)[0], _edge(eb, ec, bc)[0]
        first_ca = _edge(ec, ea, ca)[0]
        second, inverse = _triangle(first_ab, first_bc, first_ca, ab, bc, ca)
        second = second if inverse > 0 else (ea + eb + ec) * (-1 / 6)
        flux = k[i] * nx + k[BLOCK + i] * ny
        total[i] += flux * second.imag
        total[BLOCK + i] -= flux * second.real


@compiled
def _sweep_face(a: Array, b: Array, c: Array, weight: Array, sweeps: Array) -> None:
    """The transform of each corner's barycentric weight over the triangle, over twice its area."""
    for i in range(BLOCK):
        ea, eb, ec = _wave(a, i), _wave(b, i), _wave(c, i)
        ab, bc, ca = a[i] - b[i], b[i] - c[i], c[i] - a[i]
        first_ab, aab, abb = _edge(ea, eb, ab)
        first_bc, bbc, bcc = _edge(eb, ec, bc)
        first_ca, cca, caa = _edge(ec, ea, ca)
        abc, inverse = _triangle(first_ab, first_bc, first_ca, ab, bc, ca)
        limit = (ea + eb + ec) * (1j / 18 * (inverse == 0))
        by_a = (ab * (caa - abc) + bc * (aab - caa) + ca * (abc - aab)) * inverse + limit
        by_b = (bc * (abb - abc) + ca * (bbc - abb) + ab * (abc - bbc)) * inverse + limit
        by_c = (ca * (bcc - abc) + ab * (cca - bcc) + bc * (abc - cca)) * inverse + limit
        w = weight[i]
        sweeps[i], sweeps[BLOCK + i] = w * by_a.imag, -w * by_a.real
        sweeps[2 * BLOCK + i], sweeps[3 * BLOCK + i] = w * by_b.imag, -w * by_b.real
        sweeps[4 * BLOCK + i], sweeps[5 * BLOCK + i] = w * by_c.imag, -w * by_c.real


@inlined
def _wave(wave: Array, i: int) -> complex:
    return complex(wave[BLOCK + i], wave[2 * BLOCK + i])


@inlined
def _edge(ea: complex, eb: complex, gap: float) -> tuple[complex, complex, complex]:
    """The divided differences [a, b], [a, a, b] and [a, b, b], where gap = p_a − p_b."""
    close = abs(gap) < CLOSE
    inverse = 1 / (1.0 if close else gap)
    first = (ea + eb) * (-0.5j * (1 + gap * gap / 12)) if close else (ea - eb) * inverse
    aab = (2 * ea + eb) * (-1 / 6) if close else (-1j * ea - first) * inverse
    abb = (ea + 2 * eb) * (-1 / 6) if close else (first + 1j * eb) * inverse
    return first, aab, abb


@inlined
def _triangle(
    first_ab: complex, first_bc: complex, first_ca: complex, ab: float, bc: float, ca: float
) -> tuple[complex, float]:
    """The divided difference [a, b, c], and 1 over the squared gaps (0 where all coincide).

    It has three equal expressions, each over one gap. Weighting them by the squared gaps
    favours the stable one without a branch.
    """
    gaps = ab * ab + bc * bc + ca * ca
    inverse = (gaps > COINCIDENT) / max(gaps, COINCIDENT)
    total = ab * (first_ca - first_bc) + bc * (first_ab - first_ca) + ca * (first_bc - first_ab)
    return total * inverse, inverse


@inlined
def _normal(v: Array, a: int, b: int, c: int) -> tuple[float, float, float]:
    """Outward, and twice as long as the triangle's area."""
    ux, uy, uz = v[b, 0] - v[a, 0], v[b, 1] - v[a, 1], v[b, 2] - v[a, 2]
    wx, wy, wz = v[c, 0] - v[a, 0], v[c, 1] - v[a, 1], v[c, 2] - v[a, 2]
    return uy * wz - uz * wy, uz * wx - ux * wz, ux * wy - uy * wx
