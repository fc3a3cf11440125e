"""Solids, fitted to their images."""
