"""A grid and its bids as rows and variables of a program."""
