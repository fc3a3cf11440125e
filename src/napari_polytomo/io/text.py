"""Text from bytes, in whichever encoding and with whichever line endings it was saved."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from ..core import PolytomoError
from ..core.base.limits import MAX_TABLE_BYTES

BLOCK_CHARACTERS = 2**20  # Split at once; splitting a whole table would copy all of it.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINE_END = re.compile(r"\r\n|\r|\n")


def read_small_file(path: Path) -> bytes:
    """Return the whole of a table or result file."""
    if (size := path.stat().st_size) > MAX_TABLE_BYTES:
        raise PolytomoError(
            f"at {size:,} bytes it is past the limit of {MAX_TABLE_BYTES:,} for a table or a "
            "result. Check that it is the right file, or split it."
        )
    return path.read_bytes()


def decode(content: bytes) -> str:
    """Return text from UTF-8, UTF-16, UTF-32 or else the Western Windows code page."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise PolytomoError("this is a spreadsheet workbook. Save the sheet as CSV.")
    text = content.decode(_encoding(content), errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise PolytomoError("this is not a text file: it holds NUL bytes. Export it again.")
    return unicodedata.normalize("NFC", text)


def is_code_page(content: bytes) -> bool:
    """Return whether `decode` has to guess what the letters beyond ASCII are."""
    return _encoding(content) == "cp1252"


def split_lines(text: str) -> Iterator[str]:
    """Return lines with their endings, from any operating system."""
    start = 0
    while start < len(text):
        end = _LINE_END.search(text, start + BLOCK_CHARACTERS)
        stop = end.end() if end else len(text)
        yield from io.StringIO(text[start:stop], newline="")
        start = stop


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
