"""Text tables, however a spreadsheet or a person saved them."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest

import numpy as np

from ..core.base.arrays import Array
from ..core.base.errors import PolytomoError

DELIMITERS = (",", ";", "\t", "|", " ")
NO_DELIMITER = "\x1f"
HEADER_SEARCH_LINES = 100  # Titles and comments come before the header.
MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "-"})
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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

    columns: dict[str, list[str]]
    headings: dict[str, str]
    lines: list[int]
    delimiter: str

    def numbers(self, *roles: str, small: bool = False) -> Array:
        """(rows, roles) floats, NaN where a cell is empty. The columns share a decimal mark.

        Among `small` numbers, such as angles, a lone mark is never a thousands separator.
        """
        cells = [
            _SPACED_THOUSANDS.sub("", cell.translate(_TYPOGRAPHY)).removeprefix("'").strip()
            for row in zip(*(self.columns[role] for role in roles), strict=True)
            for cell in row
        ]

        def refuse(index: int, why: str) -> PolytomoError:
            row, column = divmod(index, len(roles))
            cell = self.columns[roles[column]][row]
            return PolytomoError(f"line {self.lines[row]} has {roles[column]} {cell!r}, {why}")

        decimal = _decimal_mark(cells, self.delimiter, small, refuse)
        thousands = "," if decimal == "." else "."
        grouped = re.compile(rf"[+-]?[1-9]\d?([{thousands}]\d{{3}})+([{decimal}]\d*)?")
        values = np.full(len(cells), np.nan)
        for index, cell in enumerate(cells):
            if cell.lower() in MISSING:
                continue
            if thousands in cell:
                if not grouped.fullmatch(cell):
                    raise refuse(index, f"but other numbers use {decimal!r}. Use one decimal mark.")
                cell = cell.replace(thousands, "")
            cell = cell.replace(",", ".")
            if not _PLAIN_NUMBER.fullmatch(cell) or not np.isfinite(number := float(cell)):
                raise refuse(index, "which is not a number. Correct it or leave the cell empty.")
            values[index] = number
        return values.reshape(-1, len(roles))


def decode(content: bytes) -> str:
    """Text from UTF-8, UTF-16 or UTF-32; failing those, from the Western Windows code page."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise PolytomoError("this is a spreadsheet workbook. Save the sheet as CSV.")
    text = content.decode(_encoding(content), errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise PolytomoError("this is not a text file: it holds NUL bytes. Export it again.")
    return unicodedata.normalize("NFC", text)


def is_code_page(content: bytes) -> bool:
    """Whether `decode` has to guess what the letters beyond ASCII are."""
    return _encoding(content) == "cp1252"


def split_lines(text: str) -> list[str]:
    """Lines with their endings, from any operating system."""
    return re.findall(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text)


def find_table(
    text: str, roles: Mapping[str, Sequence[str]], required: Sequence[str]
) -> Table | None:
    """The table under the first line that has a heading for each `required` role, if any.

    `roles` lists the headings that each role may have, best first. Case, spaces, punctuation and
    a unit in brackets do not count.
    """
    lines = split_lines(text)
    for start, line in enumerate(islice(lines, HEADER_SEARCH_LINES)):
        for delimiter in DELIMITERS:
            try:
                _, header = next(_rows([line.lstrip("#")], delimiter), (0, []))
            except PolytomoError:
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
                return _read_body(lines, start, between, header, places)
    return None


def heading_key(heading: str) -> str:
    """A heading without case, punctuation or a bracketed unit."""
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", heading.lower())


def as_text_cell(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip("'").startswith(FORMULA_STARTS) else text


def from_text_cell(cell: str) -> str:
    """Undo `as_text_cell`."""
    return cell[1:] if cell[:1] == "'" and cell.lstrip("'").startswith(FORMULA_STARTS) else cell


def _encoding(content: bytes) -> str:
    start = content[:200]
    if marked := [name for mark, name in _MARKS if start.startswith(mark)]:
        return marked[0]
    if start.count(0) > len(start) / 3:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        content.decode()
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _rows(lines: Sequence[str], delimiter: str, first: int = 1) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield first + reader.line_num - 1, [cell.strip() for cell in row]
    except csv.Error as error:
        raise PolytomoError(
            f"line {first + reader.line_num - 1} cannot be read ({error}). Check its quotes."
        ) from error


def _rows_follow(lines: list[str], delimiter: str, width: int) -> bool:
    """Words set apart by spaces are a header, and not a title, only above as many cells."""
    filled = next((line for line in lines if line.strip()), "")
    return delimiter != " " or len(filled.split()) == width


def _read_body(
    lines: list[str], start: int, delimiter: str, header: list[str], places: dict[str, int]
) -> Table:
    body = ["\n" if line.startswith(("# ", "```")) else line for line in lines[start + 1 :]]
    width = max(index for index, cell in enumerate(header) if cell) + 1
    columns: dict[str, list[str]] = {role: [] for role in places}
    numbers: list[int] = []
    for number, row in _rows(body, delimiter, start + 2):
        if not any(row) or row == header:
            continue
        if any(row[width:]) or len(row) <= max(places.values()):
            raise PolytomoError(
                f"line {number} has {len(row)} cells under {width} headings. Complete or remove "
                "it; if the numbers have decimal commas, separate the cells with semicolons."
            )
        if not numbers and not any(character.isdigit() for character in "".join(row)):
            header = [f"{name} ({unit})" for name, unit in zip_longest(header, row, fillvalue="")]
            continue  # A row of units.
        numbers.append(number)
        for role, place in places.items():
            columns[role].append(row[place])
    if not numbers:
        raise PolytomoError("the table has a header but no rows. Export it again.")
    headings = {role: header[place].lower() for role, place in places.items()}
    return Table(columns, headings, numbers, delimiter)


def _decimal_mark(
    cells: list[str], delimiter: str, small: bool, refuse: Callable[[int, str], PolytomoError]
) -> str:
    marked = [index for index, cell in enumerate(cells) if "," in cell or "." in cell]
    for index in marked:
        cell = cells[index]
        if small or not _MAYBE_THOUSANDS.fullmatch(cell):
            return "," if cell.rfind(",") > cell.rfind(".") else "."
    # Each mark could also group thousands. A semicolon goes with decimal commas.
    usual = "," if delimiter == ";" else "."
    for index in marked:
        if usual not in cells[index]:
            raise refuse(
                index,
                "where the mark could be a decimal mark or group thousands. Save the table with "
                "commas between cells, decimal points and no thousands separator.",
            )
    return usual
