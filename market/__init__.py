"""The mathematics: bids, grids, curves, OR-Tools models and trimming. No messages, no files."""
