"""What acquisition programs record of a tilt series: SerialEM's .mdoc, and the axis in titles.

An .mdoc is in the order of acquisition, and the views may have been sorted since. The tilt-axis
angle is read by the rules of IMOD's ``header``.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from ..core import Array, Frame, PolytomoError
from ..core.base.pixels import binned
from ..core.data.axis import wrapped
from ..core.data.stack import spread_views
from .faults import reading
from .names import NUMBER
from .text import decode, read_small_file, split_lines

SAMPLED_VIEWS, SAMPLED_PAIRS = 12, 6  # Enough to tell, and few enough to read on opening.
NAMED_ANGLE_DEG = 0.6  # A file's name holds its tilt rounded, at worst to a degree.
THUMBNAIL = 64  # px a side; coarse enough that noise averages out.
MEANS_MARGIN = 0.1  # The right order leaves at most this part of the next best one's misfit.
LIKENESS_MARGIN = 0.7  # True neighbours differ by at most this part of what other pairs do.
_WANTED = re.compile(
    r"\s*(\[ZValue|\[FrameSet|TiltAngle|RotationAngle|PixelSpacing|ImageSize|SubFramePath"
    r"|MinMaxMean)\s*=(.*)"
)
_TITLE = re.compile(r"\s*(\[T|T)\s*=")
SAME_AXIS_DEG = 0.11  # Titles round the angle to a tenth of a degree.
_NUMBER = r"\s*=\s*([-+]?\d+\.?\d*)"
_SERIALEM_TITLE = re.compile(rf"Tilt axis (?:rotation )?angle{_NUMBER}", re.IGNORECASE)
_THERMO_TITLE = re.compile(rf"TiltAxisAngle{_NUMBER}")
_MOVED_TITLE = re.compile(r"newstack.*transformed|clip: *(flip(?!z)|rot)", re.IGNORECASE)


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
    axis_deg
        The tilt-axis angle, for the images as IMOD shows them.
    """

    angles_deg: Array
    means: Array
    names: tuple[str, ...]
    spacing: float | None
    frame: Frame | None
    axis_deg: float | None

    def angles_by_name(self, files: Sequence[Path]) -> Array | None:
        """Return each file's tilt, if every file is named in a section or after its tilt."""
        by_name = dict(zip(map(str.casefold, self.names), self.angles_deg, strict=True))
        found = [_longest_start(file.name.casefold(), by_name) for file in files]
        if all(found) and len(set(found)) == len(found):
            return np.array([by_name[name] for name in found])
        return angles_in_names(files, self.angles_deg)


def read_mdoc(path: Path, *, of_one_view: bool = False) -> Mdoc:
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
        if sections[0].ZValue is None and len(sections) == 1 and not of_one_view:
            raise PolytomoError(
                "it describes the frames of one movie and not a tilt series. Give the .mdoc of "
                "the stack."
            )
        size, titles = mdoc.global_data.ImageSize, "\n".join(filter(_TITLE.match, text))
        return Mdoc(
            angles_deg=angles,
            means=np.array([(each.MinMaxMean or [np.nan])[-1] for each in sections], float),
            names=tuple(PureWindowsPath(str(each.SubFramePath or "")).stem for each in sections),
            spacing=mdoc.global_data.PixelSpacing or sections[0].PixelSpacing,
            frame=(size[1], size[0]) if size else None,
            axis_deg=axis_in_titles(titles, sections[0].RotationAngle),
        )


def axis_in_titles(titles: str, rotation_deg: float | None = None) -> float | None:
    """Return IMOD's tilt-axis angle from the titles of an MRC file or an .mdoc, if they fix it.

    Releases of Thermo Fisher's Tomography have meant three things by ``TiltAxisAngle``. Which one
    shows in how it relates to `rotation_deg`, the first section's ``RotationAngle``.
    """
    if found := _SERIALEM_TITLE.search(titles):
        return float(found[1])
    if rotation_deg is None or not (found := _THERMO_TITLE.search(titles)):
        return None
    stated = float(found[1])
    meanings = (
        (-90 - rotation_deg, rotation_deg),
        (rotation_deg - 90, stated),
        (90 - rotation_deg, -stated),
    )
    fitting = (axis for title, axis in meanings if abs(wrapped(title - stated)) < SAME_AXIS_DEG)
    return next(fitting, None)


