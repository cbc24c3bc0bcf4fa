"""Forecast errors: drawing them, following them through a grid, and the margins they call for."""
