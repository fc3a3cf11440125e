"""A start for a dense tilt series in order: follow one view's spots outwards, view by view.

Pairing and linking need spots that stay apart, and those of a tight cluster seldom do. Here the
model so far says where each source will be, through every merger and crossing.
"""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..data.axis import series_rotations, series_tilts
from .model import SourceImages, Sources
from .runs import STEADINESS, continued, widening_runs
from .view import Spots

ROLLS_DEG = np.arange(-90.0, 90.0, 1.5)
WAVES = np.arange(1, 7)  # Radians across the object's radius, at which views are compared.
CAPTURE = 0.06  # Of that radius: how far a source may move in one step.


def followed(seed: int, data: SourceImages) -> Sources:
    """The sources that grow from the spots of view `seed`."""
    found = [data.found(view) for view in range(len(data.images))]
    spots, centres = found[seed], np.array([_centre(each) for each in found])
    offsets = spots.positions - centres[seed]
    radius = float(np.linalg.norm(offsets, axis=1).max())
    roll = series_rotations(_roll_deg(found, radius), np.zeros(1))
    look = replace(data.look, free_blur=False)
    points = np.c_[offsets, np.zeros(len(offsets))] @ roll[0]
    own = roll, centres[[seed]], np.ones(1), spots.background[None]
    model = Sources(points, spots.amplitudes, spots.radii, look, *own, series=True)
    if (extra := (CAPTURE * radius) ** 2 - look.sigma**2) > 0:
        data, model = data.smoothed(model, float(np.sqrt(extra)))
    for known, wider in widening_runs(seed, len(found)):
        nearest = wider.clip(known[0], known[-1])
        tilts = np.radians(series_tilts(model.rotations))
        turns = np.degrees(continued(tilts, known, wider) - tilts[nearest - known[0]])
        model = model.of_views(nearest - known[0])
        model = replace(
            model,
            rotations=model.rotations @ series_rotations(0, turns),
            shifts=model.shifts + centres[wider] - centres[nearest],
        )
        model = data.of_views(wider).refine(model, iterations=4, steadiness=STEADINESS)[0]
    return replace(model, look=data.look, series=False)


def _centre(spots: Spots) -> Array:
    return spots.amplitudes @ spots.positions / (spots.amplitudes.sum() or 1)


def _roll_deg(found: list[Spots], radius: float) -> float:
    """The direction of the tilt axis: along it, the light is spread alike in every view."""
    axes = np.array([-np.sin(np.radians(ROLLS_DEG)), np.cos(np.radians(ROLLS_DEG))])
    spectra = []
    for spots in found:
        phases = ((spots.positions - _centre(spots)) @ axes)[..., None] * WAVES / radius
        weights = spots.amplitudes / (spots.amplitudes.sum() or 1)
        spectra.append(abs(np.tensordot(weights, np.exp(1j * phases), 1)))
    return float(ROLLS_DEG[np.var(spectra, axis=0).sum(axis=1).argmin()])
