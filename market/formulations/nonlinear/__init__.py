"""The searches that all grid models with losses share."""
