"""A PyPSA network's tables, whichever kind of file they came from."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ....market.errors import InputError, did_you_mean
from ...tables.cells import Cell, Notation, Unusable, bus_name, quoted, tidy
from ..network import Series
from .attributes import default_of

_TRUTH = {
    **dict.fromkeys(("true", "1", "1.0", "1,0", "yes", "wahr", "vrai"), True),
    **dict.fromkeys(("false", "0", "0.0", "0,0", "no", "falsch", "faux"), False),
}


@dataclass(frozen=True)
class Varying:
    """An attribute's values in each snapshot, for the components that have their own."""

    file: str
    rows: Sequence[str]
    """What an error calls each snapshot."""
    columns: Mapping[str, Series]


@dataclass
class Table:
    """One kind of component. A table that is not in the file has no names."""

    component: str
    file: str = ""
    names: Sequence[str] = ()
    places: Sequence[str] = ()
    columns: Mapping[str, Sequence[Cell]] = field(default_factory=dict)
    notation: Notation = field(default_factory=lambda: Notation((), ","))
    readers: dict[str, Callable[[], Varying]] = field(default_factory=dict)
    """By attribute. Most series of a solved network are results, and are never read."""
    piecewise: dict[str, str] = field(default_factory=dict)
    """For each attribute that has piecewise curves, where they are."""
    blanks: dict[str, None] = field(default_factory=dict)
    """The cells that were empty, though their default is a number."""
    added: set[int] = field(default_factory=set)
    """The rows that the file does not have, and whose empty cells are nobody's slip."""
    _read: dict[str, Varying] = field(default_factory=dict)

    def varying(self, attribute: str) -> Varying | None:
        if attribute in self.readers and attribute not in self._read:
            found = self._read[attribute] = self.readers[attribute]()
            for name in found.columns.keys() - set(self.names):
                hint = did_you_mean(name, self.names)
                raise InputError(f"{found.file}: {quoted(name)} is not in {self.file}{hint}")
        return self._read.get(attribute)

    def rows(self, size: int = 1) -> Iterator["Component"]:
        """`size` is the number of snapshots that are used, from the first on."""
        first: dict[str, str] = {}
        for i, (name, place) in enumerate(zip(self.names, self.places, strict=True)):
            if not name:
                raise InputError(f"{place}: the name is empty")
            if name in first:
                raise InputError(f"{place}: {quoted(name)} is already in {first[name]}")
            first[name] = place
            yield Component(self, i, size)


