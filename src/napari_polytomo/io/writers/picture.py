"""A polyhedron and its views as one picture, drawn without a display."""

import io
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ...core.data.geometry import frame_centre
from ...core.data.reconstruction import Reconstruction
from ...core.data.stack import Stack, spread_views
from ..report import headline, mirror_note, verdict

ROWS, COLUMNS = 2, 3
EDGE_COLOUR, FACE_COLOUR, VIEW_COLOUR = "#ffb000", "#8ab6e6", "#b0303c"
ARROW_START, ARROW_LENGTH = 1.75, 0.55  # In units of the shape's radius.


def picture_png(stack: Stack, result: Reconstruction) -> bytes:
    """Some views with the fitted edges over them, beside the shape and those views' directions."""
    figure = Figure(figsize=(12, 5.4), layout="constrained")
    grid = figure.add_gridspec(ROWS, COLUMNS + 1, width_ratios=[*[1] * COLUMNS, ROWS])
    views = spread_views(len(result.shifts), ROWS * COLUMNS)
    pixels = result.geometry.project(result.vertices) + frame_centre(stack.frame)
    for place, view in enumerate(views):
        axes = figure.add_subplot(grid[divmod(place, COLUMNS)])
        axes.imshow(np.asarray(stack.data[view]), cmap="gray")
        lines = list(pixels[view][result.edges])
        axes.add_collection(LineCollection(lines, colors=EDGE_COLOUR, linewidths=0.7))
        axes.set_title(f"view {view}, with the fitted edges", fontsize=9)
        axes.set_axis_off()
    _draw_solid(figure.add_subplot(grid[:, COLUMNS], projection="3d"), result, views)
    figure.suptitle(f"{headline(result)}: {verdict(result)}")
    figure.supxlabel(mirror_note(result), fontsize=9)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=110)
    return content.getvalue()


def _draw_solid(axes: Any, result: Reconstruction, views: Any) -> None:
    # Look from where no arrow is end on, and draw only the facets that face that way.
    angles = np.radians(np.mgrid[-60:61:15, 0:360:15].reshape(2, -1))
    cos, sin = np.cos(angles), np.sin(angles)
    eyes = np.c_[cos[0] * cos[1], cos[0] * sin[1], sin[0]]
    best = abs(eyes @ result.directions[views].T).max(axis=1).argmin()
    axes.view_init(*np.degrees(angles[:, best]))
    axes.set_proj_type("ortho")
    front = [facet for facet in result.facets if facet.normal @ eyes[best] > 0]
    facets = [result.vertices[list(facet.vertices)] for facet in front]
    colours = np.outer(
        [0.55 + 0.45 * facet.normal @ eyes[best] for facet in front], to_rgb(FACE_COLOUR)
    )
    axes.add_collection3d(Poly3DCollection(facets, facecolors=colours, edgecolors="k", lw=0.8))
    radius = np.linalg.norm(result.vertices, axis=1).max()
    for view, direction in zip(views, result.directions[views], strict=True):
        tail = -ARROW_START * radius * direction
        axes.quiver(*tail, *(ARROW_LENGTH * radius * direction), color=VIEW_COLOUR)
        axes.text(*(1.08 * tail), str(view), color=VIEW_COLOUR, ha="center", va="center")
    limits = (-ARROW_START * radius, ARROW_START * radius)
    axes.set(xlim=limits, ylim=limits, zlim=limits)
    axes.set_box_aspect((1, 1, 1), zoom=1.45)
    axes.set_title("the shape and the view directions", fontsize=9)
    axes.set_axis_off()
