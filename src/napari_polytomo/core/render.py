"""The images that a reconstruction predicts."""

import numpy as np

from .base.arrays import Array, Frame
from .base.errors import PolytomoError
from .base.pixels import pixel_coordinates, plane
from .data.kernel import Kernel
from .data.particles import Particles
from .data.reconstruction import Reconstruction, is_ideal
from .particles.render import add_particle, recorded
from .polyhedra.transform import polyhedron_image
from .sources.view import PointSpread, Spots, spot_image

PLAIN_PIXEL = "bspline:0"


def render(result: Reconstruction | Particles, *, exact: bool = False) -> Array:
    """Return the images of a result, with its kernel, gains and background.

    Samples come from the closed-form Fourier transform and its aliases.

    Parameters
    ----------
    result
        A reconstruction that knows its frame.
    exact
        Integrate to rounding error, as the method of moments needs, for B-splines of degree 12 or
        more and Gaussians of sigma 0.5 px or more. Point sources are always exact.

    Returns
    -------
    (J, H, W) array

    Raises
    ------
    PolytomoError
        If the result does not know the size of its images.

    Examples
    --------
    >>> truth = simulate(n_vertices=5, n_views=4, size=64).truth
    >>> render(truth).shape
    (4, 64, 64)
    """
    if result.frame is None:
        raise PolytomoError(
            "The result does not know the size of its images. Give the tracks a frame first."
        )
    if isinstance(result, Particles):
        return _render_particles(result.particles, result.frame)
    if not is_ideal(result) and result.shape != "points":
        return _render_particles((result,), result.frame)
    kernel = Kernel.parse(result.kernel or PLAIN_PIXEL)
    x, y = pixel_coordinates(result.frame)
    images = np.empty((len(result.rotations), *result.frame))
    faces = result.faces
    for view, (rotation, shift) in enumerate(zip(result.rotations, result.shifts, strict=True)):
        if result.shape == "points":
            images[view] = spot_image(result.frame, _spots(result, view, kernel))
        else:
            camera = result.vertices @ rotation.T + [*shift, 0]
            images[view] = polyhedron_image(camera, faces, result.frame, kernel, exact)
        images[view] *= 1.0 if result.gains is None else result.gains[view]
        if result.background is not None:
            images[view] += plane(result.background[view], x, y)
    return images


def _spots(result: Reconstruction, view: int, kernel: Kernel) -> Spots:
    """Return the sources as one view shows them, before its gain and background."""
    seen, count = result.geometry.select(np.array([view])), len(result.vertices)
    scales = 1 / (result.vertices @ seen.matrices()[0, 2, :3] + 1)
    scales *= 1 if seen.magnifications is None else seen.magnifications[0]
    amplitudes = np.ones(count) if result.amplitudes is None else result.amplitudes
    radii = np.zeros(count) if result.radii is None else result.radii
    positions, psf = (
        seen.project(result.vertices)[0],
        PointSpread(kernel, radius=float(radii.max())),
    )
    return Spots(positions, amplitudes * scales**2, radii * scales, np.zeros(3), psf)


def _render_particles(particles: tuple[Reconstruction, ...], frame: Frame) -> Array:
    """Return each view has the median saturation and fringes of the particles that it shows."""
    images = np.zeros((len(particles[0].shifts), *frame))
    kernel = Kernel.parse(particles[0].kernel or PLAIN_PIXEL)
    for view, image in enumerate(images):
        if not (shown := [each for each in particles if view not in each.excluded_views]):
            continue
        fine = np.zeros(2 * np.array(frame))
        for each in shown:
            add_particle(each, view, frame, fine, 1.0 if each.gains is None else each.gains[view])
        effects = [(each.saturations, each.fringes) for each in shown]
        values = [[0 if effect is None else effect[view] for effect in pair] for pair in effects]
        saturation, fringe = np.median(values, axis=0)
        image += recorded(fine, saturation, fringe, kernel)
        if shown[0].background is not None:
            image += plane(shown[0].background[view], *pixel_coordinates(frame))
    return images
