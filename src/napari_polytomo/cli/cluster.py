"""``--scheduler``."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..core.base.errors import PolytomoError

CONNECT_SECONDS = 10


@contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Make the cluster at `address`, if any, the one that work goes to."""
    if address is None:
        yield
        return
    try:
        from distributed import Client

        client = Client(address, timeout=CONNECT_SECONDS)
    except ImportError as error:
        raise PolytomoError("--scheduler needs 'napari-polytomo[cluster]' installed.") from error
    except (OSError, ValueError) as error:
        raise PolytomoError(f"No dask scheduler answers at {address}. Check it.") from error
    with client:
        yield
