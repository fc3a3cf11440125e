"""The algorithms: arrays in, frozen dataclasses out. No napari, Qt or files.

The types that the rest of the package exchanges with them can be imported from here.
"""

from .base.arrays import Array, Frame
from .base.errors import PolytomoError
from .base.progress import Progress
from .data.calibration import Calibration
from .data.particles import Particles
from .data.points import Tracks
from .data.reconstruction import Reconstruction
from .data.remark import Remark
from .data.result import Result
from .data.stack import Stack
from .planar.reconstruction import PlanarReconstruction
