"""A field's layout from the fit of point sources, for particles too small and faint to outline."""

import numpy as np

from ..base.errors import PolytomoError
from ..base.progress import Progress
from ..data.axis import nearest_series
from ..data.reconstruction import as_series, select_views
from ..prepare.views import Views
from ..sources.fit import fit_sources
from .layout import Layout

LOST = "The particles could not be followed into {}. Check for movement or damage there."
MOST_SCATTER_DEG = 6.0  # About one axis. Spots whose views scatter more form no series.


def layout_of_spots(views: Views, progress: Progress) -> tuple[Views, Layout | None]:
    """The views in which balls could be followed, and their layout; None if they are no balls."""
    try:
        balls = fit_sources(views, start=None, n_points=None, kernel=None, progress=progress)
    except PolytomoError:
        return views, None
    used = balls.used_views
    balls = as_series(select_views(balls, used))
    series = nearest_series(balls.rotations)
    if balls.radii is None or series.scatter_deg > MOST_SCATTER_DEG:
        return views, None
    assert balls.gains is not None
    assert balls.amplitudes is not None
    layout = Layout(
        balls.vertices @ series.turn.T,
        np.eye(3) * np.maximum(balls.radii, 1.5)[:, None, None] ** 2 / 5,
        series.roll_deg,
        series.tilts_deg,
        balls.shifts,
        abs(np.outer(balls.gains, balls.amplitudes) / views.scale),
    )
    return views.without({LOST: ~np.isin(np.arange(len(views.images)), used)}), layout
