"""A result as numbers, tables and pictures, for the docks, the HTML report and the terminal."""

from .reports import assumptions_of, report_of

__all__ = ["assumptions_of", "report_of"]
