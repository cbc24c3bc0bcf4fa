"""Who tells whom what, in which order. No sockets, no files."""
