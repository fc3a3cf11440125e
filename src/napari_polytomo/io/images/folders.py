"""Telling views, flats, darks and everything else apart by the names of files and folders."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...core import PolytomoError
from ...core.data.stack import MIN_VIEWS
from ..faults import SeveralSeries, choose_series
from ..names import NUMBER, natural_key
from ..scanners import Settings, scans_among
from . import PREVIEW_ENDINGS, format_of

TIFF_ENDINGS = (".tif", ".tiff")
VIEW_ENDINGS = (*TIFF_ENDINGS, ".png", ".mrc", ".emd", ".dm3", ".dm4", ".ser", *PREVIEW_ENDINGS)
MAX_DETECTORS = 8  # A number that takes more values than this counts views.
# "io" and "di" are how the FleX-ray scanner and its kin name them; "ob" and "dc" are a neutron
# beamline's open beam and dark current.
FIELD_WORDS = {
    "flat": re.compile(r"(flat|white|bright)(s|fields?)?|ff|ob|openbeam|ref(s|hst)?|io"),
    "dark": re.compile(r"dark(s|fields?|end|current)?|dc|df|dk|di"),
}
_ALSO_DETECTOR = re.compile(r"df|darkfield|bright(field)?")
_DETECTOR = re.compile(r"a?bf|(ha|la|ma)?adf|stem")
_SLICE = re.compile(r"rec(o|on|ons|onstruction|onstructed)?|slices?|sino(gram)?s?")
_PROJECTION = re.compile(r"proj(s|ections?)?|tomo|radio(s|graphs?)?")
_WHEN = re.compile(r"before|after|pre|post|start|end|fields?|images?|frames?|current")
_MONTH = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?=\d)", re.I)
Groups = dict[str, list[Path]]


@dataclass(frozen=True)
class Selection:
    """One series among some files.

    Attributes
    ----------
    fields
        The files of the "flat" and the "dark" field.
    others
        The files that are in no series, in natural order.
    other_series
        The names by which the series that were passed over can be chosen.
    """

    views: list[Path]
    fields: Groups
    others: list[Path]
    other_series: list[str]


def list_folder(folder: Path) -> list[Path]:
    """Return the visible files of a folder, and its subfolders' or their flats and darks."""
    files, inner = _entries(folder)
    if sum(path.suffix.lower() in VIEW_ENDINGS for path in files) >= MIN_VIEWS:
        inner = [each for each in inner if _field_of(_words(each.name))]
    return files + [file for each in inner for file in _entries(each, needed=False)[0]]


def files_beside(path: Path) -> list[Path]:
    """Return the visible files in the folder of `path`."""
    return _entries(path.parent, needed=False)[0]


def select(
    paths: Sequence[Path], series: str | None, where: str, scan: Settings | None = None
) -> Selection:
    """Return the series that `series` names, or the only one that the files could be meant for.

    A `scan` picks its own projections.
    """
    paths = sorted(set(paths), key=lambda path: (natural_key(path.stem), path))
    images = [path for path in paths if path.suffix.lower() in VIEW_ENDINGS]
    if not images:
        raise PolytomoError(
            f"There are no TIFF or PNG files in {where}, nor MRC, JPEG, EMD, DM or SER files. "
            "Give stacks in other formats one file at a time."
        )
    homes = {path.parent: path for path in images}
    scans = scans_among(path for image in homes.values() for path in files_beside(image))
    groups = _group(images, scans)
    roles = _roles(groups)
    plain = {name: files for name, files in groups.items() if not roles[name]}
    offered = [name for name, files in plain.items() if len(files) >= MIN_VIEWS]
    if max(map(len, plain.values())) == 1:  # Each has a name of its own, or is a whole stack.
        loose = [file for files in plain.values() for file in files]
        kind = Counter((file.parent, file.suffix.lower()) for file in loose).most_common(1)[0][0]
        alike = {file for file in loose if (file.parent, file.suffix.lower()) == kind}
        views = [file for file in images if file in alike]
    elif series is not None and offered and (len(offered) > 1 or not _holds_detectors(offered[0])):
        views = plain[choose_series(offered, series, where)]
    else:
        views = plain[_likeliest(plain, where, [scan] if scan else scans)]

    fields = {
        field: [file for name in groups if roles[name] == field for file in groups[name]]
        for field in FIELD_WORDS
    }
    if not all(fields.values()):
        beside = _fields_in_sibling_folders(views[0].parent)
        fields = {field: files or beside[field] for field, files in fields.items()}
    used = set(views).union(*fields.values(), *(plain[name] for name in offered))
    others = [path for path in paths if path not in used]
    return Selection(views, fields, others, [name for name in offered if plain[name] != views])


