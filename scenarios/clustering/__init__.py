"""Reducing a year to representative days."""
