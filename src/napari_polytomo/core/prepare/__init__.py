"""Checked views, with their background, noise and support."""
