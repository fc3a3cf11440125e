"""A doubt, note or assumption: words for people, and a code for programs."""

from collections.abc import Iterable

UNCODED = "other"  # For words that came with no code, from a caller or an old file.


class Remark(str):
    """A string with a stable `code`. Its words may change between releases; its code does not."""

    code: str

    def __new__(cls, code: str, text: str) -> "Remark":
        remark = super().__new__(cls, text)
        remark.code = code
        return remark

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


def as_remarks(texts: Iterable[str]) -> tuple[Remark, ...]:
    """Return the texts as remarks, keeping the codes that they have."""
    return tuple(text if isinstance(text, Remark) else Remark(UNCODED, text) for text in texts)


def has_code(texts: Iterable[str], *codes: str) -> bool:
    """Return whether any of the texts has one of the codes."""
    return any(remark.code in codes for remark in as_remarks(texts))


def without_code(texts: Iterable[str], *codes: str) -> tuple[Remark, ...]:
    """Return the texts that have none of the codes."""
    return tuple(remark for remark in as_remarks(texts) if remark.code not in codes)
