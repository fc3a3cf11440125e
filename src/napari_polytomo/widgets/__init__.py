"""The dock widgets, one a stage."""
