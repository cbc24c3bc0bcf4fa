"""When each message arrives, and what becomes of one that misses a deadline."""
