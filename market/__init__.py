"""The mathematics: bids, grids, curves, OR-Tools models and trimming. No messages, no files.

Prefer `math.fsum` for floats, as `sum` rounds them differently from Python 3.12 on.
"""
