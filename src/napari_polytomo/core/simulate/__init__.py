"""Simulated scenes with known answers."""
