"""The markets: one model for each thing that an operator decides."""