def _entries(folder: Path, *, needed: bool = True) -> tuple[list[Path], list[Path]]:
    try:
        with os.scandir(folder) as found:
            entries = sorted((e.name, e.is_dir()) for e in found if not e.name.startswith("."))
    except OSError as error:
        if needed:
            raise PolytomoError(f"Cannot list {folder}: {error.strerror}.") from error
        entries = []
    files = [folder / name for name, is_folder in entries if not is_folder]
    return files, [folder / name for name, is_folder in entries if is_folder]


def _words(name: str) -> set[str]:
    joined = re.sub(r"open[\W_]beam", "openbeam", name.lower())
    return set(re.findall("[a-z]+", joined))


def _has(words: set[str], pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, words))


def _field_of(words: set[str]) -> str | None:
    if "gain" in words:  # A gain reference multiplies, where a flat divides.
        return None
    return next((field for field, word in FIELD_WORDS.items() if _has(words, word)), None)


def _group(images: list[Path], scans: list[Settings]) -> Groups:
    """Return files by the pattern of their names, such as "Tomo/view_#.tif"."""
    several_homes = len({path.parent for path in images}) > 1
    top = min((path.parent for path in images), key=lambda home: len(home.parts))
    has_top = all(top in path.parents for path in images)
    groups: Groups = defaultdict(list)
    for path in images:
        is_below = several_homes and (path.parent != top or not has_top)
        home = f"{path.parent.name}/" if is_below else ""
        pattern = NUMBER.sub("#", _MONTH.sub("", path.stem)).replace("+#", "#")
        if prefix := _prefix(path, scans):
            pattern = f"{prefix}#"
        groups[home + pattern + path.suffix.lower()].append(path)
    for name in list(groups):  # Beside "tilt10", the hyphen in "tilt-10" is a sign.
        unsigned = name.replace("-#", "#")
        if name.count("#") == 1 and unsigned != name and unsigned in groups:
            groups[unsigned] = groups.pop(name)[::-1] + groups[unsigned]
    return {part: files for name in groups for part, files in _split(name, groups[name]).items()}


def _prefix(image: Path, scans: list[Settings]) -> str:
    """Return what precedes a scanner's count, which the name alone hides if it ends in a digit."""
    claims = (scan.split(image) for scan in scans if scan.path.parent == image.parent)
    connected = re.fullmatch(r"(.*~\d\d)\d{4,}", image.stem)
    return next(filter(None, claims), [connected[1] if connected else ""])[0]


def _split(pattern: str, files: list[Path]) -> Groups:
    """Return the series that differ by a number, as "tilt_07_ch1" and "tilt_07_ch2" do."""
    columns = list(zip(*(NUMBER.findall(file.stem) for file in files), strict=False))
    kinds = [len(set(column)) for column in columns]
    if len(files) in kinds or pattern.count("#") != len(columns):
        return {pattern: files}
    for place in sorted(range(len(columns)), key=kinds.__getitem__):
        pieces = pattern.split("#")
        start, end = "#".join(pieces[: place + 1]), "#".join(pieces[place + 1 :])
        if not 1 < kinds[place] <= MAX_DETECTORS:
            continue
        rows = defaultdict(list)
        for row, number in enumerate(columns[place]):
            rows[start + number + end].append(row)
        is_long = min(map(len, rows.values())) >= max(MIN_VIEWS, len(rows))
        if is_long and any(_restarts(column, list(rows.values())) for column in columns):
            return {name: [files[row] for row in part] for name, part in rows.items()}
    return {pattern: files}


