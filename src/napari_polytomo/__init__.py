"""Tomography at unknown angles. The names in ``__all__`` are the public interface."""

from .core.errors import Cancelled, PolytomoError

__all__ = [
    "Cancelled",
    "PolytomoError",
]
