"""Handing files and layers that are not ours to napari's own readers and writers, or a plugin's."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from npe2 import PluginManager

from .contract import LayerData

PLUGIN, BUILT_IN = "napari-polytomo", "napari"


def other_readers(files: Sequence[str]) -> list[Any]:
    """Return the readers that napari would choose from without us, its own first."""
    readers = _manager().iter_compatible_readers(files[0])
    others = [reader for reader in readers if reader.plugin_name != PLUGIN]
    return sorted(others, key=lambda reader: (reader.plugin_name != BUILT_IN, reader.command))


def read_elsewhere(path: str | list[str]) -> list[LayerData]:
    """Return the layers from the first other reader that gives any; none if all of them fail."""
    is_list = isinstance(path, list | tuple)
    files = [str(each) for each in path] if is_list else [str(path)]
    for reader in other_readers(files):
        with suppress(Exception):  # Another reader's failure can be of any kind.
            read = reader.exec(kwargs={"path": files, "stack": is_list})
            if read and (layers := read(files, stack=is_list)):
                return list(layers)
    return []


def write_elsewhere(path: str, layers: list[LayerData]) -> list[str]:
    """Return the files that the best other writer for this ending wrote, if there is one."""
    fitting = [
        (len(ending), writer)
        for writer in _manager().iter_compatible_writers([kind for _, _, kind in layers])
        for ending in writer.filename_extensions
        if writer.plugin_name != PLUGIN and path.lower().endswith(ending.lower())
    ]
    if not fitting:
        return []
    writer = max(fitting, key=lambda each: each[0])[1]
    takes_one = sum(each.max() for each in writer.layer_type_constraints()) <= 1
    written = writer.exec(args=(path, *layers[0][:2]) if takes_one else (path, layers))
    return [written] if isinstance(written, str) else list(written or ())


def _manager() -> PluginManager:
    manager = PluginManager.instance()
    if BUILT_IN not in manager:  # No viewer has been opened yet.
        manager.discover()
    return manager
