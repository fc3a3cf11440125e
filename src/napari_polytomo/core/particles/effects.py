"""Which of an instrument's effects the images call for."""

from dataclasses import replace

import numpy as np

from ..search.driver import log
from .descent import Descent, Fit
from .model import DIFFRACTION, DRIFT, FOCUS, GAIN, OWN, SHARED, SHIFT, Model
from .noise import misfit, persistence

EFFECT_PENALTY = 20.0  # The χ² that rounding or saturation must explain.
LEAST_SATURATION = 0.03  # As attenuation of the longest ray.
OWN_PENALTY = {"diffraction": 4.0, "drift": 6.0}  # In χ² for each view; chance gives a third.
# An effect that explains under this share of the squared misfit, beyond what real particles leave
# anyway, is standing in for something else.
MISFIT_EXPLAINED, USUAL_MISFIT = 0.2, 0.02
# In parts. A cone changes the size and settles the hand, so a slight misfit must not bring one in.
UNRECORDED_CONE = 3.0
PATCHY, PASSING = 0.04, 0.25  # The misfit, and its `persistence`, of diffraction contrast.
PLAINLY = 10  # In parts: with a large misfit, any effect gains a few.
STILL = 0.05  # Keeps a narrow range of tilts from putting the axis far away.
STEPS = 8
# The most particular first. Drift can bend the views to suit a wrong shape, so it comes only last.
IN_TURN, LAST = ("fringes", "hardening", "cone", "diffraction"), ("drift",)
OF_THE_VIEWS = ("cone", "drift")  # One particle of a field cannot bend the views that all share.


def with_effects(
    descent: Descent, fit: Fit, names: tuple[str, ...] = IN_TURN
) -> tuple[Descent, Fit]:
    """Return the fit with each further effect that earns its penalty, and weights that suit it."""
    known = descent.poses.source_distance
    for name in names:
        if descent.budget.spent or not _is_worth_trying(descent, fit.model, name):
            continue
        goal = fit.cost - _penalty(descent, fit, name)
        trial = descent.attempt(fit, _with(fit.model, name), STEPS, goal)
        if trial and _explains(descent, trial, fit):
            log.debug("The images call for %s: χ² %.5g from %.5g", name, trial.cost, fit.cost)
            model = trial.model
            if name == "cone" and known:
                model = _without(model, name).with_effect("source", np.sign(model.cone) / known)
            descent = descent.reweighted(trial.model)
            fit = descent.refine(model, STEPS // 2)
    plain, windows = _without(fit.model, "outlines"), descent.windows
    patchy = plain.effects != fit.model.effects or windows.misfit > PATCHY
    patchy = patchy and persistence(windows, plain) < PASSING
    if patchy != ("outlines" in fit.model.effects):
        model = plain.with_effect("outlines", 0.0) if patchy else plain
        descent = descent.reweighted(model)
        fit = descent.refine(model, STEPS)
    return descent, fit


def without_needless_effects(descent: Descent, fit: Fit) -> Fit:
    """Return the fit without the effects that only stood in for others, or for a wrong shape."""
    for name in IN_TURN[::-1]:
        if name in fit.model.effects:
            goal = fit.cost + _penalty(descent, fit, name)
            fit = descent.attempt(fit, _without(fit.model, name), STEPS // 2, goal) or fit
    return fit


def without_slight_saturation(descent: Descent, fit: Fit) -> Fit:
    """With a linear signal, unless the images call for saturation."""
    attenuation = abs(fit.model.saturation or 0) * descent.windows.images.max()
    if fit.model.saturation is None or attenuation >= 10 * LEAST_SATURATION:
        return fit
    goal = np.inf if attenuation < LEAST_SATURATION else fit.cost + EFFECT_PENALTY
    return descent.attempt(fit, replace(fit.model, saturation=None), 4, goal) or fit


def _is_worth_trying(descent: Descent, model: Model, name: str) -> bool:
    if name in model.effects or (name == "cone" and model.cone):
        return False
    if name in OF_THE_VIEWS and descent.poses.freedom == "fixed":
        return False
    # Only a scanned probe drifts, and it gives neither fringes nor a cone.
    if name == "drift" and (model.cone or "fringes" in model.effects):
        return False
    # With no smooth misfit, only what could hide at the outline is worth the work.
    known = descent.poses.source_distance
    likely = {"hardening": model.attenuation > 1, "cone": known, "diffraction": False}
    return bool(descent.windows.misfit or likely.get(name, True))


def _with(model: Model, name: str) -> Model:
    if name == "cone":  # The origin goes to the axis, where the shifts vary least.
        axes = model.rotations[:, :2]
        sway = (axes - axes.mean(axis=0)).reshape(-1, 3)
        place = np.linalg.solve(sway.T @ sway + STILL * np.eye(3), sway.T @ model.shifts.ravel())
        own = np.zeros((len(axes), OWN))
        own[:, SHIFT] = -axes @ place
        model = model.moved(np.r_[model.motions[:, 3:] @ place, np.zeros(SHARED)], own)
    if name != "fringes":
        return model.with_effect(name, 0.0)
    # Slight fringes act as less blur, so they start wide, with the blur that makes up for them.
    width = max(model.blur, 1.0)
    return replace(model, blur=float(np.sqrt(3)) * width).with_effect(name, width**2)


def _without(model: Model, name: str) -> Model:
    effects, departures, blur = dict(model.effects), model.departures.copy(), model.blur
    value = effects.pop(name, 0.0)
    own: dict[str, int | slice] = {"fringes": FOCUS, "diffraction": DIFFRACTION, "drift": DRIFT}
    departures[:, own.get(name, slice(0))] = 0
    if name == "fringes":
        blur = float(np.sqrt(max(blur**2 - 2 * value, blur**2 / 9)))
    return replace(model, effects=effects, departures=departures, blur=blur)


def _penalty(descent: Descent, fit: Fit, name: str) -> float:
    windows, part = descent.windows, descent.penalty(fit)
    if name == "cone":
        part = EFFECT_PENALTY if descent.poses.source_distance else UNRECORDED_CONE * part
    return part + OWN_PENALTY.get(name, 0) * len(fit.model.gains) * (windows.variance or 1)


def _explains(descent: Descent, fit: Fit, plainer: Fit) -> bool:
    """Fringes are fine detail, which shows in χ²; the weights hide a broad misfit from it."""
    after, before = (misfit(descent.windows, each.model) ** 2 for each in (fit, plainer))
    gain = plainer.cost - fit.cost - PLAINLY * descent.penalty(plainer)
    weighed = gain / plainer.equations.own[:, GAIN, GAIN].sum()
    return bool(max(before - after, weighed) >= MISFIT_EXPLAINED * (before - USUAL_MISFIT**2))
