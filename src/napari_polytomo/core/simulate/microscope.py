"""Simulated tilt series of particles on a film, with what an electron microscope adds."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..base.arrays import Array
from ..base.errors import PolytomoError
from ..base.pixels import pixel_coordinates
from ..data.axis import series_rotations
from ..data.kernel import Kernel
from ..data.particles import Particles
from ..data.polyhedron import hull_faces, merge_facets
from ..data.reconstruction import Reconstruction
from ..data.rounded import deepest_point, hull_planes
from ..particles.render import add_particle, recorded
from .scenes import MAX_PIXELS, MIN_SIZE
from .solids import make_solid

BLUR = Kernel("gaussian", 1.0)
MOTTLE, MOTTLE_PX = 0.15, 2.5  # The film's unevenness, and the sigma of its grain.
STRETCH = 0.05  # Grown crystals are this far out of true.
SMALLEST = 0.75  # Of the radius, in a field.
CORE_SCALES = 0.4, 0.7  # Of the inscribed ball.
LEAST_SLANT = 0.15  # Edge on, a film would hide everything. There a real series ends.
ROUNDEST = 0.97  # Of the inscribed ball's radius, which would leave no polyhedron to sweep.
DARK_LEVEL = 0.02  # Of the peak: a dark-field detector's signal in vacuum.


@dataclass(frozen=True, eq=False)
class Recording:
    """A simulated (J, H, W) stack of counts, and the particle or particles behind it."""

    stack: Array
    truth: Reconstruction | Particles


def simulate_microscope(
    solid: str = "cube",
    *,
    n_particles: int = 1,
    tilts_deg: ArrayLike | None = None,
    size: int = 160,
    radius: float = 40.0,
    rounding: float = 0.1,
    dent: float = 0.0,
    core_density: float | None = None,
    saturation: float = 0.5,
    bright_field: bool = False,
    film: float = 0.05,
    flicker: float = 0.05,
    jitter: float = 0.3,
    counts: float = 400.0,
    rng: int | np.random.Generator = 0,
) -> Recording:
    """Simulate a tilt series of crystals on a film. The defaults are ordinary HAADF-STEM's.

    The images are drawn by the code that the fit uses, so they flatter it.

    Parameters
    ----------
    solid
        "random", or a name such as "cube". Each is stretched a little and turned at random.
    n_particles
        With more than one, the truth is a `Particles`.
    tilts_deg
        By default, 15 views from −70° to 70°, each about half a degree off.
    size, radius
        The frame's side, and how far the largest particle's vertices reach, px.
    rounding
        The radius of the edges, as a share of the particle's.
    dent
        How far the middle of each facet sinks towards the centre, as a share; negative for
        spikes. Such a solid is not rounded.
    core_density
        Of a round core, over the shell's; None for no core.
    saturation
        The attenuation μt along a ray twice the radius long.
    bright_field
        Dark particles by Beer's law, in place of bright ones.
    film
        The film's signal at zero tilt, as a share of that ray's. It is mottled.
    flicker
        The spread of each particle's contrast between views, as diffraction gives.
    jitter
        How far each scan line is displaced, px.
    counts
        In a pixel on that ray, or in vacuum for bright field.
    rng
        A seed or a generator.

    Returns
    -------
    Recording
        With the (J, H, W) ``stack`` of counts, and the particle or particles as ``truth``.

    Raises
    ------
    PolytomoError
        If the options describe no such series.

    Examples
    --------
    >>> simulate_microscope("octahedron", size=64, radius=20).truth.habit
    'octahedron'
    """
    generator = np.random.default_rng(rng)
    tilts = (
        np.linspace(-70, 70, 15) + generator.normal(0, 0.5, 15)
        if tilts_deg is None
        else np.ravel(tilts_deg).astype(float)
    )
    if not (
        size >= MIN_SIZE and 0 < len(tilts) * size**2 <= MAX_PIXELS and n_particles >= 1
        and 2 <= radius <= size and np.isfinite(tilts).all()
        and counts > 0 and min(rounding, saturation, film, flicker, jitter) >= 0 and dent < 0.9
        and (saturation > 0 or not bright_field)
    ):  # fmt: skip
        raise PolytomoError(
            f"Cannot simulate this. Ask for a frame of at least {MIN_SIZE} px, a radius from 2 px "
            "to the frame's size, one or more particles and views, positive counts, no negative "
            "effect, a dent below 0.9, and some saturation in bright field."
        )
    rotations = series_rotations(generator.uniform(-10, 10), tilts)
    shifts = generator.normal(0, 0.06 * radius, (len(tilts), 2))
    particles = []
    for position in _scattered(n_particles, size, radius, generator):
        reach = radius * (generator.uniform(SMALLEST, 1) if n_particles > 1 else 1)
        views = Reconstruction(
            shape="polyhedron", method="simulation", vertices=np.empty((0, 3)), rotations=rotations,
            shifts=shifts + rotations[:, :2] @ position, frame=(size, size), kernel=str(BLUR),
            tilts_deg=tilts, handedness_known=True,
        )  # fmt: skip
        particles.append(_particle(views, solid, reach, rounding, dent, core_density, generator))

    support = ndimage.gaussian_filter(generator.normal(size=(size, size)), MOTTLE_PX, mode="wrap")
    support = film * (1 + MOTTLE * support / support.std())
    x, y = pixel_coordinates((2 * size, 2 * size))
    stack = np.empty((len(tilts), size, size), np.uint16 if counts < 2**14 else np.uint32)
    for view, (rotation, shift) in enumerate(zip(rotations, shifts, strict=True)):
        slant = max(abs(rotation[2, 2]), LEAST_SLANT)
        axes = np.array([[rotation[1, 1], -rotation[0, 1]], rotation[:2, 1]])
        across, along = np.tensordot(axes, np.meshgrid(x / 2 - shift[0], y / 2 - shift[1]), 1)
        depth = (
            ndimage.map_coordinates(support, [along, across / slant], order=1, mode="grid-wrap")
            / slant
        )
        for particle in particles:
            add_particle(
                particle,
                view,
                (size, size),
                depth,
                np.exp(generator.normal(0, flicker)) / (2 * radius),
            )
        signal = recorded(depth, saturation, 0, BLUR)
        signal = (
            1 - saturation * signal
            if bright_field
            else DARK_LEVEL + signal / recorded(np.ones((2, 2)), saturation, 0, BLUR)
        )
        rows, columns = np.indices(signal.shape).astype(float)
        columns += generator.normal(0, jitter, (size, 1))
        signal = ndimage.map_coordinates(signal, [rows, columns], order=1, mode="nearest")
        stack[view] = generator.poisson(counts * signal.clip(0))
    if n_particles == 1:
        return Recording(stack, particles[0])
    field = Particles(
        particles=tuple(particles),
        rotations=rotations,
        shifts=shifts,
        frame=(size, size),
        tilts_deg=tilts,
        tilt_errors_deg=np.zeros(len(tilts)),
        handedness_known=True,
    )
    return Recording(stack, field)


def _scattered(count: int, size: int, radius: float, rng: np.random.Generator) -> Array:
    """Return the (count, 3) places on the film at which no two particles touch."""
    if count == 1:
        return np.zeros((1, 3))
    places = np.empty((0, 2))
    for point in rng.uniform(-1, 1, (300 * count, 2)) * max(size / 2 - 1.4 * radius, 0):
        if (np.linalg.norm(places - point, axis=1) > 2.2 * radius).all():
            places = np.r_[places, [point]]
        if len(places) == count:
            return np.c_[places, rng.normal(0, 0.1 * radius, count)]
    raise PolytomoError(
        f"{count} particles of radius {radius:g} px do not fit in {size} px. "
        "Ask for fewer, or smaller ones."
    )


def _particle(
    views: Reconstruction,
    solid: str,
    radius: float,
    rounding: float,
    dent: float,
    core_density: float | None,
    rng: np.random.Generator,
) -> Reconstruction:
    vertices = make_solid(solid, int(rng.integers(8, 15)), rng) * rng.uniform(
        1 - STRETCH, 1 + STRETCH, 3
    )
    vertices = radius * Rotation.random(rng=rng).apply(vertices)
    centre, depth = deepest_point(*hull_planes(vertices))
    core = None
    if core_density is not None:
        reach = rng.uniform(*CORE_SCALES) * depth
        ball = reach * np.sqrt(3) * make_solid("cube", 8, rng)
        shifts = views.shifts + views.rotations[:, :2] @ centre
        core = replace(
            views,
            vertices=ball,
            shifts=shifts,
            rounding=ROUNDEST * reach,
            density=core_density,
        )
    if not dent:
        return replace(
            views,
            vertices=vertices,
            rounding=min(rounding * radius, ROUNDEST * depth),
            exact_facets=True,
            core=core,
        )
    facets = merge_facets(vertices, hull_faces(vertices))
    tips = [(1 - dent) * vertices[list(facet.vertices)].mean(axis=0) for facet in facets]
    triangles = [
        (*edge, len(vertices) + k) for k, facet in enumerate(facets) for edge in facet.edges
    ]
    return replace(views, vertices=np.r_[vertices, tips], triangles=np.array(triangles), core=core)
