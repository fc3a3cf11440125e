"""Stage 3: decide which 2D points are the same 3D point."""
