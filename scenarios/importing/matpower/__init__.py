"""Reading a MATPOWER case, without running its code."""
