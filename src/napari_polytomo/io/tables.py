"""Text tables, however a spreadsheet or a person saved them."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from operator import itemgetter
from typing import Any

import numpy as np

from ..core import Array, PolytomoError
from ..core.base.limits import MAX_VIEWS
from .text import split_lines

DELIMITERS = (",", ";", "\t", "|", " ")
NO_DELIMITER = "\x1f"
HEADER_SEARCH_LINES = 100  # Titles and comments come before the header.
BLOCK_ROWS = 20_000  # Cells are Python strings only a block at a time, which bounds the memory.
TEXT = np.dtypes.StringDType()
VIEW_TOLERANCE = 0.01  # napari and IMOD keep the view as a float.
VIEW_HEADINGS = ("view", "frame", "projection", "image", "slice", "viewid", "viewindex")
MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "-"})
# A spreadsheet that splits at semicolons or tabs starts a cell after each, quoted or not.
_CELL_START, _FORMULA = r"(?:^|(?<=[;\t\r\n]))", r"(?=[' \"]*[-=+@\t\r])"
_BRACKETS = r"\(.*?\)|\[.*?\]"
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "°": None})
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
# Up to two digits before the mark: no coordinate reaches 100,000.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d?[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    """The wanted columns of a table, as text.

    Attributes
    ----------
    columns
        The cells of each role that has a column.
    headings
        Each role's heading, in lower case.
    lines
        Each row's line number in the file, from 1.
    """

    columns: dict[str, Array]
    headings: dict[str, str]
    lines: Array
    delimiter: str = NO_DELIMITER

    def numbers(self, *roles: str, small: bool = False) -> Array:
        """Return (rows, roles) floats, NaN for an empty cell. Columns share a decimal mark.

        Among `small` numbers, such as angles, a lone mark is never a thousands separator.
        """
        decimal = self._decimal_mark(roles, small)
        values = np.empty((len(self.lines), len(roles)))
        for start in range(0, len(values), BLOCK_ROWS):
            for column, role in enumerate(roles):
                stop = start + BLOCK_ROWS
                cells = self.columns[role][start:stop].tolist()
                if (plain := _plain_numbers(cells, decimal)) is not None:
                    values[start:stop, column] = plain
                    continue
                for row, cell in enumerate(cells, start):
                    try:
                        values[row, column] = _written_number(_bare(cell), decimal)
                    except PolytomoError as error:
                        raise self._fault(role, row, str(error)) from None
        return values

    def views(self) -> Array:
        """Return the whole numbers in the view column."""
        views = self.numbers("view")[:, 0]
        wrong = ~((abs(views - views.round()) <= VIEW_TOLERANCE) & (views > -0.5))
        if wrong.any() or views.max() > MAX_VIEWS:
            row = wrong.argmax() if wrong.any() else views.argmax()
            raise PolytomoError(
                f"line {self.lines[row]} has view {self.columns['view'][row]!r}. Number the views "
                f"with whole numbers from 0, up to the limit of {MAX_VIEWS:,}."
            )
        return views.round().astype(int)

    def labels(self, role: str) -> tuple[list[str], Array]:
        """Return a column's distinct cells, and for each row the index of its own."""
        index: dict[str, int] = {}
        codes = (index.setdefault(cell, len(index)) for cell in self.columns[role])
        rows = np.fromiter(codes, int, len(self.lines))
        return list(index), rows

    def _fault(self, role: str, row: int, why: str) -> PolytomoError:
        cell = self.columns[role][row]
        return PolytomoError(f"line {self.lines[row]} has {role} {cell!r}, {why}")

    def _decimal_mark(self, roles: Sequence[str], small: bool) -> str:
        # Each mark could also group thousands. A semicolon goes with decimal commas.
        usual, unusual = "," if self.delimiter == ";" else ".", None
        for role in roles:
            for row, cell in enumerate(self.columns[role]):
                if "," not in cell and "." not in cell:
                    continue
                if small or not _MAYBE_THOUSANDS.fullmatch(_bare(cell)):
                    return "," if cell.rfind(",") > cell.rfind(".") else "."
                if usual not in cell:
                    unusual = unusual or (role, row)
        if unusual:
            raise self._fault(
                *unusual,
                "where the mark could be a decimal mark or group thousands. Save the table with "
                "commas between cells, decimal points and no thousands separator.",
            )
        return usual


def find_table(
    text: str, roles: Mapping[str, Sequence[str]], required: Sequence[str]
) -> Table | None:
    """Return the table under the first line that has a heading for each `required` role, if any.

    `roles` lists the headings that each role may have, best first. Case, spaces, punctuation and
    a unit in brackets do not count.
    """
    lines = list(islice(split_lines(text), 2 * HEADER_SEARCH_LINES))
    for start, line in enumerate(lines[:HEADER_SEARCH_LINES]):
        for delimiter in DELIMITERS:
            try:
                header = [cell.strip() for cell in next(_rows([line.lstrip("#")], delimiter), [])]
            except csv.Error:
                continue
            keys = [heading_key(cell) for cell in header]
            places = {
                role: keys.index(found[0])
                for role, names in roles.items()
                if (found := [name for name in names if name in keys])
            }
            if all(role in places for role in required) and _rows_follow(
                lines[start + 1 : start + HEADER_SEARCH_LINES], delimiter, len(header)
            ):
                if twice := [keys[i] for i in places.values() if keys.count(keys[i]) > 1]:
                    raise PolytomoError(f"two columns are headed {twice[0]!r}. Rename one.")
                # A lone column has nothing between cells, so a comma is part of a number.
                between = delimiter if len(header) > 1 else NO_DELIMITER
                return _read_body(text, start, between, header, places)
    return None


