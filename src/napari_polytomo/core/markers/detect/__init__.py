"""Finding the markers in each view."""
