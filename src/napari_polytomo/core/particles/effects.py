"""Which of an instrument's effects the images call for."""

from dataclasses import replace

import numpy as np

from ..search.driver import log
from .descent import Descent, Fit
from .imaging import signal_chi_squared
from .model import DIFFRACTION, DRIFT, FITTED_EFFECTS, FOCUS, OWN, SHARED, SHIFT, Model
from .noise import misfit, persistence

EFFECT_PENALTY = 20.0  # The χ² that rounding or saturation must explain.
LEAST_SATURATION = 0.03  # As attenuation of the longest ray.
OWN_PENALTY = {"diffraction": 4.0, "drift": 6.0}  # In χ² for each view; chance gives a third.
# An effect that explains under this share of the squared misfit, beyond what real particles leave
# anyway, is standing in for something else.
MISFIT_EXPLAINED, USUAL_MISFIT = 0.2, 0.02
# Its reach over the source's distance. A cone settles the hand, so misfit must not bring one in.
LEAST_CONE = 0.02
PATCHY, PASSING = 0.04, 0.25  # The misfit, and its `persistence`, of diffraction contrast.
PLAINLY = 10  # In parts: with a large misfit, any effect gains a few.
STEPS = 8
IN_TURN = ("fringes", "hardening", "cone", "diffraction")  # The most particular first.
# Drift can bend the views to suit a wrong shape, so it comes only last, and noise can hide a cone
# until then. One particle of a field cannot bend the views that all share.
OF_THE_VIEWS = ("drift", "cone")


def with_effects(descent: Descent, fit: Fit) -> tuple[Descent, Fit]:
    """Return the fit with each further effect that earns its penalty, and weights that suit it."""
    for name in IN_TURN:
        # With no smooth misfit, only what could hide at the outline is worth the work.
        likely = {"hardening": fit.model.attenuation > 1, "cone": descent.poses.source_distance}
        if descent.windows.misfit or likely.get(name, name == "fringes"):
            descent, fit = offered(descent, fit, name)
    plain, outlined = _without(fit.model, "outlines"), "outlines" in fit.model.effects
    windows = descent.windows
    patchy = misfit(windows, plain) > USUAL_MISFIT if outlined else windows.misfit > PATCHY
    if (patchy and persistence(windows, plain) < PASSING) != outlined:
        model = plain if outlined else with_effect(plain, "outlines")
        descent = descent.reweighted(model)
        fit = descent.refine(model, STEPS)
    return descent, fit


def offered(descent: Descent, fit: Fit, name: str) -> tuple[Descent, Fit]:
    """Return the fit with one more effect if that earns its penalty, and weights that suit it."""
    barred = name in OF_THE_VIEWS and descent.poses.freedom == "fixed"
    has_it = name in fit.model.effects or (name == "cone" and fit.model.cone)
    if barred or has_it or descent.budget.spent:
        return descent, fit
    goal = fit.cost - _penalty(descent, fit, name)
    trial = descent.attempt(fit, with_effect(fit.model, name), STEPS, goal)
    if not (trial and _explains(descent, trial, fit, name)):
        return descent, fit
    log.debug("The images call for %s: χ² %.5g from %.5g", name, trial.cost, fit.cost)
    model = trial.model
    if name == "cone" and (known := descent.poses.source_distance):
        model = replace(_without(model, name), cone=np.sign(model.cone) / known)
    descent = descent.reweighted(trial.model)
    return descent, descent.refine(model, STEPS // 2)


def without_needless_effects(descent: Descent, fit: Fit) -> Fit:
    """Return the fit without the effects that only stood in for others, or for a wrong shape."""
    for name in IN_TURN[::-1]:
        if name in fit.model.effects:
            goal = fit.cost + _penalty(descent, fit, name)
            fit = descent.attempt(fit, _without(fit.model, name), STEPS // 2, goal) or fit
    return fit


def without_slight_saturation(descent: Descent, fit: Fit) -> Fit:
    """Return it with a linear signal, unless the images call for saturation."""
    attenuation = abs(fit.model.saturation or 0) * descent.windows.images.max()
    if fit.model.saturation is None or attenuation >= 10 * LEAST_SATURATION:
        return fit
    goal = np.inf if attenuation < LEAST_SATURATION else fit.cost + EFFECT_PENALTY
    return descent.attempt(fit, replace(fit.model, saturation=None), 4, goal) or fit


def with_effect(model: Model, name: str) -> Model:
    """Return it with one more effect, at the value from which that is best sought."""
    if name == "cone":  # The origin goes to the axis.
        place, own = model.axis_place()[0], np.zeros((len(model.gains), OWN))
        own[:, SHIFT] = -model.rotations[:, :2] @ place
        model = model.moved(np.r_[model.motions[:, 3:] @ place, np.zeros(SHARED)], own)
    if name == "fringes":
        # Slight fringes act as less blur, so they start wide, with the blur that makes up for them.
        width = max(model.blur, 1.0)
        model = replace(model, blur=float(np.sqrt(3)) * width, fringes=width**2)
    return replace(model, effects=model.effects | {name})


def _without(model: Model, name: str) -> Model:
    departures = model.departures.copy()
    own: dict[str, int | slice] = {"fringes": FOCUS, "diffraction": DIFFRACTION, "drift": DRIFT}
    departures[:, own.get(name, slice(0))] = 0
    values = {name: 0.0} if name in FITTED_EFFECTS else {}
    if name == "fringes":
        values["blur"] = np.sqrt(max(model.blur**2 - 2 * model.fringes, model.blur**2 / 9))
    return model.with_values(effects=model.effects - {name}, departures=departures, **values)


def _penalty(descent: Descent, fit: Fit, name: str) -> float:
    known = name == "cone" and descent.poses.source_distance
    own = OWN_PENALTY.get(name, 0) * len(fit.model.gains) * (descent.windows.variance or 1)
    return EFFECT_PENALTY if known else descent.penalty(fit) + own


def _explains(descent: Descent, fit: Fit, plainer: Fit, name: str) -> bool:
    """Return whether an effect accounts for the misfit, and does not just stand in for another."""
    if name == "cone" and not descent.poses.source_distance:
        return bool(abs(fit.model.cone) * fit.model.solids[0].skin.reach > LEAST_CONE)
    # Fringes are fine detail, which shows in χ²; the weights hide a broad misfit from it.
    after, before = (misfit(descent.windows, each.model) ** 2 for each in (fit, plainer))
    gain = plainer.cost - fit.cost - PLAINLY * descent.penalty(plainer)
    weighed = gain / signal_chi_squared(plainer.model, plainer.equations)
    return bool(max(before - after, weighed) >= MISFIT_EXPLAINED * (before - USUAL_MISFIT**2))
