"""ZeroMQ routing, identity and the journal."""
