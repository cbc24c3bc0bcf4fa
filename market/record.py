"""The base of all data that crosses a folder or a socket."""

from typing import TypeVar

import msgspec

T = TypeVar("T")


class Record(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Frozen and typed. Decoding refuses a field that the type does not declare."""


def always(default: T) -> T:
    """A field's default that is written even under `omit_defaults`."""
    return msgspec.field(default_factory=lambda: default)


def plain(value: object) -> object:
    """msgspec's `enc_hook`, so that users can pass NumPy's values and ranges."""
    if isinstance(value, range):
        return list(value)
    if (to_list := getattr(value, "tolist", None)) is None:
        raise TypeError(f"a {type(value).__name__} is not plain data")
    return to_list()
