"""Stage 6: decide whether an answer can be trusted."""
