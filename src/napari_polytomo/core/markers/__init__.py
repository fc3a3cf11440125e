"""Calibration of a scan from its markers."""
