"""One module for each format of projection stack. Each has ``read(path) -> Stack``."""
