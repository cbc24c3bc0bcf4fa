"""Grids that are solved together, while each operator runs only its own power flow."""
