"""Tomography at unknown angles.

The names in ``__all__`` are the public interface, with those of `napari_polytomo.layers` and
`napari_polytomo.widgets`, which need napari. Everything else may change between releases.
"""

from .core.bounds import joint_bound, projected_vertex_bound
from .core.calibrate import calibrate
from .core.calibration import Calibration
from .core.errors import Cancelled, PolytomoError
from .core.factorise.factorisation import factorise
from .core.factorise.orient import orient
from .core.find.markers import detect_markers
from .core.find.vertices import find_vertices
from .core.fit.images import fit_images
from .core.fit.render import render
from .core.geometry import Geometry
from .core.metrics import compare
from .core.pair.link import link_markers
from .core.pair.pairing import pair_vertices
from .core.planar.reconstruct import reconstruct_2d
from .core.planar.reconstruction import PlanarReconstruction
from .core.planar.simulate import simulate_2d
from .core.points import Detections, Tracks
from .core.reconstruct import reconstruct
from .core.reconstruction import Reconstruction
from .core.simulate.markers import simulate_marker_scan
from .core.simulate.scenes import simulate
from .core.slices.slice import reconstruct_slice
from .core.stack import Stack
from .io.angles import read_angles
from .io.export import write_result
from .io.results import load_result
from .io.stacks import read_stack
from .io.tracks import read_tracks

__all__ = [
    "Calibration",
    "Cancelled",
    "Detections",
    "Geometry",
    "PlanarReconstruction",
    "PolytomoError",
    "Reconstruction",
    "Stack",
    "Tracks",
    "calibrate",
    "compare",
    "detect_markers",
    "factorise",
    "find_vertices",
    "fit_images",
    "joint_bound",
    "link_markers",
    "load_result",
    "orient",
    "pair_vertices",
    "projected_vertex_bound",
    "read_angles",
    "read_stack",
    "read_tracks",
    "reconstruct",
    "reconstruct_2d",
    "reconstruct_slice",
    "render",
    "simulate",
    "simulate_2d",
    "simulate_marker_scan",
    "write_result",
]
