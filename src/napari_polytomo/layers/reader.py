"""The npe2 readers. Each declines what is not its own, so that other plugins get it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
from napari.layers import Image
from napari.utils.notifications import show_info, show_warning

from ..core.planar.reconstruction import PlanarReconstruction
from ..io.report import mirror_note
from ..io.results import is_result, load_result
from ..io.stacks import is_stack, read_stack
from ..io.tracks import is_tracks, read_tracks
from .contract import LayerData, record_of
from .overlays import trails_layer
from .placement import Placement, pixels_of
from .points import points_layer
from .stacks import JOB_KEY, stack_layer
from .viewer import lies_on, result_layers

Paths = str | list[str]
# Such a file holds projections or is damaged, and only reading it can tell the user which.
PROJECTION_ENDINGS = (".st", ".ali", ".preali", ".mrcs")


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    """The function that opens a stack, tracks or a result; None for anything else."""
    files = _as_list(path)
    if len(files) == 1 and is_result(files[0]):
        return _open_result
    if len(files) == 1 and is_tracks(files[0]):
        return _open_tracks
    if is_stack(files) or files[0].lower().endswith(PROJECTION_ENDINGS):
        return _open_stack
    return None


def _open_stack(path: Paths) -> list[LayerData]:
    first, *others = map(Path, _as_list(path))
    stack = read_stack(path)
    for warning in stack.warnings:
        show_warning(warning)
    name = first.parent.name if others else Path(first.name.removesuffix(".gz")).stem
    return [stack_layer(stack, name or "stack")]


def _open_tracks(path: Paths) -> list[LayerData]:
    file = Path(_as_list(path)[0])
    tracks = read_tracks(file)
    for warning in tracks.warnings:
        show_warning(warning)

    def fits(image: Image) -> bool:
        shape = tuple(pixels_of(image).shape)
        return (
            len(shape) == 3
            and len(tracks.positions) <= shape[0]
            and tracks.frame in (None, shape[1:])
        )

    image = _open_image(fits)
    alone = Placement(None, len(tracks.positions), tracks.frame)
    placement = alone if image is None else Placement.of(image)
    points = points_layer(placement, file.stem, tracks=tracks, by_hand=True)
    points[1]["metadata"][JOB_KEY] = "markers"
    return [trails_layer(tracks, placement), points]


def _open_result(path: Paths) -> list[LayerData]:
    """Over its stack if that is open, since 3D layers would stretch the view slider."""
    result = load_result(_as_list(path)[0])
    for doubt in result.doubts:
        show_warning(f"This result is unreliable. {doubt}")
    show_info(f"{mirror_note(result)} Plugins > Polytomo > Result shows the whole result.")
    image, viewer = _open_image(lambda image: lies_on(result, image)), napari.current_viewer()
    if image is None and viewer is not None and not isinstance(result, PlanarReconstruction):
        viewer.dims.ndisplay = 3
    return result_layers(result, image)


def _open_image(fits: Callable[[Image], bool]) -> Any:
    """The topmost stack in the viewer that a file's contents can lie on."""
    viewer = napari.current_viewer()
    layers = reversed(viewer.layers) if viewer is not None else ()
    return next((x for x in layers if isinstance(x, Image) and not record_of(x) and fits(x)), None)


def _as_list(path: Paths) -> list[str]:
    return [str(each) for each in path] if isinstance(path, list | tuple) else [str(path)]
