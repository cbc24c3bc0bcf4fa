"""Reading a PyPSA network, without running PyPSA."""
