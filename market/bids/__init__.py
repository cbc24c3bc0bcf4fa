"""Bids, an operator's book of them, and the energy links between periods."""
