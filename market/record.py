"""The base of all data that crosses a folder or a socket."""

import msgspec


class Record(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Frozen and typed. Decoding refuses a field that the type does not declare."""
