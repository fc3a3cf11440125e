"""Velox's EMD, Gatan's DM3 and DM4, and FEI's SER, through the optional RosettaSciIO."""

import json
import re
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...core.base.arrays import Array
from ...core.base.errors import PolytomoError
from ...core.data.stack import Stack
from ..angles import is_angle_unit, to_degrees
from ..faults import MissingReader, choose_series
from ..metadata import converted, with_angles, with_files, with_pixel_size, with_warning
from ..tables import heading_key
from .pixels import blank, pixel_type, require_readable_whole, stack_shape

KIND = "a microscope's image file"
READERS = {".emd": "emd", ".dm3": "digitalmicrograph", ".dm4": "digitalmicrograph", ".ser": "tia"}
Signal = dict[str, Any]
"""RosettaSciIO's description of one array in a file."""


def holds_views(path: Path) -> bool:
    """Return whether the file has a stack of images."""
    if path.suffix.lower() == ".emd":  # The frames behind a spectrum image are no views.
        with h5py.File(path) as file:
            counts = [image["Data"].shape[2] for image in file.get("Data/Image", {}).values()]
            return max(counts, default=0) > 1 and "Data/SpectrumImage" not in file
    return any(signal["data"].ndim == 3 for signal in _signals(path).values())


def describe(path: Path, series: str | None = None) -> Stack:
    """Return the pixel size and stage tilt, with blank pixels."""
    return _describe(path, _choose(path, series))


def read_pixels(path: Path, series: str | None = None) -> Array:
    """Return all the (J, H, W) pixels, in the row order that RosettaSciIO gives."""
    return _pixels(_choose(path, series))


def read(path: Path, series: str | None = None) -> Stack:
    """Return one detector's images, with their pixel size and tilts."""
    signal = _choose(path, series)
    return replace(_describe(path, signal), data=_pixels(signal))


def _pixels(signal: Signal) -> Array:
    data = signal["data"]
    return np.array(data, pixel_type(data.dtype), order="C", copy=None).reshape(
        stack_shape(data.shape)
    )


def _describe(path: Path, signal: Signal) -> Stack:
    stack = Stack(blank(signal["data"].shape, signal["data"].dtype))
    stack = with_files(stack, *filter(None, [_emi_of(path)]))
    *others, rows, columns = signal["axes"]
    if unit := _unit(columns):
        height = converted(float(rows["scale"]), _unit(rows), unit)
        stack = with_pixel_size(stack, float(columns["scale"]), height, unit, path.name)

    count, source = stack.data.shape[0], f"the stage tilt in {path.name}"
    if others and is_angle_unit(unit := _unit(others[0])):
        tilts = others[0]["offset"] + others[0]["scale"] * np.arange(count)
        return with_angles(stack, to_degrees(tilts, unit), f"the tilt axis of {path.name}")
    if count > 1 and (tilts := _velox_tilts(path, count)) is not None:
        return with_angles(stack, tilts, source)
    if (tilt := _stage_tilt(signal)) is None:
        return stack
    if count > 1:
        return with_warning(
            stack,
            f"{path.name} records one stage tilt, {tilt:.5g}°, for its {count} views. If it is a "
            "tilt series, give its angles in a file.",
        )
    return with_angles(stack, np.array([tilt]), source)


def _choose(path: Path, series: str | None) -> Signal:
    signals = _signals(path)
    if not signals:
        raise PolytomoError("it holds spectra or other data, and no images. Give the projections.")
    if series is None:  # A survey image may be saved along with a stack.
        signals = {name: s for name, s in signals.items() if s["data"].ndim == 3} or signals
    signal = signals[choose_series(list(signals), series, path.name)]
    require_readable_whole(signal["data"])
    return signal


def _signals(path: Path) -> dict[str, Signal]:
    """Return the file's images and stacks of images, by the name of their detector."""
    ending = path.suffix.lower()
    try:
        read_file = import_module(f"rsciio.{READERS[ending]}").file_reader
    except ImportError as error:
        raise MissingReader(
            f"{ending} files are read by RosettaSciIO, which is optional because its licence is "
            'the GPL. Install it with: pip install "napari-polytomo[vendor]", or pip install '
            "rosettasciio."
        ) from error
    found: list[Signal] = []
    if ending == ".emd":  # Read lazily, it would stay open; so its sizes are checked first.
        with h5py.File(path) as file:
            require_readable_whole(*(each["Data"] for each in file.get("Data/Image", {}).values()))
        found = read_file(str(path), select_type="images")
    elif emi := _emi_of(path):
        with suppress(Exception):  # A damaged .emi costs only the tilt.
            found = read_file(str(emi), lazy=True)
        found = [s for s in found if s["metadata"]["General"]["original_filename"] == path.name]
    found = found or read_file(str(path), lazy=ending != ".emd")
    signals: dict[str, Signal] = {}
    for signal in filter(_is_images, found):
        name = str(signal["metadata"].get("General", {}).get("title") or "image")
        signals[f"{name} ({len(signals) + 1})" if name in signals else name] = signal
    return signals


def _is_images(signal: Signal) -> bool:
    is_spectrum = any(_unit(axis).endswith("eV") for axis in signal["axes"])
    return signal["data"].ndim in (2, 3) and signal["data"].dtype.kind in "buif" and not is_spectrum


def _unit(axis: dict[str, Any]) -> str:
    unit = axis.get("units")
    return unit if isinstance(unit, str) and unit not in ("px", "pixel") else ""


def _emi_of(path: Path) -> Path | None:
    """TIA keeps the pixels in NAME_1.ser and the stage's position in NAME.emi."""
    emi = path.with_name(re.sub(r"_\d\.ser$", ".emi", path.name, flags=re.IGNORECASE))
    return emi if emi != path and emi.is_file() else None


def _stage_tilt(signal: Signal) -> float | None:
    """RosettaSciIO says where each vendor keeps it, and how to turn it into degrees."""
    for place, (meaning, convert) in signal.get("mapping", {}).items():
        if meaning.endswith("Stage.tilt_alpha"):
            value = signal["original_metadata"]
            for key in place.split("."):
                entries = value.items() if isinstance(value, dict) else ()
                value = next(
                    (v for k, v in entries if heading_key(str(k)) == heading_key(key)), None
                )
            if value is not None:
                return float(convert(value) if convert else value)
    return None


def _velox_tilts(path: Path, count: int) -> Array | None:
    """Velox records the stage for each frame, and RosettaSciIO reports only the first."""
    if path.suffix.lower() != ".emd":
        return None
    with h5py.File(path) as file:
        for image in file.get("Data/Image", {}).values():
            if image["Metadata"].shape[1:] == (count,):
                texts = (column.tobytes().partition(b"\0")[0] for column in image["Metadata"][()].T)
                stages = [json.loads(text or "{}").get("Stage", {}) for text in texts]
                if all("AlphaTilt" in stage for stage in stages):
                    return np.degrees([float(stage["AlphaTilt"]) for stage in stages])
    return None
