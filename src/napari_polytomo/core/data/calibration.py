"""The geometry of a scan about one axis, as measured from markers or from the images."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from scipy.spatial.transform import Rotation

from ..base.arrays import Array, Frame
from ..base.errors import PolytomoError
from .geometry import Geometry, frame_centre
from .points import Tracks
from .remark import Remark, without_code
from .result import Result

BEAMS = ("parallel", "cone")
POLARITIES = ("dark", "bright")
MAX_AXIS_GAP_DEG = 10.0  # A microscope knows its axis to a few degrees at any magnification.
UNKNOWN_ANGLE_ERROR_DEG = 180.0  # No angle is further off, and unlike infinity it can be plotted.
FIXED_ANGLES = Remark("fixed-angles", "The angles are the stage's, and were not measured.")
NO_STAGE_ANGLES = Remark(
    "no-stage-angles",
    "Without nominal angles the zero and the sense of rotation are undetermined; the angles are "
    "counted upwards from 0.",
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration(Result):
    """J views about the 3D y axis and the K markers that fix them. Lengths are in pixels.

    K is 0 if the geometry came from the images or from the stage; the residuals are then 0.

    Attributes
    ----------
    beam : "parallel" or "cone"
    angles_deg : (J,) array
        With nominal angles, in their sense and with their zero; otherwise from 0 upwards.
    angle_errors_deg : (J,) array
        Standard errors, once the common offset is removed; 180 for an excluded view.
    geometry : Geometry
        Projects `markers`, or any point, into the views.
    markers : (K, 3) array
    marker_errors : (K, 3) array
        Standard error of each coordinate, once the free overall motions are removed.
    tracks : Tracks
        The measured positions. Its `frame` is the one that `geometry` refers to.
    used : (J, K) boolean array
        The positions that took part; False where unseen or rejected as an outlier.
    nominal_angles_deg : (J,) array or None
    excluded_views
        Views left out, or with too few markers. They take their nominal angle, and otherwise their
        neighbours' trend.
    excluded_markers
        Markers left out by the caller. They are placed in 3D afterwards.
    handedness_known
        Whether the mirror image is ruled out, as it is by a cone beam, or by the stage's angles
        and a recorded axis.
    voxel_size, voxel_unit
        The length of one 3D pixel, from known distances or from the scanner, and its unit if that
        is known too. `pixel_size` is the detector's, which a cone beam magnifies.
    diameter : float or None
        Of the markers, if they were found in images.
    polarity : "dark", "bright" or None
        How the markers, or without them the specimen, appear in the images.
    nudge
        The shift and the turn that `nudged` has given the axis.
    """

    beam: str
    angles_deg: Annotated[Array, "J"]
    angle_errors_deg: Annotated[Array, "J"]
    geometry: Geometry
    markers: Annotated[Array, "K3"]
    marker_errors: Annotated[Array, "K3"]
    tracks: Tracks
    used: Annotated[Array, "JK", bool]
    nominal_angles_deg: Annotated[Array, "J"] | None = None
    excluded_views: tuple[int, ...] = ()
    excluded_markers: tuple[int, ...] = ()
    handedness_known: bool = False
    voxel_size: float | None = None
    voxel_unit: str | None = None
    diameter: float | None = None
    polarity: str | None = None
    nudge: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "files", tuple(dict.fromkeys(self.files + self.tracks.files)))

    @property
    def frame(self) -> Frame | None:
        """(H, W), or None if the tracks came without one and count from pixel (0, 0)."""
        return self.tracks.frame

    @property
    def n_views(self) -> int:
        """J, with the excluded views."""
        return len(self.angles_deg)

    @property
    def residuals(self) -> Array:
        """(J, K, 2) measured minus projected positions, px; NaN where a marker is unseen."""
        return self.tracks.positions - self.geometry.project(self.markers)

    @property
    def mean_residual(self) -> float:
        """The mean distance between measured and projected positions that were used, px."""
        return float(self._mean_distance(axis=None))

    @property
    def view_residuals(self) -> Array:
        """(J,) the same for each view; 0 for one that was excluded."""
        return self._mean_distance(axis=1)

    @property
    def marker_residuals(self) -> Array:
        """(K,) the same for each marker."""
        return self._mean_distance(axis=0)

    @property
    def detector_angles_deg(self) -> Array:
        """(J, 2) roll and tilt of the detector.

        The axis points along (−sin(roll), cos(roll)) in the image, and leans out of the
        detector's plane, away from the source, by tilt.
        """
        x, y, z = self.geometry.rotations[:, :, 1].T
        return np.degrees(np.c_[np.arctan2(-x, y), np.arcsin(np.clip(z, -1, 1))])

    @property
    def source_distance(self) -> float | None:
        """From the source to the axis, px; None for a parallel beam."""
        if self.geometry.sources is None:
            return None
        return float(np.median(np.hypot(*self.geometry.vectors()[:, 0, ::2].T)))

    @property
    def nominal_geometry(self) -> Geometry:
        """`geometry` with the nominal angles in place of the measured ones."""
        if self.nominal_angles_deg is None:
            raise PolytomoError("There are no nominal angles. Give them to calibrate().")
        return self.geometry.turned(self.nominal_angles_deg - self.angles_deg)

    def in_frame(self, frame: Frame) -> "Calibration":
        """Return the same calibration, measured from the centre of an image of shape (H, W)."""
        shifts = self.geometry.shifts + frame_centre(self.frame) - frame_centre(frame)
        return replace(
            self, geometry=replace(self.geometry, shifts=shifts), tracks=self.tracks.in_frame(frame)
        )

    def nudged(self, shift: float = 0.0, turn_deg: float = 0.0) -> "Calibration":
        """Return it with the axis `shift` px to one side of the measured one, and turned.

        The amounts replace those of an earlier call, so ``nudged()`` undoes it.
        """
        if not np.isfinite([shift, turn_deg]).all():
            raise PolytomoError(f"Expected two finite numbers; got {shift} and {turn_deg}.")
        if (shift, turn_deg) == self.nudge:
            return self
        before = self.geometry
        turn = Rotation.from_euler("z", turn_deg - self.nudge[1], degrees=True).as_matrix()
        rolls = np.radians(self.detector_angles_deg[:, 0] - self.nudge[1])
        shifts = before.shifts + (shift - self.nudge[0]) * np.c_[np.cos(rolls), np.sin(rolls)]
        text = f"The axis was moved by hand, by {shift:g} px and {turn_deg:g}°, and not checked."
        by_hand = [Remark("axis-nudged", text)] * bool(shift or turn_deg)
        return replace(
            self,
            geometry=replace(before, rotations=turn @ before.rotations, shifts=shifts),
            nudge=(float(shift), float(turn_deg)),
            notes=(*without_code(self.notes, "axis-nudged"), *by_hand),
        )

    def _mean_distance(self, axis: int | None) -> Array:
        distances = np.where(self.used, np.linalg.norm(self.residuals, axis=-1), 0)
        return distances.sum(axis=axis) / np.maximum(self.used.sum(axis=axis), 1)


def scanned_arc(angles: Array) -> float:
    """Return a turn less the widest gap between (J,) angles; all in radians."""
    around = np.sort(angles % (2 * np.pi))
    return float(2 * np.pi - np.diff(around, append=around[0] + 2 * np.pi).max())


def filled_in(angles: Array, known: Array) -> Array:
    """Return (J,) angles from those of the `known` views, whose trend goes on past both ends."""
    index, views = np.arange(len(known)), np.flatnonzero(known)
    step = np.median(np.diff(angles) / np.diff(views))
    return np.interp(index, views, angles - step * views) + step * index


def with_recorded_axis(calibration: Calibration, axis_deg: float | None) -> Calibration:
    """Say what the recorded axis settles: the handedness, unless the images contradict it."""
    found = calibration.detector_angles_deg[calibration.used_views, 0]
    mean = np.exp(1j * np.radians(found)).sum()
    has_sense = calibration.nominal_angles_deg is not None
    if axis_deg is not None:
        gap = abs(np.angle(mean * np.exp(-1j * np.radians(axis_deg)), deg=True))
        if (gap if has_sense else min(gap, 180 - gap)) > MAX_AXIS_GAP_DEG:
            remark = Remark(
                "axis-disagrees",
                f"The tilt-axis angle is recorded as {axis_deg:.1f}°, but the images put it at "
                f"{np.angle(mean, deg=True):.1f}°, which is used. Check whether they were turned "
                "or flipped after they were recorded.",
            )
            calibration = replace(calibration, notes=(*calibration.notes, remark))
        elif has_sense and not calibration.handedness_known:
            remark = Remark(
                "oriented",
                "The handedness follows from the stage's angles, which are taken to turn about "
                f"the recorded axis at {axis_deg:.1f}°.",
            )
            assumptions = (*without_code(calibration.assumptions, "mirror"), remark)
            calibration = replace(calibration, handedness_known=True, assumptions=assumptions)
    return calibration


def voxel_scale(result: Result) -> tuple[float, str | None] | None:
    """Return the physical size of a result's 3D pixel and its unit, as far as they are known."""
    if isinstance(result, Calibration):
        if result.voxel_size is not None:
            return result.voxel_size, result.voxel_unit
        if result.beam == "cone":  # It magnifies by a factor that the views do not reveal.
            return None
    return None if result.pixel_size is None else (result.pixel_size, result.pixel_unit)
