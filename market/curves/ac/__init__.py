"""The cost curve of an `ac` grid, of dispatches that a power flow has confirmed."""
