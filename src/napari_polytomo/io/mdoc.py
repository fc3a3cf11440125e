"""SerialEM's .mdoc: what it records of each image, and which file that image went to."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np

from ..core.base.arrays import Array, Frame
from ..core.base.errors import PolytomoError
from .faults import read_small_file, reading
from .text import decode, split_lines
from .tilt_axis import axis_in_titles
from .view_order import angles_in_names

_WANTED = re.compile(
    r"\s*(\[ZValue|\[FrameSet|TiltAngle|RotationAngle|PixelSpacing|ImageSize|SubFramePath"
    r"|MinMaxMean)\s*=(.*)"
)
_TITLE = re.compile(r"\s*(\[T|T)\s*=")


@dataclass(frozen=True)
class Mdoc:
    """The sections in the order of their ZValue, which is that of acquisition.

    Attributes
    ----------
    angles_deg, means : (J,) arrays
        Each image's tilt and mean value; NaN for a mean that is not recorded.
    names
        The file that each was saved in, without folder or ending; "" if not recorded.
    spacing
        The pixel size in Å.
    is_stack
        False for the .mdoc of one movie.
    axis_deg
        The tilt-axis angle, for the images as IMOD shows them.
    """

    angles_deg: Array
    means: Array
    names: tuple[str, ...]
    spacing: float | None
    frame: Frame | None
    is_stack: bool
    axis_deg: float | None

    def require_tilt_series(self) -> "Mdoc":
        """Return this, unless it belongs to a single movie."""
        if not self.is_stack and len(self.names) == 1:
            raise PolytomoError(
                "it describes the frames of one movie and not a tilt series. Give the .mdoc of "
                "the stack."
            )
        return self

    def angles_by_name(self, files: Sequence[Path]) -> Array | None:
        """Return each file's tilt, if every file is named in a section or after its tilt."""
        by_name = {
            name.casefold(): angle
            for name, angle in zip(self.names, self.angles_deg, strict=True)
            if name
        }
        found = [_longest_start(file.name.casefold(), by_name) for file in files]
        if all(found) and len(set(found)) == len(found):
            return np.array([by_name[name] for name in found])
        return angles_in_names(files, self.angles_deg)


def read_mdoc(path: Path) -> Mdoc:
    """Return the file's sections. Each must have a tilt."""
    from mdocfile.data_models import Mdoc as Parser

    with reading(path, "a SerialEM .mdoc"):
        # mdocfile logs a warning for each entry that it does not know, so it gets only ours.
        text = list(split_lines(decode(read_small_file(path))))
        entries = filter(None, map(_WANTED.match, text))
        lines = [f"{entry[1]} = {entry[2].strip()}" for entry in entries]
        if not any(line.startswith("[") for line in lines):
            raise PolytomoError(
                "it has no ZValue sections, so it is not a tilt series. Give the .mdoc of the "
                "stack."
            )
        mdoc = Parser.from_lines(lines)
        sections = sorted(mdoc.section_data, key=lambda section: section.ZValue or 0)
        angles = np.array([section.TiltAngle for section in sections], float)
        if not np.isfinite(angles).all():
            raise PolytomoError("some of its sections have no TiltAngle. Give a .rawtlt instead.")
        size = mdoc.global_data.ImageSize
        return Mdoc(
            angles_deg=angles,
            means=np.array([(each.MinMaxMean or [np.nan])[-1] for each in sections], float),
            names=tuple(PureWindowsPath(str(each.SubFramePath or "")).stem for each in sections),
            spacing=mdoc.global_data.PixelSpacing or sections[0].PixelSpacing,
            frame=(size[1], size[0]) if size else None,
            is_stack=sections[0].ZValue is not None,
            axis_deg=axis_in_titles(
                "\n".join(filter(_TITLE.match, text)), sections[0].RotationAngle
            ),
        )


def _longest_start(name: str, starts: dict[str, float]) -> str:
    """Motion correction keeps a movie's name and adds to it, as in "_sum" or "_DW"."""
    ends = [end.start() for end in re.finditer(r"[_.-](?!\d)", name)]
    return next((name[:end] for end in reversed(ends) if name[:end] in starts), "")
