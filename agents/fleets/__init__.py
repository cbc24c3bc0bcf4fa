"""Populations of small devices, and the few bids into which their FSP pools them."""
