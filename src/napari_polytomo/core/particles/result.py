"""A particle's fit as a `Reconstruction`, with its errors and its own doubts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from ..base.arrays import Array, Frame, Indexed
from ..data.geometry import Geometry, sphere_points
from ..data.kernel import Kernel
from ..data.measures import measure_errors
from ..data.reconstruction import Reconstruction
from ..data.remark import Remark
from ..prepare.views import Views
from ..search.verdict import GAVE_UP
from .dented import Dented
from .descent import Descent, Fit
from .faceted import Faceted
from .imaging import SHARPEST
from .model import DRIFT, PIXEL_VARIANCE, Model
from .search import MOST_PLANES, MOST_VERTICES
from .solid import Solid
from .uncertainty import FLATTEST, Uncertainty, measure_errors_of, sharp_vertices, uncertainty

# Misfit as a share of the signal. Measured shapes, with their steps and uneven density, leave
# about 2%, and two particles on top of each other 7% or more.
MOST_MISFIT = 0.05
# The errors that misfit may cause, for each unit of it: relative ones, and tilts in degrees.
MISFIT_MOVES_VOLUME, MISFIT_MOVES_TILTS = 0.35, 15.0
OPAQUE = 25.0  # As μt.
SILHOUETTE_ERROR = 0.02  # Relative: the model's edges are never quite as sharp as a silhouette's.
DEPTH_ERROR = 1.0  # px along a cone beam, which changes the magnification.
MESH_ERROR = 1.5e-3  # Relative: what flat strips and the fine grid leave in a volume.
OUTLINE_VERTICES = 20
NEVER_SEEN, MOSTLY_OUTSIDE = 0.03, 0.3  # Shares of the surface: outside in all views, and in one.
# A blur that is not quite Gaussian, or not round, is taken for some rounding and lean of facets.
BLUR_MOVES_ROUNDING, LEAST_ANGLE_ERROR_DEG = 0.2, 0.15
BLUR_MOVES_SURFACE = 0.05  # Of its width. A probe's tails are not in the model.
# Fringes come of rays that are bent outwards by l²μ for each unit of slope in the thickness. The
# model has only the first order of that, and simulated surfaces mostly moved by 1 to 5 l²μ.
REFRACTION_MOVES_SURFACE = 2.0
USUAL_ATTENUATION = 0.2  # As μt, where the images do not show the beam's own level.
LOOSE_VOLUME, LOOSE_SHAPE = 0.04, 0.05  # Errors at which a miss of 10% stops being unlikely.


@dataclass(frozen=True, eq=False)
class Levels(Indexed):
    """What a result keeps of its `Views`: small enough to send to every worker."""

    frame: Frame
    scale: float
    background: Annotated[Array, "J3"]
    noise: Annotated[Array, "J"]

    @classmethod
    def of(cls, views: Views) -> "Levels":
        """Return those of all the views."""
        return cls(views.frame, views.scale, views.background, views.noise)


def describe(descent: Descent, fit: Fit, views: Levels, gave_up: bool) -> Reconstruction:
    """Return the result for `views`, which are those of `fit`."""
    model, errors = fit.model, uncertainty(descent, fit)
    saturations, fringes, hardenings = model.optics
    sigma = np.sqrt(model.blur**2 + (SHARPEST * descent.windows.binning) ** 2 + PIXEL_VARIANCE)
    common = Reconstruction(
        shape="polyhedron",
        method="fit",
        vertices=np.empty((0, 3)),
        rotations=model.rotations,
        shifts=model.shifts,
        frame=views.frame,
        kernel=str(Kernel("gaussian", round(float(sigma), 3))),
        gains=model.gains * views.scale,
        saturations=None if model.saturation is None else saturations / views.scale,
        fringes=fringes if "fringes" in model.effects else None,
        hardenings=hardenings if hardenings.any() else None,
        drifts=model.departures[:, DRIFT] if "drift" in model.effects else None,
        background=views.background,
        noise=views.noise * abs(views.scale),
        direction_errors_deg=_with_floor(errors.directions_deg, errors),
    )
    result = _with_solid(common, model, errors, 0)
    if len(model.solids) > 1:
        core = _with_solid(common, model, errors, 1)
        result = replace(
            result, core=replace(core, density=1 + model.density, density_error=errors.density)
        )
    return replace(
        result,
        doubts=(*_doubts(result, model, errors), *[GAVE_UP] * gave_up),
        notes=tuple(_notes(result, model.solids[0])),
        assumptions=tuple(_assumptions(result, model)),
    )


def unfitted(model: Model, views: Levels) -> Reconstruction:
    """Return the outline of a particle whose fit failed."""
    points = model.solids[0].skin.triangles.reshape(-1, 3)
    points = np.unique(points[(points @ sphere_points(OUTLINE_VERTICES).T).argmax(axis=0)], axis=0)
    return Reconstruction(
        shape="polyhedron",
        method="fit",
        vertices=points - points.mean(axis=0),
        rotations=model.rotations,
        shifts=model.shifts + model.rotations[:, :2] @ points.mean(axis=0),
        frame=views.frame,
        gains=model.gains * views.scale,
        background=views.background,
        doubts=(
            Remark(
                "misfit",
                "No solid could be fitted here, so this is only a rough outline. Check for "
                "particles that touch, move or fade.",
            ),
        ),
    )


def _with_floor(errors_deg: Array, errors: Uncertainty) -> Array:
    """Return the errors of angles with what the blur and the misfit add."""
    return np.hypot(errors_deg, np.hypot(LEAST_ANGLE_ERROR_DEG, MISFIT_MOVES_TILTS * errors.misfit))


def _deflection(result: Reconstruction, model: Model) -> float:
    """Return l²μ in px, with μ from the contrast: refraction misleads the fitted saturation."""
    assert result.gains is not None
    assert result.background is not None
    gain, beam = np.median(result.gains), np.median(result.background[:, 0])
    diameter = 2 * model.solids[0].radius
    attenuation = -gain * diameter / beam if gain < 0 < beam else USUAL_ATTENUATION
    return float(model.fringes * min(attenuation, FLATTEST) / diameter)


def _with_solid(
    common: Reconstruction, model: Model, errors: Uncertainty, index: int
) -> Reconstruction:
    solid, covariance = model.solids[index], errors.solids[index]
    measured = measure_errors_of(solid, covariance)
    volume, area = solid.measures
    tails = BLUR_MOVES_SURFACE * np.sqrt(model.blur**2 + PIXEL_VARIANCE)
    edges = np.hypot(tails, REFRACTION_MOVES_SURFACE * _deflection(common, model)) * area / volume
    opaque = SILHOUETTE_ERROR * min(model.attenuation / OPAQUE / 2, 1) ** 2
    nearer = 3 * np.hypot(DEPTH_ERROR, model.axis_place()[1]) * model.cone
    misfit = MISFIT_MOVES_VOLUME * errors.misfit
    relative = np.linalg.norm([MESH_ERROR, misfit, edges, opaque, nearer, errors.unseen / 2])
    measured = np.hypot(measured, relative * np.array([volume, area]))
    if isinstance(solid, Faceted):
        error = np.sqrt(abs(covariance[-1, -1])) / (2 * solid.rounding) if solid.rounding else None
        error = error and float(np.hypot(error, BLUR_MOVES_ROUNDING * model.blur))
        common = replace(common, rounding=solid.rounding, rounding_error=error, exact_facets=True)
        vertices, covariance = sharp_vertices(solid, covariance)
    else:
        assert isinstance(solid, Dented)
        common, vertices = replace(common, triangles=solid.faces), solid.vertices
    centre, count = vertices.mean(axis=0), len(vertices)
    views = Geometry.in_cone(model.rotations, model.shifts, model.cone)
    result = replace(
        common,
        **vars(views.centred_on(centre)),
        vertices=vertices - centre,
        vertex_covariances=np.einsum("kakb->kab", covariance.reshape(count, 3, count, 3)).copy(),
    )
    fields = measure_errors(result.vertices, result.faces, result.facets, covariance)
    if result.facets:
        angles = fields["dihedral_errors_deg"]
        fields["dihedral_errors_deg"] = _with_floor(angles, errors) * (angles > 0)
    fields["volume_error"], fields["surface_area_error"] = measured.tolist()
    return replace(result, **fields)


def _doubts(result: Reconstruction, model: Model, errors: Uncertainty) -> Iterator[Remark]:
    assert result.frame is not None
    assert result.volume_error is not None
    if not (explained := errors.misfit <= MOST_MISFIT):
        yield Remark(
            "misfit",
            f"The solid does not explain the images: {min(errors.misfit, 1):.0%} of the signal is "
            "left over. Check that every view shows the same single particle, whole and clear of "
            "others. For many particles use reconstruct_particles.",
        )
    places = result.geometry.project(result.surface[0])
    outside = (abs(places) > np.array(result.frame[::-1]) / 2).any(axis=2)
    size, shape = result.volume_error / result.volume, np.hypot(errors.misplaced, errors.unseen / 2)
    if outside.all(axis=0).mean() > NEVER_SEEN or outside.mean() > MOSTLY_OUTSIDE:
        yield Remark(
            "cut",
            "The frame cuts off too much of the particle for its shape to be known. Use a wider "
            "field, with background all round it.",
        )
    elif explained and not (size <= LOOSE_VOLUME and shape <= LOOSE_SHAPE):
        yield Remark(
            "loose-shape",
            f"The views leave the shape uncertain by {min(max(size, shape), 1):.0%} of its volume. "
            "Add views over a wider range of directions, or expose longer.",
        )
    for name, limit in model.limits.items():
        if abs(getattr(model, name)) > 0.97 * limit:
            yield Remark(
                "at-bound",
                f"The fit's term for the {name} is at its limit, so the shape may have bent to "
                "make up for it. Check the focus and the exposure, and that the contrast grows "
                "with thickness.",
            )


def _notes(result: Reconstruction, solid: Solid) -> Iterator[Remark]:
    dented = isinstance(solid, Dented)
    most, parts = (MOST_VERTICES, "vertices") if dented else (MOST_PLANES, "facets")
    if solid.parts >= most:
        text = f"The fit reached its limit of {most} {parts}, so the shape may have finer detail."
        yield Remark("detail-limit", text)
    if dented:
        text = "A convex solid left structure in the images, which dents or spikes explain."
        yield Remark("dents", text)
    if result.core is not None:
        yield Remark(
            "core",
            "A uniform solid left structure in the images, which a core with "
            f"{result.core.density:.2f} times the shell's density explains.",
        )


def _assumptions(result: Reconstruction, model: Model) -> Iterator[Remark]:
    if result.rounding:
        yield Remark("rounding", "Took every edge and corner to be rounded with one radius.")
    if model.attenuation > OPAQUE:
        text = "The object is opaque, so the shape rests on the outlines, and dents go unseen."
        yield Remark("outlines", text)
    elif model.saturation is not None:
        text = "Took the signal to follow 1 − exp(−μt) in thickness t, with μt up to about {:.2g}."
        yield Remark("saturation", text.format(model.attenuation))
    width, drift = np.sqrt(abs(model.fringes)), model.departures[:, DRIFT].std()
    lost = 1 - model.longest_ray / (2 * model.solids[0].radius)
    texts = {
        "fringes": f"Took defocus or propagation to add fringes {width:.2g} px wide.",
        "hardening": f"Took the beam to harden, by {lost:.0%} along the longest ray.",
        "drift": f"Took the object to drift in each scan, by {drift:.1%} of its height.",
        "diffraction": "Took each view's contrast to level off in its own way.",
        "outlines": "The shape rests on the outlines. Grey levels inside them change from view to "
        "view as no solid explains, as with diffraction contrast, so a core or dents go unseen.",
    }
    yield from (Remark(code, text) for code, text in texts.items() if code in model.effects)
