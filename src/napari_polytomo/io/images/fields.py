"""Averaging the frames of a flat or dark field, without those that failed."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...core import Array, Remark
from ..metadata import Draft

FIELDS = ("dark", "flat")  # A flat's frames are judged against the dark, so that comes first.
SAMPLES = 256  # A side; enough to measure a frame's level.
LIT = 0.1  # Of the brightest flat: below this the beam was off, and not merely weak.
LEVEL_TOLERANCE = 0.5  # Of the usual level; a beam drifts by far less.
# Not "darkfield", which as often names a kind of contrast.
_FIELD_NAME = r"(?:data_)?(flat|flat_?field|white|dark)s?(?:_(?:pre|post|before|after))?"


def field_named(name: str) -> str | None:
    """Return the field, "flat" or "dark", that an array of this name in a file holds; or None."""
    found = re.fullmatch(_FIELD_NAME, name.lower())
    return None if found is None else "dark" if found[1] == "dark" else "flat"


def set_field(draft: Draft, field: str, parts: Sequence[Any], source: str) -> None:
    """Set the "flat" or the "dark" field to the mean of these (n, H, W) frames."""
    total, statistics = np.zeros(draft.frame), []
    for frame in _frames(parts):
        total += frame
        statistics.append(_level_and_spread(frame))
    levels, spreads = np.transpose(statistics)
    floor, noise = (0.0, 0.0) if draft.dark is None else _level_and_spread(draft.dark)
    usable = _usable(levels - floor, spreads, field, noise)
    if not usable.all():
        total[:] = sum(f.astype(float) for f, ok in zip(_frames(parts), usable, strict=True) if ok)
        text = (
            f"Left {np.count_nonzero(~usable)} of the {len(usable)} {field} frames out of their "
            f"mean, being blank or far from the others' level ({source})."
        )
        draft.warn(Remark("blank-fields", text))
    draft.set(field, total / usable.sum(), source)


def drop_unlit_flat(draft: Draft) -> None:
    """Drop the blank flat field that some beamlines write in place of none."""
    dark = 0 if draft.dark is None else draft.dark
    if draft.flat is not None and not (draft.flat > dark).any():
        source = draft.sources["flat"]
        draft.warn(f"Ignored the flat field in {source}: it is nowhere brighter than dark.")
        draft.drop("flat")


def _frames(parts: Sequence[Any]) -> Iterator[Array]:
    for part in parts:
        for block in part.blocks if hasattr(part, "blocks") else [part]:
            yield from np.asarray(block)


def _level_and_spread(frame: Array) -> tuple[float, float]:
    """Return the mean and standard deviation, unmoved by flagged pixels."""
    sample = frame[:: len(frame) // SAMPLES + 1, :: frame.shape[1] // SAMPLES + 1].astype(float)
    if not (sample := sample[np.isfinite(sample)]).size:
        return 0.0, 0.0
    sample = sample.clip(*np.percentile(sample, (10, 90)))
    return sample.mean(), np.ptp(sample) and sample.std()


def _usable(levels: Array, spreads: Array, field: str, dark_noise: float) -> Array:
    """Return which frames to keep. One without noise among others with it was never recorded."""
    usable = (spreads > 0) | (not spreads.any())
    if field == "flat" and (brightest := levels[usable].max()) > 0:
        usable &= levels > LIT * brightest - dark_noise
    if field == "dark" and not spreads.any():
        return usable  # Without noise there is no scale to judge by.
    usual = np.quantile(levels[usable], 0.5, method="higher" if field == "flat" else "lower")
    noise = np.median(spreads[usable]) if field == "dark" else dark_noise
    return usable & (abs(levels - usual) <= LEVEL_TOLERANCE * abs(usual) + noise)
