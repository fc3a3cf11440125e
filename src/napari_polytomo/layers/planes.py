"""2D results, laid beside their input so that both can be seen: slices and planar shapes."""

from typing import Any

import numpy as np
from napari.layers import Image

from ..core.base.arrays import Array
from ..core.data.calibration import Calibration
from ..core.planar.reconstruction import PlanarReconstruction
from ..io.figures.display import voxel_limits
from .contract import LayerData, Record, tagged
from .naming import layer_name, verdict_colour
from .overlays import LINE_FRACTION, OVERLAY_ROLE
from .placement import Placement, to_world
from .points import identity_colours

SLICE_ROLES = ("slice", "stage slice", "captions")
GAP = 0.06  # Between panels, as a fraction of the input's width.
DOT_FRACTION, SMALLEST_DOT = 0.018, 2  # Of the width, and px. Dots keep to their rows if they can.


def slice_layers(
    calibration: Calibration,
    image: Image,
    placement: Placement,
    estimated: Array,
    nominal: Array | None,
    binning: int,
) -> list[LayerData]:
    """Return the slices from the measured and from the stage's angles, right of the stack."""
    low, high = image.extent.world[:, -2:]
    step, gap = binning * abs(image.scale[-1]), GAP * (high - low)[1]
    shared = {"units": placement.transform["units"][-2:]}
    limits = voxel_limits(estimated, is_scan=True)
    panels = [("slice", "measured angles", estimated), ("stage slice", "stage's angles", nominal)]
    layers, anchors, captions, left = [], [], [], high[1] + gap
    for role, caption, data in panels:
        if data is None:
            continue
        record = Record(role, placement, calibration, layer_name(calibration, role))
        corner = np.array([(low[0] + high[0] - step * (len(data) - 1)) / 2, left])
        place = {"scale": (step, step), "translate": corner, **shared}
        layers.append(tagged("image", data, record, rgb=False, contrast_limits=limits, **place))
        anchors.append(corner + np.array([-gap, step * data.shape[1] / 2]))
        captions.append(record.title if nominal is None else caption)
        left += step * data.shape[1] + gap
    text = {"string": "{caption}", "color": verdict_colour(calibration), "size": 10}
    labels = tagged(
        "points",
        np.array(anchors),
        Record("captions", placement, calibration, "slice captions"),
        features={"caption": captions},
        text=text,
        size=step,
        face_color="transparent",
        border_color="transparent",
        **shared,
    )
    return [*layers, labels]


def planar_layers(
    result: PlanarReconstruction, placement: Placement, image: Image | None
) -> list[LayerData]:
    """Return the polygon or points right of the sinogram, and where they land in each row."""
    points, ids = result.vertices[:, ::-1], np.arange(len(result.vertices))
    dots: dict[str, Any] = {"size": DOT_FRACTION * result.width, "border_width": 0.0}
    colours = identity_colours(ids) if result.reliable else [verdict_colour(result)] * len(ids)
    step = result.pixel_size or 1.0
    place: dict[str, Any] = {"scale": (step, step), "units": (result.pixel_unit or "pixel",) * 2}
    layers = []
    if image is not None:
        (low, high), step = image.extent.world, abs(image.scale[-1])
        left = high[1] + GAP * (high - low)[1] - step * points[:, 1].min()
        place = {"scale": (step, step), "translate": ((low[0] + high[0]) / 2, left)}
        place["units"] = placement.transform["units"]
        used = result.used_views
        columns = result.project()[used] + (result.width - 1) / 2 + placement.origin[1]
        rows = np.repeat(used, len(ids))
        # In the shape's square pixels, since napari would stretch the dots with tall rows.
        landed = to_world(image, np.c_[rows, columns.ravel()]) - place["translate"]
        record = Record(OVERLAY_ROLE, placement, result, layer_name(result, "positions"))
        tiled = [*colours] * len(columns)
        small = {**dots, "size": min(dots["size"], max(SMALLEST_DOT, abs(image.scale[0]) / step))}
        layers.append(tagged("points", landed / step, record, face_color=tiled, **small, **place))

    noun = "polygon" if result.shape == "polygon" else "2D sources"
    record = Record("planar shape", placement, result, layer_name(result, noun, shows_shape=True))
    if result.shape == "polygon":
        colour = verdict_colour(result)
        style = {"face_color": colour + "60", "edge_color": colour, "opacity": 1.0}
        style["edge_width"] = 2 * LINE_FRACTION * result.width
        return [*layers, tagged("shapes", [points], record, shape_type="polygon", **style, **place)]
    features = {"id": ids, "amplitude": result.amplitudes}
    style = {"features": features, "face_color": colours, **dots}
    if result.radii is not None:
        features["radius"], style["size"] = result.radii, 2 * result.radii
    return [*layers, tagged("points", points, record, **style, **place)]
