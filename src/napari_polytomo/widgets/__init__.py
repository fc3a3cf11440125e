"""The docks. Open them from napari's Plugins menu, or with ``add_plugin_dock_widget``."""

from .session import last_call

__all__ = ["last_call"]
