"""A result as numbers, tables and pictures. The Result dock and the HTML report both show these."""

from typing import Any

from ...core.base.arrays import Array
from ...core.data.calibration import Calibration
from ...core.data.habit import CUBIC_LATTICE
from ...core.data.particles import Particles
from ...core.data.reconstruction import Reconstruction
from ..report import mirror_note
from .content import Report
from .fields import field_report
from .scans import scan_report
from .shapes import planar_report, shape_report
from .solids import solids_of


def report_of(result: Any, stage_deg: Array | None = None) -> Report:
    """Return what there is to say of a result, given the stage's angles if they are known."""
    if isinstance(result, Calibration):
        return scan_report(result)
    if isinstance(result, Particles):
        return field_report(result, stage_deg)
    if isinstance(result, Reconstruction):
        return shape_report(result, stage_deg)
    return planar_report(result)


def assumptions_of(result: Any) -> list[str]:
    """Return all that the result and its figures take for granted."""
    cubic = [CUBIC_LATTICE] * any(solid.body.families for solid in solids_of(result))
    return list(dict.fromkeys([mirror_note(result), *cubic, *result.assumptions]))
