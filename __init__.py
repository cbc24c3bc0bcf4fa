"""flexrelay: a co-simulator of TSO-DSO flexibility markets. The API is `flexrelay.study`."""
