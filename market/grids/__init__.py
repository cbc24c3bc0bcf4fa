"""Grids, their limits and their power flows. No market."""
