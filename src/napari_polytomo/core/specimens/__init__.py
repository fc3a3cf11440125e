"""The geometry of a scan that has no markers, from its pixels."""
