"""The stages that turn a stack and its measured geometry into aligned views and voxels."""

from pathlib import Path
from typing import Any

import numpy as np

from ...core.data.calibration import Calibration
from ...core.data.result import Result
from ...core.reconstruct_volume import align, reconstruct_slice, reconstruct_volume
from ...core.tomogram.volume import volume_shape
from ...io.writers.voxels import write_stack
from ...layers.contract import record_of
from ...layers.placement import Placement
from ...layers.planes import SLICE_ROLES, slice_layers
from ...layers.preview import preview_binning, slab_thickness
from ...layers.scene import TOMOGRAM_ROLE
from ...layers.stacks import contrast_limits
from ...layers.viewer import show_layers
from ...layers.volumes import ALIGNED_ROLE, aligned_layer, tomogram_layers
from ..canvas import Canvas
from ..inputs import Inputs
from ..plans import Plan
from ..script import Name
from ..settings import choice, number
from ..stages import Export, Stage

METHODS = {"back-projection": "fbp", "SIRT": "sirt", "total variation": "tv"}
METHOD_TOOLTIP = (
    "Filtered back-projection is quick. SIRT and total variation are far slower, and better with "
    "few or noisy views."
)
STAGE_OFFER = "To build it from the stage's angles instead, use the button in the Result dock."
ENDINGS = {"MRC": ".mrc", "TIFF": ".tif", "OME-Zarr": ".zarr"}


def _scan(plan: Plan) -> tuple[Name, Name]:
    """Return the stack and the result that gives its geometry."""
    result = plan.result(Result, "a calibration or a fitted tilt series")
    return plan.stack(), result


def plan_slice(plan: Plan, stage: str, method: str | None = None) -> Name:
    """Add the call that gives a slice across the axis, as the output of `stage`."""
    options = plan.options("row", "binning", "remove_rings")
    return plan.stage(stage, "measured", reconstruct_slice, *_scan(plan), method=method, **options)


def _slices(plan: Plan) -> None:
    plan.result(Calibration, "a calibration")
    known = plan.script.values.get("result")
    stage_deg = plan.angles() if known is None else known.nominal_angles_deg
    plan_slice(plan, "slice", plan.inputs["slice_method"])
    if stage_deg is not None and (known is not None or plan.inputs["angle_use"] is None):
        options = plan.script.options("measured")
        plan.script.call("nominal", reconstruct_slice, *_scan(plan), nominal=True, **options)


def _show_slice(canvas: Canvas, plan: Plan) -> str:
    values, binning = plan.script.values, plan.script.options("measured")["binning"]
    slices = (values["measured"], values.get("nominal"))
    placement = Placement.of(plan.image, plan.bounds)
    layers = slice_layers(values["result"], plan.image, placement, *slices, binning)
    show_layers(plan.inputs.viewer, layers, replacing=SLICE_ROLES)
    return "The slice lies right of the stack."


def _align(plan: Plan) -> Name:
    return plan.stage("align", "aligned", align, *_scan(plan))


def _show_aligned(canvas: Canvas, plan: Plan) -> str:
    values, placement = plan.script.values, Placement.of(plan.image, plan.bounds)
    stack, aligned = values["stack"], values["aligned"]
    as_recorded = stack.flat is None and stack.dark is None
    limits = plan.image.contrast_limits if as_recorded else contrast_limits(aligned.data)
    layer = aligned_layer(values["result"], aligned, plan.image, placement, limits)
    show_layers(plan.inputs.viewer, [layer])
    return "The aligned views lie left of the stack."


def _save_aligned(plan: Plan, path: Path) -> None:
    plan.script.call("", write_stack, plan.script.call("aligned", align, *_scan(plan)), path)


def _tomogram(plan: Plan, binning: int | None) -> Name:
    """Add the call that plans a volume, at this binning or else at one that suits a preview."""
    inputs, call, (stack, result) = plan.inputs, plan.script.call, _scan(plan)
    size = {"method": inputs["tomogram_method"], "thickness": inputs["thickness"]}
    if not size["thickness"] and not inputs["level"]:
        size["thickness"] = call("thickness", slab_thickness, result)
    size["binning"] = binning or call("binning", preview_binning, stack, result, **size)
    options = plan.options("remove_rings", "level")
    return call("tomogram", reconstruct_volume, stack, result, **size, **options)


