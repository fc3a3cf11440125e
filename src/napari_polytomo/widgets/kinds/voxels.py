"""The stages that turn a stack and its measured geometry into aligned views and voxels."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ...core.data.calibration import Calibration
from ...core.data.result import Result
from ...core.reconstruct_volume import align, reconstruct_slice, reconstruct_volume
from ...io.writers.voxels import write_stack
from ...layers.contract import find_layer
from ...layers.placement import Placement
from ...layers.planes import SLICE_ROLES, slice_layers
from ...layers.scene import SCENE_ROLES, TOMOGRAM_ROLE
from ...layers.stacks import contrast_limits
from ...layers.viewer import show_layers
from ...layers.volumes import ALIGNED_ROLE, aligned_layer, tomogram_layers
from ..plans import Plan
from ..script import Name
from ..settings import choice, number
from ..stages import Export, Stage

# Voxels a side that take a few seconds. The iterative methods cost some 200 back-projections.
PREVIEW_SIDES = {"fbp": 256, "sirt": 64, "tv": 64}
SMALLEST_PREVIEW, VOXELS_A_VIEW = 64, 4  # Finer voxels from few views only add streaks and noise.
METHODS = {"back-projection": "fbp", "SIRT": "sirt", "total variation": "tv"}
METHOD_TOOLTIP = (
    "Filtered back-projection is quick. SIRT and total variation are far slower, and better with "
    "few or noisy views."
)
ENDINGS = {"MRC": ".mrc", "TIFF": ".tif", "OME-Zarr": ".zarr"}


def _scan(plan: Plan) -> tuple[Name, Name]:
    """The stack and the result that gives its geometry."""
    result = plan.result(Result, "a calibration or a fitted tilt series")
    return plan.stack(), result


def _slice(plan: Plan) -> None:
    if "result" in plan.script:
        result, has_nominal = Name("result"), plan.angles() is not None
    else:
        result = plan.result(Calibration, "a calibration")
        has_nominal = plan.script.values["result"].nominal_angles_deg is not None
    options = {"method": plan.inputs["slice_method"], **plan.options("row", "binning")}
    stack = plan.stack()
    plan.stage("slice", "measured", reconstruct_slice, stack, result, **options)
    if has_nominal:
        plan.script.call("nominal", reconstruct_slice, stack, result, nominal=True, **options)


def _show_slice(viewer: Any, plan: Plan) -> str:
    values, binning = plan.script.values, plan.script.option("measured", "binning")
    slices = (values["measured"], values.get("nominal"))
    layers = slice_layers(values["result"], plan.image, *slices, binning)
    show_layers(viewer, layers, replacing=SLICE_ROLES)
    return "The slice lies right of the stack."


def _align(plan: Plan) -> Name:
    return plan.stage("align", "aligned", align, *_scan(plan))


def _show_aligned(viewer: Any, plan: Plan) -> str:
    values, placement = plan.script.values, Placement.of(plan.image, plan.bounds)
    stack, aligned = values["stack"], values["aligned"]
    as_recorded = stack.flat is None and stack.dark is None
    limits = plan.image.contrast_limits if as_recorded else contrast_limits(aligned.data)
    show_layers(viewer, [aligned_layer(values["result"], aligned, plan.image, placement, limits)])
    return "The aligned views lie left of the stack."


def _save_aligned(plan: Plan, path: Path) -> None:
    plan.script.call("", write_stack, plan.script.call("aligned", align, *_scan(plan)), path)


def _tomogram(plan: Plan, binning: int | None) -> Name:
    scan, method = _scan(plan), plan.inputs["tomogram_method"]
    views, *frame = plan.script.values["stack"].data.shape
    side = min(PREVIEW_SIDES[method], max(SMALLEST_PREVIEW, VOXELS_A_VIEW * views))
    options = {"binning": binning or math.ceil(max(frame) / side), "method": method}
    options.update(plan.options("thickness"))
    return plan.script.call("tomogram", reconstruct_volume, *scan, **options)


def _preview(plan: Plan) -> None:
    plan.stage("tomogram", "voxels", np.asarray, _tomogram(plan, plan.inputs["preview_binning"]))


def _show_preview(viewer: Any, plan: Plan) -> str:
    result, tomogram, voxels = (plan.script.values[x] for x in ("result", "tomogram", "voxels"))
    placement, layers = Placement.of(plan.image, plan.bounds), viewer.layers
    shown = show_layers(viewer, tomogram_layers(result, tomogram, voxels, placement))
    # Under the surface and the points, which it would otherwise paint over.
    in_space = (find_layer(viewer, role, placement.owner) for role in SCENE_ROLES)
    layers.move(layers.index(shown[0]), min(layers.index(x) for x in in_space if x is not None))
    return f"A preview of {' × '.join(map(str, voxels.shape))} voxels. The slider moves along z."


def _save_tomogram(plan: Plan, path: Path) -> None:
    plan.script.call("", _tomogram(plan, plan.inputs["saved_binning"]).dot("save"), path)


SLICE = Stage(
    "slice",
    "Slice",
    "Reconstruct a slice with the measured angles, beside one with the nominal angles.",
    _slice,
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
    export=Export("aligned views", ENDINGS, _save_aligned),
)
TOMOGRAM = Stage(
    "tomogram",
    "Tomogram",
    "Optional: reconstruct a binned preview of the volume along the measured geometry.",
    _preview,
    ("image", "tomogram_method", "thickness", "preview_binning"),
    makes=TOMOGRAM_ROLE,
    reads_result=True,
    optional=True,
    show=_show_preview,
    export=Export("tomogram", ENDINGS, _save_tomogram, ("saved_binning",)),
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
        "The depth of a flat specimen, in unbinned pixels. A thinner volume is quicker.",
        *(0, 0, 99_999),
        blank="full width",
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