def were_moved(titles: str) -> bool:
    """Return whether IMOD has transformed the images, keeping the title with their old axis."""
    return bool(_MOVED_TITLE.search(titles))


def _longest_start(name: str, starts: dict[str, float]) -> str:
    """Return the movie that a file was made from. Motion correction adds "_sum" or "_DW" to it."""
    ends = [end.start() for end in re.finditer(r"[_.-](?!\d)", name)]
    return next((name[:end] for end in reversed(ends) if name[:end] in starts), "")


def angles_in_names(files: Sequence[Path], angles_deg: Array) -> Array | None:
    """Return each file's tilt, if one number in every name is a different one of these."""
    for column in zip(*(NUMBER.findall(file.stem) for file in files), strict=False):
        named = np.array(column, float)
        is_count = (np.diff(named) == 1).all() and named.min() >= 0
        if is_count or len(set(named)) < len(files):
            continue
        nearest = np.array([abs(tilt - angles_deg).argmin() for tilt in named])
        close = abs(named - angles_deg[nearest]).max() <= NAMED_ANGLE_DEG
        if close and len(set(nearest)) == len(files):
            return angles_deg[nearest]
    return None


def angles_in_stack_order(data: Any, angles_deg: Array, means: Array) -> Array | None:
    """Return the angles as they are or sorted, whichever the images bear out; or None.

    `angles_deg` and `means` are each image's tilt and mean value in the order of acquisition.
    """
    ascending = np.argsort(angles_deg, kind="stable")
    orders = [np.arange(len(ascending)), ascending, ascending[::-1]]
    if np.isfinite(means).all():
        views = spread_views(len(means), SAMPLED_VIEWS)
        seen = _standardised(np.array([np.mean(np.asarray(data[view])) for view in views]))
        misfits = np.array([np.var(seen - _standardised(means[order][views])) for order in orders])
        best, second = np.sort(misfits)[:2]
        if best < MEANS_MARGIN * min(second, 1):
            return angles_deg[orders[misfits.argmin()]]

    in_file = {(view, view + 1) for view in range(len(ascending) - 1)}
    in_tilt = {(min(pair), max(pair)) for pair in pairwise(ascending)}
    if not in_file - in_tilt:
        return None
    by_tilt = _difference(data, in_tilt - in_file)
    if by_tilt < LIKENESS_MARGIN * _difference(data, in_file - in_tilt):
        return angles_deg
    # A flat specimen looks alike at opposite tilts, so such pairs cannot show that it is sorted.
    step = np.median(np.diff(angles_deg[ascending]))
    unlike = {pair for pair in in_file if np.ptp(abs(angles_deg[list(pair)])) > step / 2}
    if unlike and _difference(data, unlike - in_tilt or unlike) < LIKENESS_MARGIN * by_tilt:
        return angles_deg[ascending]
    return None


def _difference(data: Any, pairs: set[tuple[int, int]]) -> float:
    """Return how unlike the two views of a pair typically are, whatever the shift between them."""
    differences = []
    for pair in np.array(sorted(pairs))[spread_views(len(pairs), SAMPLED_PAIRS)]:
        first, second = (_thumbnail(np.asarray(data[view])) for view in pair)
        cross = np.fft.irfft2(np.fft.rfft2(first) * np.fft.rfft2(second).conj(), first.shape)
        differences.append(max(1 - cross.max() / first.size, 0))
    return float(np.mean(differences))


def _thumbnail(view: Array) -> Array:
    small = binned(view, max(min(view.shape) // THUMBNAIL, 1))
    return _standardised(np.nan_to_num(small.astype(float)))


def _standardised(values: Array) -> Array:
    return (values - values.mean()) / (values.std() or 1)
