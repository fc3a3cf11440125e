"""Point sources, fitted to their images."""
