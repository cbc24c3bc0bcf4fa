"""A comparison's runs, each checked against its case before any starts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ...market.errors import InputError, UnsupportedError
from ...scenarios.format.locate import locate
from ...scenarios.format.public import read_system
from ..files.folders import numbered
from ..plans.plan import Plan, make_plan
from ..results.resuming import fingerprint_of
from .lateness import shared_links, untimed_settings
from .variants import BENCHMARK, SchemeChoice, Variant, benchmark_of, variants_of, with_benchmarks

# In rising order of the time that they take over a real day. All others are quicker.
_SLOW = {name: rank for rank, name in enumerate(("exact", "aggregation", "benders"), start=1)}


@dataclass(frozen=True)
class Entry:
    place: int
    """In the finished table."""
    benchmark: int
    """The place of the run that it is measured against."""
    source: str | Path
    case: str
    variant: Variant
    plan: Plan | UnsupportedError


@dataclass(frozen=True)
class Agenda:
    entries: Sequence[Entry]
    """In the order in which they run."""

    @cached_property
    def has_deadline(self) -> bool:
        return any(entry.variant.options.get("deadline") for entry in self.entries)

    @cached_property
    def unlabelled(self) -> set[str]:
        """The settings that tell no two runs apart, and that would only lengthen their labels."""
        every = [entry.variant.options for entry in self.entries]
        names = {"samples"} if len({options.get("samples") for options in every}) == 1 else set()
        measured = [e.variant.options for e in self.entries if e.place != e.benchmark]
        return {*names, *(shared_links(measured) if self.has_deadline else ())}

    @cached_property
    def fingerprint(self) -> str:
        plans = [entry.plan for entry in self.entries if isinstance(entry.plan, Plan)]
        layout = [
            (e.place, e.case, e.variant.scheme, e.variant.if_linked, isinstance(e.plan, Plan))
            for e in self.entries
        ]
        return fingerprint_of(plans, layout)


def agenda_of(
    cases: Sequence[str | Path],
    schemes: str | Path | Iterable[SchemeChoice] | None,
    options: Mapping[str, Any],
) -> Agenda:
    """Of the usual schemes, the quick ones run first. Those that a user names run in that order."""
    if not cases:
        raise InputError("a comparison needs at least one case")
    systems = [read_system(locate(case)) for case in cases]
    named = [schemes] if isinstance(schemes, str | Path) else schemes
    variants = variants_of(named, options, systems)
    untimed = untimed_settings([variant.options for variant in variants], cases)
    # `common` under the deadline stays, as a run like any other.
    variants = with_benchmarks(variants, untimed)
    entries: list[Entry] = []
    for source, system in zip(cases, systems, strict=True):
        first, taken = len(entries), {entry.case for entry in entries}
        case = next(name for name in numbered(system.name) if name not in taken)
        for place, variant in enumerate(variants, start=first):
            benchmark = first + variants.index(benchmark_of(variant, untimed))
            entries.append(Entry(place, benchmark, source, case, variant, plan_of(source, variant)))
    if not named:
        entries.sort(key=lambda entry: _SLOW.get(entry.variant.scheme, 0))
    return Agenda(entries)


def plan_of(case: str | Path, variant: Variant) -> Plan | UnsupportedError:
    try:
        return make_plan(case, variant.scheme, variant.options)
    except UnsupportedError as error:
        if variant.scheme == BENCHMARK:
            raise
        return error
