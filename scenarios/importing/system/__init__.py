"""A whole scenario from other tools' grids, with their limits, profiles and costs."""
