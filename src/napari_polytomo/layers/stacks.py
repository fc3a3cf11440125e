"""Stacks as Image layers, and any Image layer as a stack."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from napari.layers import Image, Layer

from ..core import Array, Calibration, Particles, PolytomoError, Result, Stack
from ..core.data.particles import with_every_particle
from ..core.data.remark import without_code
from ..core.data.stack import as_stack, spread_views
from ..core.markers.bundle.scale import described_by
from ..io.backing import backing_files
from ..io.figures.display import VIEW_PERCENTILES, limits_of
from ..io.figures.numbers import unit_symbol
from ..io.metadata import SQUARE_TOLERANCE
from .contract import LayerData
from .placement import Region, pixels_of, region_bounds

STACK_KEY = "polytomo_stack"
FILES_KEY = "polytomo_files"
JOB_KEY = "polytomo_job"
CONTRAST_VIEWS = 3
CONTRAST_SAMPLES = 512  # A side; enough for percentiles, however large the view.


def stack_layer(stack: Stack, name: str) -> LayerData:
    """Return an Image layer that keeps all that is known of the stack."""
    options: dict[str, Any] = {
        "name": name,
        "rgb": False,
        "multiscale": False,
        "contrast_limits": contrast_limits(stack.data),
        "axis_labels": ("view", "y", "x") if stack.data.ndim == 3 else ("view", "x"),
        "metadata": {STACK_KEY: replace(stack, data=None)},
    }
    if stack.pixel_size:
        options["scale"] = (1, *[stack.pixel_size] * (stack.data.ndim - 1))
        # The views' axis too: 3D layers share it, and the scale bar wants one kind of unit.
        options["units"] = (stack.pixel_unit or "pixel",) * stack.data.ndim
    if stack.z_spacing and stack.pixel_unit:
        options["scale"] = (stack.z_spacing, stack.pixel_size, stack.pixel_size)
        options["axis_labels"] = ("z", "y", "x")
    return stack.data, options, "image"


def files_in_use(layers: Iterable[Layer]) -> list[Path]:
    """Return the files that these layers were read from, which no output may replace.

    A result file is not among them: saving a result again is how it is updated.
    """
    files: list[Path] = []
    for layer in layers:
        files += files_named(layer.metadata)
        files += backing_files(layer.data) if isinstance(layer, Image) else []
        if layer.source.path and not layer.source.path.lower().endswith(".json"):
            files.append(Path(layer.source.path))
    return files


def files_named(metadata: dict[str, Any]) -> list[Path]:
    """Return the files that our reader has noted in a layer's metadata."""
    return [*getattr(metadata.get(STACK_KEY), "files", ()), *metadata.get(FILES_KEY, ())]


def contrast_limits(data: Any) -> tuple[float, float]:
    """Return display limits from a few views, so that a lazy stack is not read whole."""
    data = data[None] if data.ndim == 2 else data
    step = max(data.shape[1:]) // CONTRAST_SAMPLES + 1
    views = spread_views(data.shape[0], CONTRAST_VIEWS)
    sample = np.array([np.asarray(data[view])[::step, ::step] for view in views], float)
    return limits_of(sample, VIEW_PERCENTILES)


def stack_from_layer(image: Image, *, region: Region = None) -> Stack:
    """Return the stack that an Image layer shows, whoever opened it. No pixels are read.

    Parameters
    ----------
    image
        A (view, y, x) layer. Its scale and units give the pixel size.
    region
        A Shapes layer, whose last shape's bounding box is cut out of every view, or
        (top, left, bottom, right) in pixels.

    Returns
    -------
    Stack
        With the angles, flat and dark of its file, if Polytomo opened it.

    Raises
    ------
    PolytomoError
        If the layer is no stack of grey views with square pixels.

    Examples
    --------
    >>> image = viewer.add_image(np.zeros((3, 32, 32)))
    >>> stack_from_layer(image, region=(0, 0, 16, 20)).frame
    (16, 20)
    """
    stack = as_stack(replace(stack_metadata(image), data=pixels_of(image)))
    if not math.isclose(abs(image.scale[-2]), abs(image.scale[-1]), rel_tol=SQUARE_TOLERANCE):
        raise PolytomoError(
            f"The pixels of {image.name!r} are not square: its scale is {image.scale[-2]:g} by "
            f"{image.scale[-1]:g}. Resample the views, or correct the layer's scale."
        )
    if region is None:
        return stack
    top, left, bottom, right = region_bounds(image, region)
    window = np.s_[..., top:bottom, left:right]
    data = stack.data
    if not isinstance(data, np.ndarray | da.Array):
        data = da.from_array(data, chunks=(1, -1, -1), name=False)  # Slicing would read it now.
    maps = {name: getattr(stack, name) for name in ("flat", "dark", "bad_pixels")}
    cut = {name: each[window] for name, each in maps.items() if each is not None}
    return replace(stack, data=data[window], **cut)


