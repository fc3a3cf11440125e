"""The fitted views and their residuals, as lazy Image layers over the stack."""

from functools import partial
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from napari.layers import Image
from napari.utils.transforms import Affine

from ..core.base.arrays import Array
from ..core.data.particles import Particles
from ..core.data.rearrange import select_field_views, select_views
from ..core.data.reconstruction import Reconstruction
from ..core.data.stack import Stack
from ..core.render import render
from ..io.figures.display import corrected_view
from .contract import LayerData, Record, tagged
from .naming import layer_name
from .placement import Placement
from .stacks import contrast_limits, stack_from_layer

MODEL_ROLE, RESIDUAL_ROLE = MODEL_ROLES = ("model", "residual")
RESIDUAL_SIGMAS = 4.0  # Pure noise stays pale, so that structure stands out.
NOISELESS_FRACTION = 0.01  # Of the stack's range: the least that the residual's colours span.


def noise_of(result: Reconstruction | Particles) -> Array | None:
    """Return (J,) each view's noise in grey levels. In a field, a particle out of view has none."""
    parts = result.particles if isinstance(result, Particles) else (result,)
    known = [each.noise for each in parts if each.noise is not None]
    return np.max(known, axis=0) if known else None


def model_layers(
    result: Reconstruction | Particles, image: Image, placement: Placement
) -> list[LayerData]:
    """Return the fitted images and their residuals, hidden and rendered a view at a time."""
    first = result.particles[0] if isinstance(result, Particles) else result
    if first.gains is None or result.frame is None:
        return []
    stack = stack_from_layer(image, region=placement.bounds)
    low, high = image.contrast_limits
    if stack.flat is not None or stack.dark is not None:
        low, high = contrast_limits(corrected_view(stack, int(result.used_views[0])))
    noises = noise_of(result)
    noise = 0.0 if noises is None else float(np.median(noises))
    reach = max(RESIDUAL_SIGMAS * noise, NOISELESS_FRACTION * (high - low))
    styles = {
        MODEL_ROLE: (None, {"contrast_limits": (low, high), "colormap": image.colormap.name}),
        RESIDUAL_ROLE: (stack, {"contrast_limits": (-reach, reach), "colormap": "coolwarm"}),
    }
    return [
        tagged(
            "image",
            da.map_blocks(
                partial(_model_view, result, measured),
                chunks=((1,) * placement.n_views, *((length,) for length in result.frame)),
                meta=np.empty((0, 0, 0), np.float32),
                name=f"polytomo-{role}-{uuid4().hex}",
            ),
            Record(role, placement, result, layer_name(result, role)),
            rgb=False,
            visible=False,
            **style,
            **_from_origin(placement),
        )
        for role, (measured, style) in styles.items()
    ]


def _model_view(result: Any, measured: Stack | None, block_id: tuple[int, ...]) -> Array:
    view = block_id[0]
    select: Any = select_field_views if isinstance(result, Particles) else select_views
    model = render(select(result, np.array([view])))
    return (model if measured is None else corrected_view(measured, view) - model).astype(
        np.float32
    )


def _from_origin(placement: Placement) -> dict[str, Any]:
    """Return the stack's transform for an image whose first pixel is the region's."""
    transform = placement.transform
    linear = Affine(**{name: transform[name] for name in ("scale", "rotate", "shear")}, ndim=3)
    return {**transform, "translate": transform["translate"] + linear((0, *placement.origin))}
