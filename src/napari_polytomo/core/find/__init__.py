"""Stage 2: find 2D vertices, point sources or markers in each view."""
