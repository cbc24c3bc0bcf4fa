"""The files of a scenario, one module for each."""
