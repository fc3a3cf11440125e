"""Sizes past which input is refused before anything is allocated. All are far above real use."""

MAX_VIEWS = 100_000
MAX_PIXELS_PER_VIEW = 16_384**2
MAX_VERTICES = 200
MAX_POINT_SOURCES = 1_000
MAX_TABLE_BYTES = 200 * 2**20  # Of a track table, an angle table or a saved result.
MAX_TRACK_CELLS = 20_000_000  # Views times markers.
MAX_UNPACKED_BYTES = 8 * 2**30  # A compressed MRC or NPZ has no index, so it is read whole.
