"""Stage 4: from paired 2D points to 3D points and views."""
