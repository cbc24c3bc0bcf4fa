"""Which runs a comparison makes on each case."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...agents.plugins import SCHEMES
from ...market.errors import InputError
from ...market.system import System
from ...protocols.catalogue import schemes_taking, taken_by
from ...protocols.options import Options, flag, respelled

SchemeChoice = str | Path | tuple[str | Path, Mapping[str, Any]]

BENCHMARK = "common"
_MAY_BE_NONE = ("risk", "deadline", "absent", "network")
_USUAL = (
    "fragmented",
    "sequential",
    "three-layer",
    "filtering",
    "prequalification",
    "centralized",
    "envelope",
    "idealized",
    "aggregation",
    "benders",
    "exact",
)
# Over a real day, `benders` would take longer than all the others together.
_BRIEF = {"max_iterations": 20}
_PRICINGS = ["none", "optimal", "midpoint"]
# The rows of Ananduta's Table 1, then the two schemes that are not in it.
_TABLE_1: tuple[SchemeChoice, ...] = (
    ("three-layer", {"pricing": _PRICINGS}),
    ("filtering", {"pricing": _PRICINGS}),
    ("aggregation", {"step": [0.03, 0.1, 0.5, 1.3]}),
    ("fragmented", {"pricing": "midpoint"}),
    ("envelope", {"pricing": "midpoint"}),
    "exact",
)
_BOTH_WAYS = {"procurement": ["joint", "separate"]}
# The rows of Lind's Table 3.4, then the scheme that is not in it.
_SEQUENCES: tuple[SchemeChoice, ...] = (
    (BENCHMARK, _BOTH_WAYS),
    ("multilevel", {"local_market": ["opf", "ptdf"], **_BOTH_WAYS}),
    "exact",
)


@dataclass(frozen=True)
class Variant:
    scheme: str
    options: dict[str, Any] = field(default_factory=dict)
    if_linked: dict[str, Any] = field(default_factory=dict, compare=False)
    """More defaults, where the benchmark finds that energy links tie the periods."""


def variants_of(
    schemes: Iterable[SchemeChoice] | None, options: Mapping[str, Any], systems: Sequence[System]
) -> list[Variant]:
    """The benchmark first. An option that none of the schemes takes is refused."""
    given = {name: value for name, value in options.items() if value not in (None, [], ())}
    chosen = list(schemes or _usual_for(systems))
    named = [(each, {}) if isinstance(each, str | Path) else each for each in chosen]
    named = [(SCHEMES.spelled(name), own) for name, own in named]
    if not schemes:
        named = [(name, {k: v for k, v in own.items() if k not in given}) for name, own in named]
    variants: list[Variant] = []
    unused = dict(given)
    for name, own in named:
        accepts = taken_by(SCHEMES.resolve(name)[0])
        # What is no scheme's option concerns the run itself, and goes to every run.
        shared = {k: v for k, v in given.items() if k in accepts or not _is_scheme_option(k)}
        unused = {k: v for k, v in unused.items() if k not in shared}
        for combination in combinations({**shared, **own}):
            for option in ("procurement", "controls"):
                if combination.get(option) == getattr(Options(), option):
                    del combination[option]
            brief = _BRIEF if not schemes and name == "benders" else {}
            if (variant := Variant(str(name), combination, brief)) not in variants:
                variants.append(variant)
    for name in unused:
        raise InputError(
            f"{flag(name)} has no meaning for these schemes; leave it out, "
            f"or add a scheme that takes it: {', '.join(schemes_taking(name))}"
        )
    return with_benchmarks(variants)


def with_benchmarks(variants: Sequence[Variant], untimed: Collection[str] = ()) -> list[Variant]:
    benchmarks: list[Variant] = []
    for variant in variants:
        if (benchmark := benchmark_of(variant, untimed)) not in benchmarks:
            benchmarks.append(benchmark)
    return benchmarks + [variant for variant in variants if variant not in benchmarks]


def _usual_for(systems: Sequence[System]) -> Sequence[SchemeChoice]:
    if any(s.meshed_dsos or any(at.subscription for at in s.interfaces) for s in systems):
        return _SEQUENCES
    return _TABLE_1 if systems[1:] else _USUAL


def benchmark_of(variant: Variant, untimed: Collection[str] = ()) -> Variant:
    """The joint common market under the same rules, such as an entry threshold or a risk.

    It lacks the `untimed` settings, so that the inefficiency includes what lateness costs.
    """
    accepts = set(taken_by(SCHEMES.resolve(BENCHMARK)[0])) - {"procurement", "one_by_one"}
    defaults = Options()
    options = {
        name: value
        for name, value in variant.options.items()
        if name == "controls"
        or not _is_scheme_option(name)
        or (name in accepts and value != getattr(defaults, name))
    }
    return Variant(BENCHMARK, {k: v for k, v in options.items() if k not in untimed})


def _is_scheme_option(name: str) -> bool:
    return name in Options.__struct_fields__


def combinations(options: Mapping[str, Any]) -> list[dict[str, Any]]:
    choices = [_values(name, value) for name, value in options.items()]
    every = [
        respelled(dict(zip(options, values, strict=True))) for values in itertools.product(*choices)
    ]
    every = [{k: v for k, v in own.items() if not _says_none(k, v)} for own in every]
    # Where no run has what an option needs, it stays, and is refused as in a single run.
    usable = {name for own in every for name, has_use in _uses(own).items() if has_use}
    return [{k: v for k, v in own.items() if k not in usable or _uses(own)[k]} for own in every]


def _says_none(name: str, value: object) -> bool:
    if name == "real_time":
        return value is False
    is_empty = name == "absent" and value in ([], ())
    return is_empty or (name in _MAY_BE_NONE and str(value).casefold() == "none")


def _uses(options: Mapping[str, Any]) -> dict[str, bool]:
    """Whether a run has a use for each option that needs another."""
    return {
        "late_markup": options.get("real_time") is True,
        "absent": "deadline" in options,
        "compute": str(options.get("clock")).casefold() == "simulated",
        "outage_length": bool(options.get("outage_share"))
        or "outage_share" in str(options.get("link")),
    }


def _values(name: str, value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if name in ("factors", "device") or not isinstance(value, list | tuple | range):
        return [value]
    is_pair = isinstance(getattr(Options(), name, None), tuple)
    return [value] if is_pair and not isinstance(value[0], list | tuple) else list(value)