def _preview(plan: Plan) -> None:
    tomogram = _tomogram(plan, plan.inputs["preview_binning"])
    plan.script.call("remarks", list, tomogram.dot("warnings"))  # Judging it takes time too.
    plan.stage("tomogram", "voxels", np.asarray, tomogram)


def _show_preview(canvas: Canvas, plan: Plan) -> str:
    result, tomogram, voxels = (plan.script.values[x] for x in ("result", "tomogram", "voxels"))
    placement = Placement.of(plan.image, plan.bounds)
    canvas.show_tomogram(tomogram_layers(result, tomogram, voxels, placement))
    binned = f", binned by {tomogram.binning}" * (tomogram.binning > 1)
    shape = " × ".join(map(str, voxels.shape))
    advice = STAGE_OFFER if plan.inputs.could_hold_angles() else "Click a slice to move the others."
    return f"A preview of {shape} voxels{binned}. {advice}"


def _save_tomogram(plan: Plan, path: Path) -> None:
    plan.script.call("", _tomogram(plan, plan.inputs["saved_binning"]).dot("save"), path)


def _tomogram_shape(stack: Any, result: Any, canvas: Canvas, inputs: Inputs) -> tuple[int, ...]:
    # A section's depth is found from the pixels, so only a preview can tell it.
    volume: Any = canvas.find(TOMOGRAM_ROLE)
    thickness = inputs["thickness"] or (None if inputs["level"] else slab_thickness(result))
    if not thickness and canvas.has_tomogram and (record := record_of(volume)):
        depth, _, width = volume.data.shape
        thickness = depth * record.binning if depth < width else None
    return volume_shape(stack, result, binning=inputs["saved_binning"], thickness=thickness)


def _aligned_shape(stack: Any, result: Any, *_: Any) -> tuple[int, ...]:
    return tuple(align(stack, result).data.shape)


SLICE = Stage(
    "slice",
    "Slice",
    "Reconstruct a slice with the measured angles, beside one with the stage's angles.",
    _slices,
    ("image", "slice_method", "row", "binning"),
    makes="slice",
    reads_result=True,
    show=_show_slice,
)
ALIGN = Stage(
    "align",
    "Align views",
    "Optional: show the views with the axis upright and centred. They are resampled as you step.",
    _align,
    ("image",),
    makes=ALIGNED_ROLE,
    reads_result=True,
    optional=True,
    show=_show_aligned,
    export=Export("aligned views", ENDINGS, _save_aligned, _aligned_shape),
)
TOMOGRAM = Stage(
    "tomogram",
    "Tomogram",
    "Optional: reconstruct a binned preview of the volume along the measured geometry.",
    _preview,
    ("image", "tomogram_method", "thickness", "level", "remove_rings", "preview_binning"),
    makes=TOMOGRAM_ROLE,
    reads_result=True,
    optional=True,
    show=_show_preview,
    export=Export("tomogram", ENDINGS, _save_tomogram, _tomogram_shape, ("saved_binning",)),
)
VOXEL_SETTINGS = {
    "slice_method": choice("Method", METHOD_TOOLTIP, METHODS),
    "row": number(
        "Row (px)",
        "The image row, in pixels, at which the slice cuts the rotation axis.",
        *(-1, -1, 99_999),
        blank="central",
        advanced=True,
    ),
    "binning": number(
        "Binning",
        "The side of a slice pixel, in pixels at the axis. Larger is quicker.",
        *(1, 1, 64),
        advanced=True,
    ),
    "tomogram_method": choice("Method", METHOD_TOOLTIP, METHODS),
    "thickness": number(
        "Thickness (px)",
        "The depth of a flat specimen, in unbinned pixels. A thinner volume is quicker. "
        "Without it, a section's depth is estimated.",
        *(0, 0, 99_999),
        blank="auto",
    ),
    "level": choice(
        "Section",
        "Whether a flat specimen is turned to lie in the xy slices.",
        {"as it lies": None, "levelled": True},
    ),
    "remove_rings": choice(
        "Rings",
        "Whether the detector's fixed pattern, which makes rings, is taken out of the views.",
        {"keep": None, "remove": True},
    ),
    "preview_binning": number(
        "Preview binning",
        "The side of a voxel in the preview, in pixels. The preview is held in memory.",
        *(0, 0, 64),
        blank="auto",
    ),
    "saved_binning": number(
        "Saved binning",
        "The side of a voxel in the file, in pixels. It is written slab by slab, at any size.",
        *(1, 1, 64),
    ),
}
