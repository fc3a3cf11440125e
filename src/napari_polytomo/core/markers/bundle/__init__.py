"""A scan's geometry from its tracks."""