def stack_metadata(image: Image) -> Stack:
    """Return what is known of a layer besides its pixels. Its scale outranks the file's."""
    known = image.metadata.get(STACK_KEY)
    known = known if isinstance(known, Stack) else Stack(None)
    size, unit = abs(float(image.scale[-1])), image.units[-1]
    if unit == unit.__class__(known.pixel_unit or "pixel") and size == (known.pixel_size or 1):
        return known
    name = None if str(unit) in ("pixel", "dimensionless") else str(unit)
    sources = {**known.sources, "pixel_size": "the layer's scale"}
    if (size, name) == (1, None):
        del sources["pixel_size"]
        return replace(known, pixel_size=None, pixel_unit=None, sources=sources)
    return replace(known, pixel_size=size, pixel_unit=name, sources=sources)


def in_units_of(result: Any, stack: Stack | Image) -> Any:
    """Return a result with a stack's pixel size and row order. Its lengths stay in pixels.

    Parameters
    ----------
    result
        Of any kind. One that was made from tracks or from a sinogram knows neither.
    stack
        A `Stack`, or an Image layer.

    Returns
    -------
    Reconstruction, Particles, PlanarReconstruction or Calibration

    Raises
    ------
    PolytomoError
        If `result` is none of those.

    Examples
    --------
    >>> image = viewer.add_image(np.zeros((3, 32, 32)), scale=(1, 2, 2))
    >>> in_units_of(simulate(size=32).truth, image).pixel_size
    2.0
    """
    require_result(result)
    stack = stack if isinstance(stack, Stack) else stack_metadata(stack)
    if isinstance(result, Calibration):
        if result.voxel_size == result.pixel_size:  # Not measured from known distances.
            result = replace(result, voxel_size=None, voxel_unit=None)
        if stack.source_distance is not None:  # It is about to be compared again.
            result = replace(result, notes=without_code(result.notes, "source-disagrees"))
        return described_by(result, stack)
    change: Any = with_every_particle if isinstance(result, Particles) else replace
    return change(result, **stack.inherited)


def require_result(result: Any) -> None:
    """Refuse what is no result."""
    if not isinstance(result, Result):
        raise PolytomoError(f"Expected a reconstruction or a calibration, got {type(result)}.")


def sinogram_from_layer(image: Image, *, region: Region = None) -> Array:
    """Return the sinogram that a 2D Image layer shows.

    Parameters
    ----------
    image
        A layer with a view in each row.
    region
        As for `stack_from_layer`; only the columns that it spans are kept.

    Returns
    -------
    (J, N) array

    Raises
    ------
    PolytomoError
        If the layer is not one grey image.

    Examples
    --------
    >>> sinogram_from_layer(viewer.add_image(simulate_2d(size=64).sinogram)).shape
    (8, 64)
    """
    data = pixels_of(image)
    if len(data.shape) != 2:
        raise PolytomoError(
            f"A sinogram is one grey image with a view in each row; {image.name!r} has shape "
            f"{tuple(data.shape)}. Choose another layer, or another kind of object."
        )
    _, left, _, right = region_bounds(image, region)
    return np.asarray(data[:, left:right])


def describe_stack(shape: tuple[int, ...], known: Stack) -> list[str]:
    """Return a stack's size, what is known about it and where each fact came from."""
    size = " × ".join(str(length) for length in shape[1:])
    facts = {"size": f"{shape[0]} {'slices' if known.z_spacing else 'views'} of {size} px"}
    if len(shape) == 2:
        facts["size"] = f"One image of {shape[0]} × {size} px"
    if known.pixel_size:
        facts["pixel_size"] = f"{known.pixel_size:.4g} {unit_symbol(known.pixel_unit)} a pixel"
    if known.angles_deg is not None:
        facts["angles_deg"] = f"Angles {known.angles_deg[0]:.4g}° to {known.angles_deg[-1]:.4g}°"
    if known.axis_deg is not None:
        facts["axis_deg"] = f"Tilt-axis angle {known.axis_deg:.4g}°"
    if known.source_distance is not None:
        facts["source_distance"] = f"Source {known.source_distance:.5g} px from the axis"
    fields = [name for name in ("flat", "dark") if getattr(known, name) is not None]
    if fields:
        facts["fields"] = f"With {' and '.join(fields)} field" + "s" * (len(fields) - 1)
    by_source: dict[str | None, list[str]] = {}
    for name, fact in facts.items():
        by_source.setdefault(known.sources.get(name), []).append(fact)
    return [
        ", ".join([first, *(fact[0].lower() + fact[1:] for fact in others)])
        + (f", from {source}" if source else "")
        for source, (first, *others) in by_source.items()
    ]
