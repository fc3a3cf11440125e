"""The npe2 writer: any layer of a result saves that result."""

from pathlib import Path

import napari
import pandas as pd

from ..core.base.errors import PolytomoError
from ..io.atomic import write_atomically
from ..io.export import write_result
from ..io.faults import require_unread
from .contract import KEY, LayerData, Record
from .neighbours import write_elsewhere
from .stacks import files_in_use


def write_layers(path: str, layers: list[LayerData]) -> list[str]:
    """Write the one result that `layers` show, in the format that the ending of `path` names.

    napari also sends other layers here when their name has one of our endings, as
    "cells.tracks.csv" has. They are written as they would be without us.
    """
    records = (options.get("metadata", {}).get(KEY) for _, options, _ in layers)
    results = {each.result for each in records if isinstance(each, Record) and each.result}
    if not results and (written := write_elsewhere(path, layers) or _write_tracks(path, layers)):
        return written
    if len(results) != 1:
        raise PolytomoError(
            f"The selected layers show {len(results) or 'no'} Polytomo results. Select a layer of "
            "one result, such as its edges, its fitted positions or its surface."
        )
    viewer = napari.current_viewer()
    require_unread(path, files_in_use(viewer.layers if viewer else ()))
    write_result(results.pop(), path)
    return [path]


def _write_tracks(path: str, layers: list[LayerData]) -> list[str]:
    """napari has no writer of its own for a Tracks layer."""
    if [kind for _, _, kind in layers] != ["tracks"] or not path.lower().endswith(".csv"):
        return []
    data, options, _ = layers[0]
    axes = ["frame", "y", "x"] if data.shape[1] == 4 else ["t", "z", "y", "x"]
    table = pd.DataFrame(data, columns=["track_id", *axes]).astype({"track_id": int})
    features = pd.DataFrame(options.get("features")).drop(columns=table.columns, errors="ignore")
    write_atomically(Path(path), table.join(features).to_csv(index=False).encode())
    return [path]
