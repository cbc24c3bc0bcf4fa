"""Synthetic scenarios, and the template for a new one."""
