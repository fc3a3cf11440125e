"""Sizes past which input is refused before anything is allocated. All are far above real use."""

MAX_VIEWS = 100_000
MAX_PIXELS_PER_VIEW = 16_384**2
MAX_VERTICES = 200
MAX_POINT_SOURCES = 1_000
