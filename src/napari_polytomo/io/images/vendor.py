"""Velox's EMD, Gatan's DM3 and DM4, and FEI's SER, through the optional RosettaSciIO."""

import json
import re
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...core import Array, PolytomoError
from ..angles import is_angle_unit, to_degrees
from ..faults import MissingReader, choose_series
from ..metadata import Draft
from ..tables import heading_key
from .pixels import blank, byte_count, require_readable_whole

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


def read(path: Path, series: str | None = None, *, pixels: bool = True) -> Draft:
    """Return one detector's images, in RosettaSciIO's row order, with pixel size and tilts."""
    if not (signals := _signals(path)):
        raise PolytomoError("it holds spectra or other data, and no images. Give the projections.")
    # A survey image may be saved along with a stack.
    stacks = [name for name, signal in signals.items() if signal["data"].ndim == 3]
    signal = signals[choose_series(list(signals), series, path.name, stacks)]
    stored = signal["data"]
    require_readable_whole(byte_count(stored.shape, stored.dtype))
    data = blank(stored.shape, stored.dtype)
    if pixels:
        data = np.array(stored, data.dtype, order="C", copy=None).reshape(data.shape)
    draft = Draft(data, files=tuple(filter(None, [_emi_of(path)])))
    rows, columns = signal["axes"][-2:]
    if unit := _unit(columns):
        across, down = (float(columns["scale"]), unit), (float(rows["scale"]), _unit(rows))
        draft.set_pixel_size(path.name, across, down)
    _add_tilts(draft, signal, path)
    return draft


def _add_tilts(draft: Draft, signal: Signal, path: Path) -> None:
    count, source, first = len(draft.data), f"the stage tilt in {path.name}", signal["axes"][0]
    if len(signal["axes"]) > 2 and is_angle_unit(unit := _unit(first)):
        tilts = first["offset"] + first["scale"] * np.arange(count)
        draft.set_angles(to_degrees(tilts, unit), f"the tilt axis of {path.name}")
    elif count > 1 and (tilts := _velox_tilts(path, count)) is not None:
        draft.set_angles(tilts, source)
    elif (tilt := _stage_tilt(signal)) is not None and count == 1:
        draft.set_angles(np.array([tilt]), source)
    elif tilt is not None:
        draft.warn(
            f"{path.name} records one stage tilt, {tilt:.5g}°, for its {count} views. If it is a "
            "tilt series, give its angles in a file."
        )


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
            arrays = [each["Data"] for each in file.get("Data/Image", {}).values()]
            require_readable_whole(sum(byte_count(each.shape, each.dtype) for each in arrays))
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
    """Return NAME.emi, where TIA keeps the stage's position for the pixels in NAME_1.ser."""
    emi = path.with_name(re.sub(r"_\d\.ser$", ".emi", path.name, flags=re.IGNORECASE))
    return emi if emi != path and emi.is_file() else None


def _stage_tilt(signal: Signal) -> float | None:
    """Return the stage's tilt in degrees, from where RosettaSciIO says each vendor keeps it."""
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
    """Return each frame's tilt, which Velox records and RosettaSciIO gives only for the first."""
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
