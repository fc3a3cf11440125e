"""The algorithms: arrays in, frozen dataclasses out. No napari, Qt or files."""
