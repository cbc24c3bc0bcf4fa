"""Collecting a file's faults, so that the user sees them together."""

from ...market.errors import InputError

_SHOWN = 20


class IrregularError(Exception):
    """A long file has a fault or is not ordinary, and only the general reader can tell which."""


class Faults:
    def __init__(self, in_scenario: bool = True) -> None:
        self._advice = "; `flexrelay check` lists all" if in_scenario else ""
        self.lines: list[str] = []
        self._told: set[str] = set()
        self.notes: list[str] = []
        """What the user may want to know, though it does not stop a run."""
        self.warnings: list[str] = []
        """Those of the notes that every run repeats."""

    @property
    def full(self) -> bool:
        """Whether further faults are only counted, so that a costly hint would be wasted."""
        return len(self.lines) >= _SHOWN

    def add(self, place: str, cause: str) -> None:
        """A row that stands for many periods would have each fault once in every period."""
        if (line := f"{place}: {cause}") not in self._told:
            self._told.add(line)
            self.lines.append(line)

    def include(self, error: InputError) -> None:
        self.lines.append(str(error))

    def note(self, place: str, remark: str) -> None:
        self.notes.append(f"{place}: {remark}")

    def warn(self, place: str, remark: str) -> None:
        self.note(place, remark)
        self.warnings.append(self.notes[-1])

    def raise_any(self) -> None:
        if self.lines:
            hidden = len(self.lines) - _SHOWN
            more = [f"... and {hidden:,} more{self._advice}"] if hidden > 0 else []
            raise InputError("\n".join(self.lines[:_SHOWN] + more))
