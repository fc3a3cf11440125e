"""The stages that turn a stack and its measured geometry into aligned views and voxels."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import napari_polytomo as polytomo

from ...core import Result
from ...core.tomogram.volume import volume_shape
from ...layers.contract import SLICES, Role, record_of
from ...layers.preview import sized_volume, slab_thickness
from ...layers.viewer import show_layers
from ...layers.volumes import aligned_layer, slice_layers, tomogram_layers
from ..canvas import Canvas
from ..plans import Plan, stage
from ..script import Name

STAGE_OFFER = "To build it from the stage's angles instead, use the button in the Result dock."


def _scan(plan: Plan) -> tuple[Name, Name]:
    """Return the stack and the result that gives its geometry."""
    result = plan.result(Result, "a calibration or a fitted tilt series")
    return plan.stack(), result


def plan_slice(plan: Plan, target: str, **options: Any) -> Name:
    """Add the call that gives a slice across the axis."""
    options.update(plan.options("row", "binning", "remove_rings"))
    plan.values["binning"] = options["binning"]  # The setting may change before it is shown.
    return plan.call(target, polytomo.reconstruct_slice, *_scan(plan), **options)


def show_slices(canvas: Canvas, plan: Plan) -> str:
    data = plan.values["measured"], plan.values.get("nominal"), plan.values["binning"]
    layers = slice_layers(*data, plan.image, plan.record())
    show_layers(plan.inputs.viewer, layers, replacing=SLICES)
    return "The slice lies right of the stack."


@stage("Slice", "image slice_method row binning", makes=Role.SLICE, show=show_slices)
def slice_(plan: Plan) -> Name:
    """Reconstruct a slice with the measured angles, beside one with the stage's angles."""
    plan.result(polytomo.Calibration, "a calibration")
    known, method = plan.values.get("result"), plan.inputs["slice_method"]
    stage_deg = plan.angles() if known is None else known.nominal_angles_deg
    measured = plan_slice(plan, "measured", method=method)
    if stage_deg is not None and (known is not None or plan.inputs["angle_use"] is None):
        plan_slice(plan, "nominal", method=method, nominal=True)
    return measured


def _show_aligned(canvas: Canvas, plan: Plan) -> str:
    layer = aligned_layer(plan.values["aligned"], plan.values["stack"], plan.image, plan.record())
    show_layers(plan.inputs.viewer, [layer])
    return "The aligned views lie left of the stack."


@stage("Align views", "image", makes=Role.ALIGNED, optional=True, show=_show_aligned)
def align(plan: Plan) -> Name:
    """Optional: show the views with the axis upright and centred, resampled as you step."""
    return plan.call("aligned", polytomo.align, *_scan(plan))


def _plan_volume(plan: Plan, binning: str) -> None:
    options = plan.options("thickness", "remove_rings", "level")
    options.update(plan.options(method="tomogram_method", binning=binning))
    plan.call("tomogram", sized_volume, *_scan(plan), **options)


def _show_tomogram(canvas: Canvas, plan: Plan) -> str:
    volume, voxels = plan.values["tomogram"], plan.values["voxels"]
    canvas.show_tomogram(tomogram_layers(volume, voxels, plan.record()))
    binned = f", binned by {volume.binning}" * (volume.binning > 1)
    advice = STAGE_OFFER if plan.inputs.could_hold_angles() else "Click a slice to move the others."
    return f"A preview of {' × '.join(map(str, voxels.shape))} voxels{binned}. {advice}"


@stage(
    "Tomogram",
    "image tomogram_method thickness level remove_rings preview_binning",
    makes=Role.TOMOGRAM,
    optional=True,
    show=_show_tomogram,
)
def tomogram(plan: Plan) -> Name:
    """Optional: reconstruct a binned preview of the volume along the measured geometry."""
    _plan_volume(plan, "preview_binning")
    plan.call("remarks", list, Name("tomogram", "warnings"))  # Judging it takes time too.
    return plan.call("voxels", np.asarray, Name("tomogram"))


@dataclass(frozen=True)
class Export:
    """A button that writes a stage's output in full, and gives its `shape` beforehand."""

    noun: str
    calls: Callable[[Path, Plan], object]
    shape: Callable[[polytomo.Stack, Canvas], tuple[int, ...]]
    settings: tuple[str, ...] = ()


def _save_aligned(path: Path, plan: Plan) -> None:
    plan.write(path, polytomo.write_stack, align.calls(plan))


def _aligned_shape(stack: polytomo.Stack, canvas: Canvas) -> tuple[int, ...]:
    return tuple(polytomo.align(stack, canvas.inputs.result()).data.shape)


def _save_tomogram(path: Path, plan: Plan) -> None:
    _plan_volume(plan, "saved_binning")
    plan.write(path, Name("tomogram", "save"))


def _tomogram_shape(stack: polytomo.Stack, canvas: Canvas) -> tuple[int, ...]:
    inputs, result = canvas.inputs, canvas.inputs.result()
    thickness = inputs["thickness"] or (None if inputs["level"] else slab_thickness(result))
    # A section's depth is found from the pixels, so only a preview can tell it.
    if not thickness and (volume := canvas.tomogram):
        depth, _, width = volume.data.shape
        thickness = depth * record_of(volume).binning if depth < width else None
    return volume_shape(stack, result, binning=inputs["saved_binning"], thickness=thickness)


EXPORTS = {
    align: Export("aligned views", _save_aligned, _aligned_shape),
    tomogram: Export("tomogram", _save_tomogram, _tomogram_shape, ("saved_binning",)),
}