@dataclass(frozen=True, eq=False)
class Component:
    """A row of a table, with PyPSA's default for whatever is missing."""

    table: Table
    index: int
    size: int

    @property
    def name(self) -> str:
        return self.table.names[self.index]

    @property
    def place(self) -> str:
        return self.table.places[self.index]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def _cell(self, attribute: str) -> str | float:
        column = self.table.columns.get(attribute)
        if isinstance(cell := "" if column is None else column[self.index], Unusable):
            raise self.error(f"{attribute} {cell.cause}")
        return "" if isinstance(cell, float) and math.isnan(cell) else cell

    def _default(self, attribute: str) -> Any:
        return default_of(self.table.component, attribute)

    def text(self, attribute: str) -> str:
        return name_of(self._cell(attribute)) or self._default(attribute)

    def flag(self, attribute: str) -> bool:
        if (cell := self._cell(attribute)) == "":
            return self._default(attribute)
        if (truth := _TRUTH.get(str(cell).lower())) is None:
            raise self.error(f"{attribute} is {quoted(str(cell))}, and must be True or False")
        return truth

    def _number(self, attribute: str) -> float:
        try:
            return number_of(self._cell(attribute), self.table.notation)
        except ValueError as error:
            raise self.error(f"{attribute} {error}") from None

    def number(self, attribute: str, infinite: bool = False) -> float:
        """The static value. It is NaN only where that is the default."""
        value, default = self._number(attribute), self._default(attribute) or 0.0
        if math.isinf(value) and not (infinite or math.isinf(default)):
            raise self.error(f"{attribute} is {value:g}, and must be finite")
        in_file = attribute in self.table.columns and self.index not in self.table.added
        if math.isnan(value) and math.isfinite(default) and in_file:
            self.table.blanks[f"{attribute} in {self.place}"] = None
        return default if math.isnan(value) else value

    def gives(self, attribute: str) -> bool:
        """Whether its cell has a number."""
        return not math.isnan(self._number(attribute))

    def coordinate(self, attribute: str) -> float:
        """NaN, for whatever is no number."""
        try:
            return self._number(attribute)
        except InputError:
            return math.nan

    def has_series(self, attribute: str) -> bool:
        varying = self.table.varying(attribute)
        return varying is not None and self.name in varying.columns

    def series(self, attribute: str) -> Series:
        """In each snapshot. The component's own series replaces the static value."""
        varying = self.table.varying(attribute)
        if varying is None or self.name not in varying.columns:
            return np.full(self.size, self.number(attribute))
        values = varying.columns[self.name][: self.size]
        may_lack = math.isnan(self._default(attribute))
        for i in np.flatnonzero(np.isinf(values) if may_lack else ~np.isfinite(values)).tolist():
            cause = "is not finite" if math.isinf(values[i]) else "is empty"
            where = f"{varying.file} {varying.rows[i]}"
            raise InputError(f"{where}: {attribute} of {quoted(self.name)} {cause}")
        return values

    def steady(self, attribute: str) -> float:
        """For what a scenario cannot change from one period to the next."""
        if np.ptp(values := self.series(attribute)):
            raise self.error(
                f"{attribute} varies from {values.min():g} to {values.max():g} over the snapshots, "
                "and a scenario has one value for all; give it one, or keep fewer snapshots"
            )
        return float(values[0])


@dataclass
class Saved:
    """All that a file or a folder holds."""

    label: str
    tables: dict[str, Table]
    """One for each key of `DEFAULTS`."""
    unknown: list[str] = field(default_factory=list)
    """Files or variables."""
    respelt: list[str] = field(default_factory=list)
    """Columns whose names differ from PyPSA's in letter case or spacing."""
    single_precision: bool = False
    left_out: dict[str, list[str]] = field(default_factory=dict)
    """Warnings on how its tables came to be PyPSA's, each with its names."""

    @cached_property
    def _facts(self) -> Component | None:
        table = self.tables["network"]
        return Component(table, 0, 1) if table.names else None

    def is_before(self, *version: int) -> bool:
        """Whether an older PyPSA wrote it. A folder made by hand counts as the newest."""
        written = re.findall(r"[0-9]+", self._facts.text("pypsa_version") if self._facts else "")
        return bool(written) and (*map(int, written), 0, 0)[:3] < version

    @cached_property
    def is_optimised(self) -> bool:
        """Whether it holds the results of `optimize()`."""
        facts = self._facts
        if facts and not all(math.isnan(facts.number(n)) for n in ("objective", "_objective")):
            return True
        return "marginal_price" in self.tables["buses"].readers


def stochastic(place: str) -> InputError:
    return InputError(
        f"{place}: the network is stochastic, and a scenario has one future; "
        "save one of them, from n.get_scenario(NAME)"
    )


def name_of(cell: Cell) -> str:
    """As a scenario's tables would read it."""
    return bus_name(tidy(cell.moment if isinstance(cell, Unusable) else str(cell)))


def number_of(cell: Cell, notation: Notation) -> float:
    """NaN if it is empty. Unlike a scenario, PyPSA has `inf` and numbers of any size."""
    if isinstance(cell, Unusable):
        raise ValueError(cell.cause)
    if not isinstance(cell, str):
        return cell
    if not cell:
        return math.nan
    if "_" not in cell and (notation.mark == "." or "." not in cell):
        try:
            return float(cell)
        except ValueError:
            pass
    return notation.number(cell)
