"""The active and reactive flows that a DSO can deliver, with their costs."""
