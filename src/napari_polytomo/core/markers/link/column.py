"""Following a single column of balls, whose like views give the usual linking no hold."""

from collections.abc import Sequence

import numpy as np

from ...base.arrays import Array
from ...base.progress import Tick
from .place import MIN_MATCHES, match

ON_LINE = 0.75  # Share of a view's spots, in this share of the views.
LINE_ENDS = 12  # The strongest spots, through pairs of which lines are tried.
PROBES = 12  # Views.
GATE = 0.4  # Of the balls' spacing: how far one may move along the column between views.
MIN_SUPPORT = 0.25  # Share of the views.


def follow_column(points: Sequence[Array], tolerance: float, tick: Tick) -> Array | None:
    """Return (J, K) each ball's index among a view's points or −1, if the points form a column."""
    probes = [view for view in points[:: len(points) // PROBES + 1] if len(view) >= MIN_MATCHES]
    lines = [_line(view, tolerance) for view in probes]
    straight = [len(on) >= ON_LINE * len(view) for view, (on, _) in zip(probes, lines, strict=True)]
    if not straight or np.mean(straight) < ON_LINE:
        return None
    rows, latest = [], np.empty((0, 1))  # Where along the column each ball was last seen.
    for view in points:
        tick()
        rows.append(np.full(len(latest), -1))
        if len(view) >= MIN_MATCHES and len(indices := _line(view, tolerance)[0]) >= MIN_MATCHES:
            places = view[indices] @ lines[straight.index(True)][1][:, None]
            found = match(latest, places, GATE * np.median(np.diff(np.sort(places[:, 0]))))[0]
            latest[found >= 0] = places[found[found >= 0]]
            new = np.setdiff1d(np.arange(len(places)), found)
            latest = np.r_[latest, places[new]]
            rows[-1] = np.r_[np.where(found >= 0, indices[found], -1), indices[new]]
    matches = np.array([np.r_[row, np.full(len(latest) - len(row), -1)] for row in rows])
    matches = matches[:, (matches >= 0).mean(axis=0) >= MIN_SUPPORT]
    return matches if matches.shape[1] >= MIN_MATCHES else None


def _line(points: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the indices of the (n, 2) points on the line that holds most, and its direction."""
    spots = points @ [1, 1j]
    first, second = np.triu_indices(min(len(spots), LINE_ENDS), 1)
    directions = np.exp(1j * np.angle(spots[second] - spots[first]))
    gaps = abs(((spots - spots[first, None]) / directions[:, None]).imag)
    best = np.minimum(gaps, tolerance).sum(axis=1).argmin()
    return np.flatnonzero(gaps[best] < tolerance), directions[[best]].view(float)
