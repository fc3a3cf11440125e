"""The algorithms: arrays in, frozen dataclasses out. No napari, Qt or files."""

from .algebraic.factorisation import factorise
from .algebraic.pairing import pair_vertices
from .base.errors import Cancelled, PolytomoError
from .calibrate import calibrate
from .data.calibration import Calibration
from .data.geometry import Geometry
from .data.metrics import compare
from .data.orient import orient
from .data.particles import Particles
from .data.points import Detections, Tracks
from .data.reconstruction import Reconstruction
from .data.stack import Stack
from .find_vertices import find_vertices
from .fit_images import fit_images
from .markers.detect.detect import detect_markers
from .markers.link.link import link_markers
from .match_result import match_result
from .planar.reconstruct import reconstruct_2d
from .planar.reconstruction import PlanarReconstruction
from .planar.simulate import simulate_2d
from .polyhedra.bounds import joint_bound, projected_vertex_bound
from .reconstruct import reconstruct
from .reconstruct_particles import reconstruct_particles
from .reconstruct_volume import align, reconstruct_slice, reconstruct_volume
from .render import render
from .simulate.markers import simulate_marker_scan
from .simulate.microscope import simulate_microscope
from .simulate.scenes import simulate
from .suggest import suggest_kind
from .tomogram.tomogram import Tomogram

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
    "match_result",
    "orient",
    "pair_vertices",
    "projected_vertex_bound",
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
]
