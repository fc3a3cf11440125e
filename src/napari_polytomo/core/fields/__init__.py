"""Many particles in one tilt series: finding, following and fitting them together."""
