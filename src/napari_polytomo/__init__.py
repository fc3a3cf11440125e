"""Tomography at unknown angles.

The names in ``__all__`` are the public interface, with those of `napari_polytomo.layers` and
`napari_polytomo.widgets`, which need napari. Everything else may change between releases.
"""

from .core import (
    Calibration,
    Cancelled,
    Detections,
    Geometry,
    Particles,
    PlanarReconstruction,
    PolytomoError,
    Reconstruction,
    Stack,
    Tomogram,
    Tracks,
    align,
    calibrate,
    compare,
    detect_markers,
    factorise,
    find_vertices,
    fit_images,
    joint_bound,
    link_markers,
    match_result,
    orient,
    pair_vertices,
    projected_vertex_bound,
    reconstruct,
    reconstruct_2d,
    reconstruct_particles,
    reconstruct_slice,
    reconstruct_volume,
    render,
    simulate,
    simulate_2d,
    simulate_marker_scan,
    simulate_microscope,
    suggest_kind,
)
from .io.angles import read_angles
from .io.export import write_result
from .io.results import load_result
from .io.stacks import read_stack
from .io.tracks import read_tracks
from .io.writers.voxels import write_stack

__version__ = "0.1.0"
__all__ = [
    "Calibration",
    "Cancelled",
    "Detections",
    "Geometry",
    "Particles",
    "PlanarReconstruction",
    "PolytomoError",
    "Reconstruction",
    "Stack",
    "Tomogram",
    "Tracks",
    "align",
    "calibrate",
    "compare",
    "detect_markers",
    "factorise",
    "find_vertices",
    "fit_images",
    "joint_bound",
    "link_markers",
    "load_result",
    "match_result",
    "orient",
    "pair_vertices",
    "projected_vertex_bound",
    "read_angles",
    "read_stack",
    "read_tracks",
    "reconstruct",
    "reconstruct_2d",
    "reconstruct_particles",
    "reconstruct_slice",
    "reconstruct_volume",
    "render",
    "simulate",
    "simulate_2d",
    "simulate_marker_scan",
    "simulate_microscope",
    "suggest_kind",
    "write_result",
    "write_stack",
]
