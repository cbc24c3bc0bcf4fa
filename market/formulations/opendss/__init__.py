"""A feeder in three phases, which the engine of OpenDSS solves."""