def _restarts(column: Sequence[str], parts: list[list[int]]) -> bool:
    """Return whether these numbers count the files of each part afresh."""
    counts = [{float(column[row]) for row in part} for part in parts]
    distinct = all(len(count) == len(part) for count, part in zip(counts, parts, strict=True))
    return distinct and len({min(count) for count in counts}) == 1


def _own_words(groups: Groups) -> dict[str, set[str]]:
    """Return each pattern's words without those of the specimen's name, which they all share."""
    words = {name: _words(name.rpartition(".")[0]) for name in groups}
    shared = set.intersection(*words.values())
    return {name: each - shared for name, each in words.items()}


def _roles(groups: Groups) -> dict[str, str | None]:
    """Return "flat" or "dark" for each pattern, or None if it may be the views."""
    words = _own_words(groups)
    roles = {name: _field_of(words[name]) for name in groups}
    plain = [len(groups[name]) for name in groups if not roles[name]]
    in_stem = any(_has(_words(name), _DETECTOR) for name in groups)
    with_flats = any(roles[n] == "flat" and not _has(words[n], _ALSO_DETECTOR) for n in groups)
    for name, files in groups.items():
        # In STEM, "DF" is a detector with an image for each tilt, and no camera's dark.
        alongside = in_stem or (len(files) in plain and not with_flats)
        if len(files) >= MIN_VIEWS and _has(words[name], _ALSO_DETECTOR) and alongside:
            roles[name] = None
    free = [file for name in groups if not roles[name] for file in groups[name]]
    if len(free) < MIN_VIEWS and not any(map(_is_stack, free)):
        return dict.fromkeys(groups)  # The word names the views, as in dark-field microscopy.
    return roles


def _is_stack(path: Path) -> bool:
    try:
        return bool(format_of(path).holds_views(path))
    except Exception:  # A damaged file can raise anything.
        return False


def _likeliest(groups: Groups, where: str, scans: list[Settings]) -> str:
    words = _own_words(groups)
    preferences: list[Callable[[str], bool]] = [
        lambda name: not _has(words[name], _SLICE),
        lambda name: any(scan.split(groups[name][0]) for scan in scans),
        lambda name: len(scans) != 1 or name.rpartition("/")[2].startswith(f"{scans[0].prefix}#"),
        lambda name: not name.endswith(PREVIEW_ENDINGS),
        lambda name: name.endswith((*TIFF_ENDINGS, ".png")) or not _has_copy(name, groups),
    ]
    names = [name for name in groups if len(groups[name]) >= MIN_VIEWS] or list(groups)
    for prefer in preferences:
        names = list(filter(prefer, names)) or names
    most = max(len(groups[name]) for name in names)
    named = [name for name in names if _has(words[name], _PROJECTION)]
    candidates = [name for name in names if len(groups[name]) > most / 2 or name in named]
    if len(candidates) > 1:
        raise SeveralSeries(where, candidates)
    return candidates[0]


def _holds_detectors(name: str) -> bool:
    return name.endswith((".emd", ".dm3", ".dm4"))


def _has_copy(name: str, groups: Groups) -> bool:
    """Return whether the series was also exported as TIFF files."""
    return any(name.rpartition(".")[0] + ending in groups for ending in TIFF_ENDINGS)


def _fields_in_sibling_folders(home: Path) -> Groups:
    """Return only folders named for nothing else, as "Flat_Before" is and "white_mouse" is not."""
    fields: Groups = {field: [] for field in FIELD_WORDS}
    own, numbers = _words(home.name), NUMBER.findall(home.name)
    if _field_of(own) or _has(own, _DETECTOR) or _has(own, _SLICE):
        return fields
    for folder in _entries(home.parent, needed=False)[1]:
        words = {word for word in _words(folder.name) - own if not _WHEN.fullmatch(word)}
        is_numbered_alike = NUMBER.findall(folder.name)[: len(numbers)] == numbers
        for_another = own & _words(folder.name) and not is_numbered_alike
        if len(words) == 1 and (field := _field_of(words)) and not for_another:
            files = _entries(folder, needed=False)[0]
            fields[field] += [file for file in files if file.suffix.lower() in VIEW_ENDINGS]
    return fields
