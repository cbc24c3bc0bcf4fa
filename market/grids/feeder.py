"""What a grid in three phases has beyond its buses and lines: the script that describes it."""

from ..record import Record


class Shape(Record, frozen=True, omit_defaults=True):
    """The mean of one of the script's shapes over a period."""

    name: str
    """With its class, as in `loadshape.homes`."""
    value: float
    reactive: float | None = None

    def plus(self, more: float) -> "Shape":
        """At the same power factor."""
        by = 1 + more / self.value if self.value else 1.0
        return Shape(self.name, self.value + more, self.reactive and by * self.reactive)


class PhaseMargin(Record, frozen=True):
    """The lower rating that the markets keep on one phase of a line, against forecast errors."""

    equipment: str
    phase: int
    """Its place among the line's, from 0."""
    limit_mva: float


class Feeder(Record, frozen=True, omit_defaults=True):
    """Its grid has a bus for each `BUS` and each `BUS.PHASE`, whose loads come on top of the
    script's. A line's `equipment` is the script's element, and only its rating counts."""

    script: str
    """OpenDSS commands, one on each line, that name no file."""
    sites: tuple[str, ...] = ()
    """The phases at which the voltage limits hold."""
    shapes: tuple[Shape, ...] = ()
    """With none, the script is solved as a snapshot."""
    demand: float = 1.0
    """A factor on the script's loads."""
    load_mw: float = 0.0
    load_mvar: float = 0.0
    """The part of the source bus's load that stands for the script's own loads and plants."""
    margins: tuple[PhaseMargin, ...] = ()
    max_unbalance: float | None = None
    """On the negative over the positive sequence, at each bus that has three phases."""
    unbalance_margins: tuple[tuple[str, float], ...] = ()
    """The buses at which the markets keep a lower one, against forecast errors."""
