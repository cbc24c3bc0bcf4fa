"""Collecting a file's faults, so that the user sees them together."""

from ..market.errors import InputError

_SHOWN = 20


class Faults:
    def __init__(self) -> None:
        self._lines: list[str] = []

    @property
    def full(self) -> bool:
        """Whether further faults are only counted, so that a costly hint would be wasted."""
        return len(self._lines) >= _SHOWN

    def add(self, place: str, cause: str) -> None:
        self._lines.append(f"{place}: {cause}")

    def raise_any(self) -> None:
        if self._lines:
            hidden = len(self._lines) - _SHOWN
            more = [f"... and {hidden} more"] if hidden > 0 else []
            raise InputError("\n".join(self._lines[:_SHOWN] + more))
