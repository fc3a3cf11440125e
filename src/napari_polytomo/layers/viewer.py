"""Putting layers into a viewer, so that a rerun updates them and piles nothing up."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from ..core import Calibration, Particles, PlanarReconstruction, PolytomoError
from ..io.figures.display import FAMILY_COLOURS
from .contract import IN_SPACE, KEY, LayerData, Role, record_of
from .overlays import model_layers, numbers_layer, overlay_layer, planar_layers
from .placement import Placement, Region, pixels_of, transform_of
from .scene import scene_layers
from .stacks import require_result

_NOT_SET_AGAIN = ("name", "ndim", "rgb", "shape_type", "metadata")


def add_result(
    viewer: Any, result: Any, *, image: Image | None = None, region: Region = None
) -> list[Layer]:
    """Show a result in a viewer, updating the layers of the one before it.

    Parameters
    ----------
    viewer : napari.Viewer
    result
        A reconstruction, a field of particles, a 2D reconstruction or a calibration.
    image
        The Image layer that it came from. With it, the result is drawn over the views; without
        it, the result is shown by itself, in 3D.
    region
        The part of `image` that was used, as given to `stack_from_layer`.

    Returns
    -------
    list of Layer
        The layers that show the result.

    Raises
    ------
    PolytomoError
        If `result` is none of those, or does not lie on `image`.

    Examples
    --------
    >>> layers = add_result(viewer, simulate(size=32).truth)
    >>> type(layers[0]).__name__
    'Surface'
    """
    layers, before = result_layers(result, image, region), list(viewer.layers)
    replacing = IN_SPACE if image is None else (Role.MODEL, Role.RESIDUAL, Role.NUMBERS)
    shown = show_layers(viewer, layers, replacing=replacing)
    if image is None and not isinstance(result, PlanarReconstruction):
        viewer.dims.ndisplay = 3
    for layer in shown:
        if isinstance(layer, Image) and layer not in before:  # Under the points, not over them.
            viewer.layers.move(viewer.layers.index(layer), viewer.layers.index(image) + 1)
    return shown


def result_layers(result: Any, image: Image | None, region: Region = None) -> list[LayerData]:
    """Return the layers that `add_result` adds."""
    require_result(result)
    alone = Placement.alone(result)
    placement = alone if image is None else Placement.of(image, region)
    if image is not None and not lies_on(result, image, region):
        raise PolytomoError(
            f"The result is of {alone.n_views} views of {alone.frame} px and does not match "
            f"{image.name!r}, of shape {pixels_of(image).shape}. Give the layer and the region "
            "that it came from, or neither."
        )
    if isinstance(result, PlanarReconstruction):
        return planar_layers(result, placement, image)
    if image is None:
        return scene_layers(result, placement)
    fitted = [] if isinstance(result, Calibration) else model_layers(result, image, placement)
    numbers = [numbers_layer(result, placement)] if isinstance(result, Particles) else []
    return [*fitted, overlay_layer(result, placement), *numbers]


def lies_on(result: Any, image: Image, region: Region = None) -> bool:
    """Return whether the result has the image's number of views and size."""
    if len(pixels_of(image).shape) != (2 if isinstance(result, PlanarReconstruction) else 3):
        return False
    alone, placement = Placement.alone(result), Placement.of(image, region)
    return alone.n_views == placement.n_views and alone.frame in (None, placement.frame)


def show_layers(
    viewer: Any, layers: list[LayerData], *, replacing: Iterable[str] = ()
) -> list[Layer]:
    """Add or update `layers`, and remove their stack's others whose role is in `replacing`."""
    records = [options["metadata"][KEY] for _, options, _ in layers]
    stale = set(replacing) - {record.role for record in records}
    remove_layers(viewer, stale, records[0].owner)
    shown = []
    for (data, options, kind), record in zip(layers, records, strict=True):
        layer = find_layer(viewer, record.role, record.owner)
        if type(layer).__name__.lower() == kind:
            _update(layer, data, options)
        else:
            remove_layers(viewer, [record.role], record.owner)
            layer = getattr(viewer, f"add_{kind}")(data, **options)
            if colour := FAMILY_COLOURS.get(record.role):  # Their names are the key to the colours.
                layer.name_overlay.update({"visible": True, "color": colour, "box": False})
        # napari may have numbered the name to keep it unique.
        if layer.name.startswith(record.title + " ["):
            layer.metadata[KEY] = replace(record, title=layer.name)
        shown.append(layer)
    return shown


def derived_layers(viewer: Any, owner: str | None, *roles: str) -> list[Layer]:
    """Return our layers that belong to the stack `owner`: those of these roles, or else all."""
    ours = [x for x in viewer.layers if (record := record_of(x)) and record.owner == owner]
    return [layer for layer in ours if not roles or record_of(layer).role in roles]


def find_layer(viewer: Any, role: str, owner: str | None) -> Any:
    """Return the topmost layer of this role of the stack `owner`, but never a user's copy."""
    layers = reversed(derived_layers(viewer, owner, role))
    return next((layer for layer in layers if layer.source.parent is None), None)


def remove_layers(viewer: Any, roles: Iterable[str], owner: str | None) -> None:
    """Remove the layers of these roles that belong to the stack `owner`."""
    for role in roles:
        if (layer := find_layer(viewer, role, owner)) is not None:
            viewer.layers.remove(layer)


def _update(layer: Layer, data: Any, options: dict[str, Any]) -> None:
    before = record_of(layer)
    if layer.name == before.title:
        layer.name = options["name"]
    if hasattr(layer, "selected_data"):
        layer.selected_data = set()
    present = before.style | transform_of(layer)  # Each change makes napari slice the layer anew.
    changes = {
        name: value
        for name, value in options.items()
        if name not in _NOT_SET_AGAIN
        and not (name in present and np.array_equal(present[name], value))
    }
    # napari does not slice a hidden layer again, and would index the new colours by the old rows.
    visible = changes.pop("visible", layer.visible)
    layer.visible = visible or not isinstance(layer, Image)
    if "color_by" in options:
        layer.color_by = "track_id"
    layer.data = data
    for name, value in changes.items():
        setattr(layer, name, value)
    layer.visible = visible
    layer.metadata = {**layer.metadata, **options["metadata"]}
