"""Averaging the frames of a flat or dark field, without those that failed."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.base.arrays import Array
from ...core.data.remark import Remark
from ...core.data.stack import Stack
from ..metadata import with_warning

FIELDS = ("dark", "flat")  # A flat's frames are judged against the dark, so that comes first.
SAMPLES = 256  # A side; enough to measure a frame's level.
LIT = 0.1  # Of the brightest flat: below this the beam was off, and not merely weak.
LEVEL_TOLERANCE = 0.5  # Of the usual level; a beam drifts by far less.


def with_field(stack: Stack, field: str, parts: Sequence[Any], source: str) -> Stack:
    """Return the stack with the mean of these (n, H, W) frames as its "flat" or "dark" field."""
    total, statistics = np.zeros(stack.frame), []
    for frame in _frames(parts):
        total += frame
        statistics.append(_level_and_spread(frame))
    levels, spreads = np.transpose(statistics)
    floor, noise = (0.0, 0.0) if stack.dark is None else _level_and_spread(stack.dark)
    usable = _usable(levels - floor, spreads, field, noise)
    if not usable.all():
        total[:] = sum(f.astype(float) for f, ok in zip(_frames(parts), usable, strict=True) if ok)
        text = (
            f"Left {np.count_nonzero(~usable)} of the {len(usable)} {field} frames out of their "
            f"mean, being blank or far from the others' level ({source})."
        )
        stack = with_warning(stack, Remark("blank-fields", text))
    mean: Any = {field: total / usable.sum()}
    return replace(stack, sources={**stack.sources, field: source}, **mean)


def without_unlit_flat(stack: Stack) -> Stack:
    """Drop the blank flat field that some beamlines write in place of none."""
    if stack.flat is None or np.mean(stack.flat > (0 if stack.dark is None else stack.dark)) > 0:
        return stack
    sources = dict(stack.sources)
    warning = f"Ignored the flat field in {sources.pop('flat')}: it is nowhere brighter than dark."
    return with_warning(replace(stack, flat=None, sources=sources), warning)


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
