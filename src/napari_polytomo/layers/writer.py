"""The npe2 writer: any layer of a result saves that result."""

from pathlib import Path
from typing import Any

import napari
import pandas as pd

from ..core import PolytomoError
from ..io.atomic import write_atomically
from ..io.export import write_result
from ..io.faults import require_unread
from ..io.tables import as_text_cell
from .contract import KEY, LayerData, Record
from .neighbours import write_elsewhere
from .stacks import FILES_KEY, STACK_KEY, files_in_use, files_named


def write_layers(path: str, layers: list[LayerData]) -> list[str]:
    """Write the one result that `layers` show, in the format that the ending of `path` names.

    napari also sends other layers here when their name has one of our endings, as
    "cells.tracks.csv" has. They are written as they would be without us.
    """
    metadata = [options.get("metadata", {}) for _, options, _ in layers]
    records = (each.get(KEY) for each in metadata)
    results = {each.result for each in records if isinstance(each, Record) and each.result}
    viewer = napari.current_viewer()
    shown = list(viewer.layers) if viewer else []
    if not results:  # A layer that another reader opened may be saved back to its file.
        shown = [layer for layer in shown if {STACK_KEY, FILES_KEY} & layer.metadata.keys()]
    require_unread(
        path, [*files_in_use(shown), *(x for each in metadata for x in files_named(each))]
    )
    if path.lower().endswith(".csv"):
        layers = [(data, _without_formulas(options), kind) for data, options, kind in layers]
    if not results and (written := write_elsewhere(path, layers) or _write_tracks(path, layers)):
        return written
    if len(results) != 1:
        raise PolytomoError(
            f"The selected layers show {len(results) or 'no'} Polytomo results. Select a layer of "
            "one result, such as its edges, its fitted positions or its surface."
        )
    write_result(results.pop(), path)
    return [path]


def _write_tracks(path: str, layers: list[LayerData]) -> list[str]:
    """Write a Tracks layer, for which napari has no writer of its own."""
    if [kind for _, _, kind in layers] != ["tracks"] or not path.lower().endswith(".csv"):
        return []
    data, options, _ = layers[0]
    axes = ["frame", "y", "x"] if data.shape[1] == 4 else ["t", "z", "y", "x"]
    table = pd.DataFrame(data, columns=["track_id", *axes]).astype({"track_id": int})
    features = pd.DataFrame(options.get("features")).drop(columns=table.columns, errors="ignore")
    write_atomically(Path(path), table.join(features).to_csv(index=False).encode())
    return [path]


def _without_formulas(options: dict[str, Any]) -> dict[str, Any]:
    """Return a layer's options with no feature that a spreadsheet would run."""

    def as_text(value: object) -> object:
        return as_text_cell(value) if isinstance(value, str) else value

    features = pd.DataFrame(options.get("features")).map(as_text).rename(columns=as_text)
    properties = {name: column.to_numpy() for name, column in features.items()}
    return options | {"features": features, "properties": properties}
