"""Projected vertices from one view alone, by fitting it with a projected polyhedron."""
