"""Stage 5: fit shape and views to the images."""
