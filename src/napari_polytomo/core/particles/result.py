"""A particle's fit as a `Reconstruction`, with its errors and its own doubts."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array, Frame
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
from .model import DRIFT, PIXEL_VARIANCE, SHARPEST, Model
from .noise import misfit
from .search import MOST_PLANES, MOST_VERTICES
from .uncertainty import Uncertainty, measure_errors_of, sharp_vertices, uncertainty

# Misfit as a share of the signal. Measured shapes, with their steps and uneven density, leave
# about 2%, and two particles on top of each other 7% or more.
MOST_MISFIT = 0.05
# The errors that misfit may cause, for each unit of it: relative ones, and tilts in degrees.
MISFIT_MOVES_VOLUME, MISFIT_MOVES_TILTS = 0.35, 15.0
# Beyond this μt most of the signal is an even grey that any shape explains, so misfit counts more.
FLAT, FLATTEST = 2.0, 3.0
OPAQUE = 25.0  # As μt.
SILHOUETTE_ERROR = 0.02  # Relative: the model's edges are never quite as sharp as a silhouette's.
DEPTH_ERROR = 1.0  # px along a cone beam, which changes the magnification.
MESH_ERROR = 1.5e-3  # Relative: what flat strips and the fine grid leave in a volume.
OUTLINE_VERTICES = 20
NEVER_SEEN, MOSTLY_OUTSIDE = 0.03, 0.3  # Shares of the surface: outside in all views, and in one.
# A blur that is not quite Gaussian, or not round, is taken for some rounding and lean of facets.
BLUR_MOVES_ROUNDING, LEAST_ANGLE_ERROR_DEG = 0.2, 0.15
# In their widths. A probe's tails, and the further fringes, are not in the model.
BLUR_MOVES_SURFACE, FRINGES_MOVE_SURFACE = 0.05, 0.025
LOOSE_VOLUME = 0.04


@dataclass(frozen=True, eq=False)
class Levels:
    """What a result keeps of its `Views`: small enough to send to every worker."""

    frame: Frame
    scale: float
    background: Array
    noise: Array

    @classmethod
    def of(cls, views: Views) -> "Levels":
        """Of all the views."""
        return cls(views.frame, views.scale, views.background, views.noise)

    def select(self, views: Array) -> "Levels":
        """Only these views."""
        return replace(self, background=self.background[views], noise=self.noise[views])


def describe(descent: Descent, fit: Fit, views: Levels, gave_up: bool) -> Reconstruction:
    """The result for `views`, which are those of `fit`."""
    model, errors, share = fit.model, uncertainty(descent, fit), misfit(descent.windows, fit.model)
    share *= float(np.clip(model.attenuation / FLAT, 1, FLATTEST))
    floor = np.hypot(LEAST_ANGLE_ERROR_DEG, MISFIT_MOVES_TILTS * share)
    errors = replace(errors, directions_deg=np.hypot(errors.directions_deg, floor))
    sigma = np.sqrt(model.blur**2 + (SHARPEST * descent.windows.block) ** 2 + PIXEL_VARIANCE)
    common = Reconstruction(
        shape="polyhedron",
        method="fit",
        vertices=np.empty((0, 3)),
        rotations=model.rotations,
        shifts=model.shifts,
        frame=views.frame,
        kernel=str(Kernel("gaussian", round(float(sigma), 3))),
        gains=model.gains * views.scale,
        saturations=None if model.saturation is None else model.saturations / views.scale,
        fringes=model.fringes if "fringes" in model.effects else None,
        hardenings=model.hardenings if model.hardenings.any() else None,
        drifts=model.departures[:, DRIFT] if "drift" in model.effects else None,
        background=views.background,
        noise=views.noise * abs(views.scale),
        direction_errors_deg=errors.directions_deg,
    )
    result = _with_solid(common, model, errors, 0, share)
    if len(model.solids) > 1:
        core = _with_solid(common, model, errors, 1, share)
        result = replace(
            result, core=replace(core, density=1 + model.density, density_error=errors.density)
        )
    doubts, notes = _judge(result, model, share, gave_up)
    return replace(result, doubts=doubts, notes=notes, assumptions=_effects(result, model))


def unfitted(model: Model, views: Levels) -> Reconstruction:
    """The outline of a particle whose fit failed."""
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


def _with_solid(
    common: Reconstruction, model: Model, errors: Uncertainty, index: int, share: float
) -> Reconstruction:
    solid, covariance = model.solids[index], errors.solids[index]
    measured = measure_errors_of(solid, covariance)
    volume, area = solid.measures
    widths = np.sqrt([model.blur**2 + PIXEL_VARIANCE, abs(model.fringes).mean()])
    edges = np.hypot(*widths * [BLUR_MOVES_SURFACE, FRINGES_MOVE_SURFACE]) * area / volume
    opaque = SILHOUETTE_ERROR * min(model.attenuation / OPAQUE / 2, 1) ** 2
    nearer = 3 * DEPTH_ERROR * model.cone
    relative = np.linalg.norm([MESH_ERROR, MISFIT_MOVES_VOLUME * share, edges, opaque, nearer])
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
        floor = np.hypot(LEAST_ANGLE_ERROR_DEG, MISFIT_MOVES_TILTS * share)
        angles = fields["dihedral_errors_deg"]
        fields["dihedral_errors_deg"] = np.hypot(angles, floor) * (angles > 0)
    fields["volume_error"], fields["surface_area_error"] = measured.tolist()
    return replace(result, **fields)


def _judge(
    result: Reconstruction, model: Model, share: float, gave_up: bool
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    doubts, notes = [], []
    if not share <= MOST_MISFIT:
        doubts.append(
            Remark(
                "misfit",
                f"The solid does not explain the images: {min(share, 1):.0%} of the signal is left "
                "over. Check that every view shows the same single particle, whole and clear of "
                "others. For many particles use reconstruct_particles.",
            )
        )
    assert result.frame is not None
    outside = (
        abs(result.geometry.project(result.surface[0])) > np.array(result.frame[::-1]) / 2
    ).any(axis=2)
    if outside.all(axis=0).mean() > NEVER_SEEN or outside.mean() > MOSTLY_OUTSIDE:
        doubts.append(
            Remark(
                "cut",
                "The frame cuts off too much of the particle for its shape to be known. Use a "
                "wider field, with background all round it.",
            )
        )
    assert result.volume_error is not None
    if not (loose := result.volume_error / result.volume) <= LOOSE_VOLUME and not doubts:
        doubts.append(
            Remark(
                "loose-shape",
                f"The views leave the volume uncertain by {min(loose, 1):.0%}. Add views over a "
                "wider range of directions, or expose longer.",
            )
        )
    for name in model.at_bounds:
        text = (
            f"The fitted {name} is at the limit of the model, so the shape may have bent to make "
            "up for it. Check the focus and the exposure, and that the contrast grows with "
            "thickness."
        )
        doubts.append(Remark("at-bound", text))
    if gave_up:
        doubts.append(GAVE_UP)
    solid = model.solids[0]
    most, parts = (
        (MOST_PLANES, "facets") if isinstance(solid, Faceted) else (MOST_VERTICES, "vertices")
    )
    if solid.parts >= most:
        notes.append(
            Remark(
                "detail-limit",
                f"The fit reached its limit of {most} {parts}, so the shape may have finer detail.",
            )
        )
    if result.triangles is not None:
        notes.append(
            Remark(
                "dents",
                "A convex solid left structure in the images, which dents or spikes explain.",
            )
        )
    if result.core is not None:
        notes.append(
            Remark(
                "core",
                "A uniform solid left structure in the images, which a core with "
                f"{result.core.density:.2f} times the shell's density explains.",
            )
        )
    return tuple(doubts), tuple(notes)


def _effects(result: Reconstruction, model: Model) -> tuple[str, ...]:
    found = []
    if result.rounding:
        text = "Took every edge and corner to be rounded with one radius."
        found.append(Remark("rounding", text))
    if model.attenuation > OPAQUE:
        text = (
            "The object is opaque, so the shape rests on the outlines, and dents would go unseen."
        )
        found.append(Remark("outlines", text))
    elif model.saturation is not None:
        text = "Took the signal to follow 1 − exp(−μt) in thickness t, with μt up to about {:.2g}."
        found.append(Remark("saturation", text.format(model.attenuation)))
    width, drift = np.sqrt(abs(model.fringes).mean()), model.departures[:, DRIFT].std()
    lost = 1 - 1 / (1 + model.hardenings.mean() * 2 * model.solids[0].radius)
    effects = (
        Remark("fringes", f"Took defocus or propagation to add fringes {width:.2g} px wide."),
        Remark("hardening", f"Took the beam to harden, by {lost:.0%} along the longest ray."),
        Remark("drift", f"Took the object to drift in each scan, by {drift:.1%} of its height."),
        Remark("diffraction", "Took each view's contrast to level off in its own way."),
        Remark(
            "outlines",
            "The shape rests on the outlines. Grey levels inside them change from view to view as "
            "no solid explains, as with diffraction contrast, so a core or dents would go unseen.",
        ),
    )
    return (*found, *(each for each in effects if each.code in model.effects))