def heading_key(heading: str) -> str:
    """Return a heading without case, punctuation or a bracketed unit."""
    return re.sub(rf"{_BRACKETS}|[\W_]", "", heading.lower())


def bracketed_words(heading: str) -> list[str]:
    """Return the words in a heading's brackets, where its unit stands."""
    return re.findall(r"[^\W\d_]+", " ".join(re.findall(_BRACKETS, heading)))


def as_text_cell(text: str) -> str:
    """Return text that a spreadsheet will not run as a formula."""
    return re.sub(_CELL_START + _FORMULA, "'", text)


def from_text_cell(cell: str) -> str:
    """Undo `as_text_cell`."""
    return re.sub(f"{_CELL_START}'{_FORMULA}", "", cell)


def _rows(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _rows_follow(lines: list[str], delimiter: str, width: int) -> bool:
    """Return False for words set apart by spaces that are a title, not above as many cells."""
    filled = next((line for line in lines if line.strip()), "")
    return delimiter != " " or len(filled.split()) == width


def _read_body(
    text: str, start: int, delimiter: str, header: list[str], places: dict[str, int]
) -> Table:
    rows = _body_rows(text, start, delimiter, header, max(places.values()))
    first = list(islice(rows, 1))
    while first and not any(character.isdigit() for character in "".join(first[0][:-1])):
        units = zip_longest(header, first[0][:-1], fillvalue="")
        header = [f"{name} ({unit.strip()})" for name, unit in units]
        first = list(islice(rows, 1))
    if not first:
        raise PolytomoError("the table has a header but no rows. Export it again.")
    rows = chain(first, rows)
    blocks: dict[str, list[Array]] = {role: [] for role in places}
    lines = []
    while block := list(islice(rows, BLOCK_ROWS)):
        lines.append(np.fromiter(map(itemgetter(-1), block), np.int32))
        for role, place in places.items():
            blocks[role].append(np.array([row[place].strip() for row in block], TEXT))
    columns = {role: np.concatenate(blocks.pop(role)) for role in places}
    headings = {role: header[place].lower() for role, place in places.items()}
    return Table(columns, headings, np.concatenate(lines), delimiter)


def _body_rows(
    text: str, start: int, delimiter: str, header: list[str], last_needed: int
) -> Iterator[list[Any]]:
    """Return the cells of each row that holds data, followed by its line number."""
    lines = islice(split_lines(text), start + 1, None)
    reader = _rows(("\n" if x.startswith(("# ", "```")) else x for x in lines), delimiter)
    width = max(index for index, cell in enumerate(header) if cell) + 1
    unlike_data = ("", header[last_needed])
    try:
        for row in reader:
            number = start + 1 + reader.line_num
            if len(row) != width or row[last_needed].strip() in unlike_data:
                row = [cell.strip() for cell in row]
                if not any(row) or row == header:
                    continue
                if any(row[width:]) or len(row) <= last_needed:
                    raise PolytomoError(
                        f"line {number} has {len(row)} cells under {width} headings. Complete or "
                        "remove it; if the numbers have decimal commas, separate the cells with "
                        "semicolons."
                    )
            row.append(number)
            yield row
    except csv.Error as error:
        raise PolytomoError(
            f"line {start + 1 + reader.line_num} cannot be read ({error}). Check its quotes."
        ) from error


def _bare(cell: str) -> str:
    return _SPACED_THOUSANDS.sub("", cell.translate(_TYPOGRAPHY)).removeprefix("'").strip()


def _plain_numbers(cells: list[str], decimal: str) -> Array | None:
    """Return all the cells at once, or None if any is not written as programs write numbers."""
    if not re.fullmatch(rf"[-+0-9eEnNaA{decimal}]*", "".join(cells)):
        return None
    try:
        values = np.array([float(cell.replace(",", ".") or "nan") for cell in cells])
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def _written_number(cell: str, decimal: str) -> float:
    if cell.lower() in MISSING:
        return np.nan
    thousands = "," if decimal == "." else "."
    if thousands in cell:
        if not re.fullmatch(rf"[+-]?[1-9]\d?([{thousands}]\d{{3}})+([{decimal}]\d*)?", cell):
            raise PolytomoError(f"but other numbers use {decimal!r}. Use one decimal mark.")
        cell = cell.replace(thousands, "")
    cell = cell.replace(",", ".")
    if not _PLAIN_NUMBER.fullmatch(cell) or not math.isfinite(number := float(cell)):
        raise PolytomoError("which is not a number. Correct it.")
    return number
