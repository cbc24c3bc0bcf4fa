"""The names that an operator gives its lines.

Its markets and its messages know a line only by its ends, so a name can change no result. The
names are put in as the operator reports.
"""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from .controls import changers
from .grid import Grid
from .limits import BrokenLimit, Violation, angle_across, line_names

_CLASSES = ("transformer.", "autotrans.", "reactor.", "capacitor.")


def line_called(name: str) -> str:
    """A script's other elements have their class in their names."""
    return name if name.startswith(_CLASSES) else f"line {name}"


class LineNames:
    def __init__(self, operator: str, grid: Grid, names: Sequence[str]) -> None:
        """`names` has one for each line, which may be empty, or else none at all."""
        self._operator = operator
        own = zip(line_names(grid), names, strict=True) if names else ()
        lines = {label: line_called(name) for label, name in own if name}
        self._elements = lines | {angle_across(k): angle_across(x) for k, x in lines.items()}
        for label, shown in list(self._elements.items()):
            self._elements[f"{label} after an outage"] = f"{shown} after an outage"
            self._elements[f"{label} (reactive)"] = f"{shown} (reactive)"
        self.changers = {
            ends: " + ".join(filter(None, (names[i] for i in tap.lines)))
            for ends, tap in (changers(grid.lines) if names else {}).items()
        }
        """By FROM-TO. Parallel rows move as one, and so are named together."""

    def __bool__(self) -> bool:
        return bool(self._elements)

    def element(self, label: str) -> str:
        return self._elements.get(label, label)

    def limit(self, name: str) -> str:
        """For a `Limit.name`."""
        element, joint, outage = name.removesuffix(" out").partition(" with ")
        if name in self._elements or not (joint and name.endswith(" out")):
            return self.element(name)
        return f"{self.element(element)} with {self.element(outage)} out"

    def violation(self, found: Violation) -> Violation:
        """One in another operator's grid stays as it is."""
        if found.operator != self._operator:
            return found
        outage = found.outage and self.element(found.outage)
        return replace(found, element=self.element(found.element), outage=outage)

    def broken(self, limit: BrokenLimit) -> BrokenLimit:
        return replace(limit, element=self.element(limit.element))

    def taps(self, ratios: Mapping[str, float]) -> dict[str, float]:
        return {self.changers.get(ends) or ends: ratio for ends, ratio in ratios.items()}
