"""The npe2 writer: any layer of a result saves that result."""

from ..core.base.errors import PolytomoError
from ..io.export import write_result
from .contract import KEY, LayerData, Record


def write_layers(path: str, layers: list[LayerData]) -> list[str]:
    """Write the one result that `layers` show, in the format that the ending of `path` names."""
    records = (options.get("metadata", {}).get(KEY) for _, options, _ in layers)
    results = {each.result for each in records if isinstance(each, Record) and each.result}
    if len(results) != 1:
        raise PolytomoError(
            f"The selected layers show {len(results) or 'no'} Polytomo results. Select a layer of "
            "one result, such as its edges, its fitted positions or its surface."
        )
    write_result(results.pop(), path)
    return [path]
