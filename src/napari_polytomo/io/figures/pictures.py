"""A result's pictures and plots, drawn without a display."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ...core import Array, Calibration, Particles
from ...core.base.pixels import binned
from ...core.data.geometry import frame_centre
from ...core.data.polyhedron import area_vectors
from ...core.data.stack import Stack, spread_views
from .content import Plot
from .display import (
    FAMILY_COLOURS,
    RELIABLE_COLOUR,
    SECOND_COLOUR,
    UNRELIABLE_COLOUR,
    VIEW_PERCENTILES,
    corrected_view,
    limits_of,
    voxel_limits,
)
from .numbers import length_unit
from .solids import points_of, solids_of

WIDTH = 9.0  # Inches.
SHOWN_VIEWS, SHOWN_SIDE = 4, 512
MIN_BINS, MAX_BINS = 5, 40
SAME = 1e-9  # Values this close differ by rounding alone, as the aspect ratios of balls do.
LIGHT = np.array([-0.35, -0.45, -0.82])  # From the upper left, on the viewer's side.
# Rows (right, down, away) for looking along each axis, none of them mirrored.
SIDES = {"z": np.eye(3), "x": np.eye(3)[[2, 1, 0]] * [[-1], [1], [1]]}
SIDES["y"] = np.eye(3)[[0, 2, 1]] * [[1], [-1], [1]]


def draw_plot(axes: Any, plot: Plot, colour: str, ink: str) -> None:
    """Draw the dots, bars and level of a plot."""
    if plot.level is not None:
        axes.axhline(plot.level, color=ink, linewidth=0.5)
    parts = np.split(np.arange(len(plot.x)), len(plot.series))
    for name, part, paint in zip(plot.series, parts, (colour, SECOND_COLOUR), strict=False):
        bars = None if plot.errors is None else plot.errors[part]
        style = {"color": paint, "ms": 3, "lw": 0.8, "capsize": 2, "label": name}
        axes.errorbar(plot.x[part], plot.y[part], bars, fmt="o", **style)
    if len(plot.series) > 1:
        axes.legend(frameon=False, labelcolor=ink, fontsize=8, ncols=2, handletextpad=0)
    if plot.from_zero:
        axes.set_ylim(0, 1.15 * plot.y.max() or 1)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))


def draw_histogram(axes: Any, values: Array, colour: str) -> None:
    """Draw how many particles have each value."""
    bins = int(np.clip(2 * np.sqrt(len(values)), MIN_BINS, MAX_BINS))
    if len(values) and np.allclose(values, values[0], rtol=SAME, atol=0):
        values = np.full(len(values), values[0])  # numpy cannot divide so small a range.
    axes.hist(values, bins, color=colour, rwidth=0.9)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))


def plots_picture(plots: list[Plot], histograms: list[tuple[str, Array]], colour: str) -> Figure:
    """Return plots and histograms side by side."""
    figure = Figure(figsize=(WIDTH, 2.6), layout="constrained")
    panels = iter(figure.subplots(1, len(plots) + len(histograms), squeeze=False)[0])
    for plot, axes in zip(plots, panels, strict=False):
        draw_plot(axes, plot, colour, "black")
        axes.set(xlabel=plot.labels[0], ylabel=plot.labels[1])
    for (label, values), axes in zip(histograms, panels, strict=False):
        draw_histogram(axes, values, colour)
        axes.set_xlabel(label, parse_math=False)
        axes.set_ylabel("particles")
    return figure


def views_picture(result: Any, stack: Stack) -> Figure:
    """Return some of the views that were used, with the result drawn over them."""
    views = result.used_views[spread_views(len(result.used_views), SHOWN_VIEWS)]
    (height, width), centre = stack.frame, frame_centre(result.frame)
    figure, panels = _panels([(height, width)] * len(views))
    factor, solids = min(-(-max(stack.frame) // SHOWN_SIDE), height, width), solids_of(result)
    for view, axes in zip(views, panels, strict=True):
        image = binned(corrected_view(stack, view), factor)
        _draw_image(axes, image, factor, limits_of(image, VIEW_PERCENTILES), f"view {view}")
        for solid in (each for each in solids if view in each.body.used_views):
            lines = solid.lines(view, outline=isinstance(result, Particles)) + centre
            axes.add_collection(LineCollection(list(lines), colors=_colour(solid), lw=0.8))
        if not solids:
            landed = result.geometry.project(points_of(result))[view] + centre
            axes.plot(*landed.T, "o", mfc="none", mec=_colour(result), mew=0.8)
    _draw_scale_bar(panels[0], result, width)
    return figure


def slices_picture(result: Any, slices: Mapping[str, Array], binning: int) -> Figure:
    """Return slices by their titles, on one scale of lengths and of grey levels."""
    figure, panels = _panels([each.shape for each in slices.values()])
    values = np.concatenate(list(map(np.ravel, slices.values())))
    limits = voxel_limits(values, is_scan=isinstance(result, Calibration))
    for (title, image), axes in zip(slices.items(), panels, strict=True):
        _draw_image(axes, image, binning, limits, title)
    _draw_scale_bar(panels[0], result, binning * next(iter(slices.values())).shape[1])
    return figure


def body_picture(result: Any) -> Figure:
    """Return the solids, or the points, as seen along each axis."""
    figure, panels = _panels([(1, 1)] * len(SIDES))
    shells = [solid for solid in solids_of(result) if not solid.is_core]
    points = np.concatenate([each.surface[0] for each in shells] or [points_of(result)])
    middle, width = (points.min(axis=0) + points.max(axis=0)) / 2, 1.3 * np.ptp(points, axis=0)
    reach, is_field = width.max() / 2 or 1.0, isinstance(result, Particles)
    for (name, turn), axes in zip(SIDES.items(), panels, strict=True):
        for solid in sorted(shells, key=lambda each: -each.origin @ turn[2]):
            corners, faces = solid.surface
            paints = [FAMILY_COLOURS.get(each, _colour(solid)) for each in solid.families]
            _draw_mesh(axes, (corners - middle) @ turn.T, faces, paints)
        if not shells:
            axes.plot(*((points - middle) @ turn[:2].T).T, "o", color=_colour(result))
        for number, centre in enumerate(result.positions if is_field and name == "z" else ()):
            axes.text(*(centre - middle)[:2], str(number), ha="center", va="center", color="white")
        axes.set(xlim=(-reach, reach), ylim=(reach, -reach), aspect=1, title=f"along {name}")
    _draw_scale_bar(panels[0], result, 2 * reach)
    shown = {name for solid in shells for name in solid.families}
    if key := [Patch(color=c, label=name) for name, c in FAMILY_COLOURS.items() if name in shown]:
        figure.legend(handles=key, loc="outside right center", frameon=False)
    return figure


def planar_picture(result: Any, sinogram: Array | None) -> Figure:
    """Return the polygon or the sources, beside their sinogram if it is given."""
    figure, panels = _panels([(1, 1)] * (1 + (sinogram is not None)))
    if sinogram is not None:
        _draw_image(panels[0], sinogram, 1, limits_of(sinogram, VIEW_PERCENTILES), "sinogram")
        panels[0].set_aspect("auto")
    axes, reach = panels[-1], 1.3 * abs(result.vertices).max()
    if result.shape == "polygon":
        axes.fill(*result.vertices.T, color=_colour(result), alpha=0.4)
    axes.plot(*result.vertices.T, "o", color=_colour(result))
    axes.set(xlim=(-reach, reach), ylim=(reach, -reach), aspect=1)
    _draw_scale_bar(axes, result, 2 * reach)
    return figure


def _colour(judged: Any) -> str:
    return RELIABLE_COLOUR if judged.reliable else UNRELIABLE_COLOUR


def _panels(shapes: list[tuple[int, ...]]) -> tuple[Figure, list[Any]]:
    """Return bare axes in a row, in which images of these shapes have pixels of one size."""
    heights, widths = np.array(shapes).T
    inches = min(WIDTH / widths.sum(), 0.45 * WIDTH / heights.max())
    size = (max(inches * widths.sum(), 2), inches * heights.max() + 0.4)
    figure = Figure(figsize=size, layout="constrained")
    panels = list(figure.subplots(1, len(shapes), width_ratios=widths, squeeze=False)[0])
    for axes in panels:
        axes.set_axis_off()
    return figure, panels


def _draw_image(axes: Any, image: Array, step: int, limits: Any, title: str) -> None:
    bottom, right = step * np.array(image.shape) - 0.5
    axes.imshow(image, "gray", vmin=limits[0], vmax=limits[1], extent=(-0.5, right, bottom, -0.5))
    axes.set(title=title, autoscale_on=False)


def _draw_mesh(axes: Any, points: Array, faces: Array, colours: Any) -> None:
    """Paint the triangles that face the viewer, from the far ones to the near."""
    normals = area_vectors(points, faces)
    front = np.flatnonzero(normals[:, 2] < 0)
    front = front[np.argsort(-points[faces[front], 2].mean(axis=1))]
    lit = (normals[front] @ LIGHT / np.linalg.norm(normals[front], axis=1)).clip(0)
    paints = to_rgba_array(colours)[front, :3] * (0.45 + 0.55 * lit[:, None])
    triangles = list(points[faces[front], :2])
    axes.add_collection(PolyCollection(triangles, facecolors=paints, edgecolors=paints, lw=0.3))


def _draw_scale_bar(axes: Any, result: Any, width: float) -> None:
    """Add a bar of a round length, up to a third of the `width` px that the axes span."""
    size, unit = length_unit(result)
    most = width * size / 3
    power = 10 ** np.floor(np.log10(most))
    length = power * max(step for step in (1, 2, 5) if step == 1 or step * power <= most)
    label = f"{length:g} {unit}".replace("$", r"\$")
    style = {"size_vertical": width / 100, "pad": 0.2, "sep": 3}
    bar = AnchoredSizeBar(axes.transData, length / size, label, "lower left", **style)
    bar.patch.set(alpha=0.8, linewidth=0)
    axes.add_artist(bar)
