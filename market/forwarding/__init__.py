"""How much of each bid is safe to forward, and the harm if more is."""
