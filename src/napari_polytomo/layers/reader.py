"""The npe2 reader.

napari offers us every file with one of our endings before anyone has looked inside it, so a file
that is not ours is handed on to the reader that would have opened it.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import napari
from napari.layers import Image
from napari.utils.notifications import show_info, show_warning

from ..core import Calibration, PlanarReconstruction, PolytomoError, Stack
from ..io.faults import SeveralSeries
from ..io.images import ending_of
from ..io.names import some_of
from ..io.report import mirror_note
from ..io.results import is_result, load_result
from ..io.stacks import is_stack, read_images, read_stack, stack_name
from ..io.tracks import MODEL_ENDINGS, TRACK_ENDINGS, is_tracks, read_tracks
from .contract import LayerData, record_of
from .neighbours import other_readers, read_elsewhere
from .placement import Placement, owner_id, pixels_of
from .points import points_layer, trails_layer
from .stacks import FILES_KEY, JOB_KEY, STACK_KEY, stack_layer
from .viewer import lies_on, result_layers

Paths = str | list[str]
Reader = Callable[[Paths], list[LayerData]]
WORKFLOW_HINT = "To reconstruct or calibrate this, open Plugins > Polytomo > Workflow."
MAX_SERIES = 8  # More than any microscope has detectors; such a folder holds many experiments.


def get_reader(path: Paths) -> Reader | None:
    """Return the function that opens the file; None if neither we nor any other reader could."""
    files = _as_list(path)
    first = Path(files[0])
    if len(files) == 1 and is_result(first):
        return _open_result
    if len(files) == 1 and is_tracks(first):
        return _open_table
    if is_stack(files):
        return _open_stack
    if first.suffix.lower() in TRACK_ENDINGS:
        return partial(_open_elsewhere, _open_tracks) if other_readers(files) else None
    if ending_of(first) or first.is_dir() or first.suffix.lower() == ".xtekct":
        return partial(_open_elsewhere, _open_images)
    return None


def stack_on_show(fits: Callable[[Image], bool] = lambda _image: True) -> Any:
    """Return the topmost stack that a file's contents fit; one on show before a hidden one."""
    viewer = napari.current_viewer()
    layers = list(reversed(viewer.layers)) if viewer else []
    stacks = [x for x in layers if isinstance(x, Image) and not record_of(x) and fits(x)]
    # While its result is shown in 3D, the chosen stack is hidden and its own layers are not.
    owners = {record_of(layer).owner for layer in layers if layer.visible}
    return max(stacks, key=lambda x: (x.visible, owner_id(x) in owners), default=None)


def point_to_workflow() -> None:
    """Say where to go next, unless that dock is open."""
    viewer = napari.current_viewer()
    docks = map(str.lower, viewer.window.dock_widgets if viewer else ())
    if not any(name.startswith("workflow") and "polytomo" in name for name in docks):
        show_info(WORKFLOW_HINT)


def notify(text: str, show: Callable[[str], None] = show_warning) -> None:
    """Show a notification as plain text, although it may quote a file's name."""
    # The label guesses whether it holds HTML. After a word joiner, "<" opens no tag.
    show(text.replace("<", "<\N{WORD JOINER}"))


def _open_elsewhere(last_resort: Reader, path: Paths) -> list[LayerData]:
    """Open it as napari would without us. If that fails, our reader opens it or says why not."""
    return read_elsewhere(path) or last_resort(path)


def _open_stack(path: Paths) -> list[LayerData]:
    stacks = _read_each_series(read_stack, path)
    if not any(stack.z_spacing for stack in stacks.values()):
        point_to_workflow()
    return [stack_layer(stack, name) for name, stack in stacks.items()]


def _open_images(path: Paths) -> list[LayerData]:
    """Open whatever images we can read, although they may be single ones."""
    layers = []
    for name, stack in _read_each_series(read_images, path).items():
        data, options, kind = stack_layer(stack, name)
        if len(data) == 1:
            data = data[0]
            per_axis = {"axis_labels", "scale", "units"} & options.keys()
            options = {"name": name, "rgb": False, **{key: options[key][1:] for key in per_axis}}
        layers.append((data, options, kind))
    return layers


def _read_each_series(read: Callable[..., Stack], path: Paths) -> dict[str, Stack]:
    """Return a stack for each series by layer name, so that the user chooses by eye."""
    first, *others = map(Path, _as_list(path))
    name = (first.parent.name if others else stack_name(first)) or "stack"
    try:
        stacks = {name: read(path)}
    except SeveralSeries as several:
        if len(several.names) > MAX_SERIES:
            raise PolytomoError(
                f"{name} holds {len(several.names)} series, such as {some_of(several.names)}. "
                "Open the files or the folder of one."
            ) from several
        stacks = {f"{name}: {each}": read(path, series=each) for each in several.names}
        notify(f"{name} holds several series: {some_of(several.names, 8)}. Each is now a layer.")
    for warning in dict.fromkeys(text for stack in stacks.values() for text in stack.warnings):
        notify(warning)
    return stacks


def _open_table(path: Paths) -> list[LayerData]:
    """Any 3D points with labels look like tracks until all of them have been read."""
    try:
        return _open_tracks(path)
    except PolytomoError as error:
        if not (layers := read_elsewhere(path)):
            raise
        notify(f"Opened as plain points, not as tracks. {error}")
        return layers


def _open_tracks(path: Paths) -> list[LayerData]:
    file = Path(_as_list(path)[0])
    tracks, is_model = read_tracks(file), file.suffix.lower() in MODEL_ENDINGS

    def fits(image: Image) -> bool:
        count, *frame = pixels_of(image).shape
        has_room = len(frame) == 2 and len(tracks.positions) <= count
        return has_room and tracks.frame in (None, tuple(frame))

    image = stack_on_show(fits)
    if image is not None and isinstance(known := image.metadata.get(STACK_KEY), Stack):
        tracks = read_tracks(file, rows_inverted=known.rows_inverted) if is_model else tracks
    for warning in tracks.warnings:
        notify(warning)
    point_to_workflow()
    alone = Placement(None, len(tracks.positions), tracks.frame)
    placement = alone if image is None else Placement.of(image)
    points = points_layer(placement, file.stem, tracks, by_hand=True)
    points[1]["metadata"] |= {JOB_KEY: "markers", FILES_KEY: tracks.files}
    return [trails_layer(tracks, placement), points]


def _open_result(path: Paths) -> list[LayerData]:
    """Open a result over its stack if that is open, since 3D layers would stretch the slider."""
    result = load_result(_as_list(path)[0])
    for doubt in result.doubts:
        notify(f"This result is unreliable. {doubt}")
    show_info(f"{mirror_note(result)} Plugins > Polytomo > Result shows the whole result.")
    image, viewer = stack_on_show(lambda image: lies_on(result, image)), napari.current_viewer()
    if image is None and viewer is not None and not isinstance(result, PlanarReconstruction):
        viewer.dims.ndisplay = 3
    layers = result_layers(result, image)
    if image is not None and isinstance(result, Calibration) and len(result.markers):
        placement = Placement.of(image)
        markers = points_layer(placement, "markers", result.tracks, result)  # For the user to edit.
        layers += [trails_layer(result.tracks, placement), markers]
    return layers


def _as_list(path: Paths) -> list[str]:
    return [str(each) for each in path] if isinstance(path, list | tuple) else [str(path)]
