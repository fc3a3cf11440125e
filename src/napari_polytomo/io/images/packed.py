"""Reading a compressed stream without trusting the size that it claims."""

from typing import Any

from ...core.base.errors import PolytomoError
from ...core.base.limits import MAX_UNPACKED_BYTES
from ..faults import COPY_AGAIN, require_bytes

MAX_DEFLATE_RATIO = 1032  # The most that the deflate format can expand.
STEP_BYTES = 2**24


def require_unpackable(claimed: int, packed: int) -> None:
    """Refuse `claimed` bytes if `packed` bytes cannot hold them, or memory should not."""
    if claimed > MAX_DEFLATE_RATIO * packed:
        raise PolytomoError(
            f"the file is truncated: its header describes {claimed:,} bytes, more than "
            f"{packed:,} compressed bytes can hold. {COPY_AGAIN}"
        )
    if claimed > MAX_UNPACKED_BYTES:
        raise PolytomoError(
            f"it unpacks to {claimed:,} bytes, past the limit of {MAX_UNPACKED_BYTES:,}. "
            "Unpack it first, and it will be read a view at a time."
        )


def read_packed(file: Any, n_bytes: int) -> bytearray:
    """Return the next `n_bytes`, with memory growing only as they arrive."""
    content = bytearray()
    try:
        while step := file.read(min(STEP_BYTES, n_bytes - len(content))):
            content += step
    except EOFError as error:
        raise PolytomoError(f"the file is truncated: it ends early. {COPY_AGAIN}") from error
    require_bytes(n_bytes, len(content))
    return content
