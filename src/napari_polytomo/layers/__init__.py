"""Core types to and from napari layers. napari's reversed axis order lives here only."""
