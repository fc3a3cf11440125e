"""Tomography at unknown angles.

The names in ``__all__`` are the public interface, with those of `napari_polytomo.layers` and
`napari_polytomo.widgets`, which need napari. Everything else may change between releases.
"""

from .core.algebraic.factorisation import factorise
from .core.algebraic.pairing import pair_vertices
from .core.base.errors import Cancelled, PolytomoError
from .core.calibrate import calibrate
from .core.data.calibration import Calibration
from .core.data.geometry import Geometry
from .core.data.metrics import compare
from .core.data.orient import orient
from .core.data.particles import Particles
from .core.data.points import Detections, Tracks
from .core.data.reconstruction import Reconstruction
from .core.data.stack import Stack
from .core.find_vertices import find_vertices
from .core.fit_images import fit_images
from .core.markers.detect.detect import detect_markers
from .core.markers.link.link import link_markers
from .core.match_result import match_result
from .core.planar.reconstruct import reconstruct_2d
from .core.planar.reconstruction import PlanarReconstruction
from .core.planar.simulate import simulate_2d
from .core.polyhedra.bounds import joint_bound, projected_vertex_bound
from .core.reconstruct import reconstruct
from .core.reconstruct_particles import reconstruct_particles
from .core.reconstruct_volume import align, reconstruct_slice, reconstruct_volume
from .core.render import render
from .core.simulate.markers import simulate_marker_scan
from .core.simulate.microscope import simulate_microscope
from .core.simulate.scenes import simulate
from .core.suggest import suggest_kind
from .core.tomogram.tomogram import Tomogram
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
