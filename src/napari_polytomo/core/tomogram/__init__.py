"""Aligned views and voxels from a calibrated scan or a particle's tilt series."""
