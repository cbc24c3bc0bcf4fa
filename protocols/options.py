"""A run's options: their defaults, their ranges, and which go together."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, get_args

import msgspec

from ..market.bids.bid import Measure
from ..market.errors import InputError, meant, unknown
from ..market.record import Record, plain
from ..market.system import System

Pricing = Literal["none", "no-change", "midpoint", "optimal", "fixed", "strategic", "cap-floor"]
CounterActivation = Literal["yes", "no"]
Settlement = Literal["bid", "cleared", "cost"]
Bidding = Literal["same", "parallel", "reprice"]
Procurement = Literal["joint", "separate"]
LocalForm = Literal["opf", "ptdf"]
Rsf = Literal["primal", "dual"]
Cuts = Literal["per-dso", "single"]
Allocation = Literal["equal", "pro-rata", "most"]
Delivery = Literal["relative", "cap"]
Controls = Literal["all", "taps", "reactive", "fixed"]

USUAL_STEP_MW = 0.1
OF_FORECASTS = ("delivery", "risk", "real_time", "late_markup")
LEADING = ("strategic", "cap-floor")
"""The pricings under which the TSO picks the price that suits it."""


class Options(Record, frozen=True):
    pricing: Pricing = "none"
    price: dict[str, float] = msgspec.field(default_factory=dict)
    price_range: tuple[float, float] = (-1000.0, 1000.0)
    band: tuple[float, float] = (0.5, 1.5)
    entry_threshold: float = 0.0
    bidding: Bidding = "same"
    split: float = 0.5
    layer1_markup: float = 0.0
    layer2_markup: float = 0.0
    local_market: LocalForm = "opf"
    procurement: Procurement = "joint"
    min_bid: float = 0.0
    non_served_price: float | None = None
    step: float | None = USUAL_STEP_MW
    rsf: Rsf = "primal"
    refine: int = 0
    max_points: int | None = None
    gap: float | None = None
    penalty: float | None = 20.0
    tolerance: float = 1e-5
    max_iterations: int | None = 1000
    one_by_one: bool = False
    counter_activation: CounterActivation = "yes"
    settlement: Settlement = "bid"
    price_cap: float | None = None
    cuts: Cuts = "per-dso"
    controls: Controls = "all"
    delivery: Delivery = "relative"
    risk: float | None = None
    real_time: bool = False
    late_markup: float = 0.0
    allocation: Allocation = "equal"

    @property
    def moving(self) -> tuple[Measure, ...]:
        """What bids and controls may move."""
        own: dict[Measure, str] = {"mw": self.controls, "tap": "taps", "mvar": "reactive"}
        return tuple(unit for unit, word in own.items() if self.controls in ("all", word))


CHOICES: dict[str, tuple[str, ...]] = {
    "pricing": get_args(Pricing),
    "bidding": get_args(Bidding),
    "local_market": get_args(LocalForm),
    "procurement": get_args(Procurement),
    "rsf": get_args(Rsf),
    "cuts": get_args(Cuts),
    "allocation": get_args(Allocation),
    "controls": get_args(Controls),
    "delivery": get_args(Delivery),
    "counter_activation": get_args(CounterActivation),
    "settlement": get_args(Settlement),
}

# An option that means something only while another has one of certain values.
ONLY_WITH: dict[str, tuple[str, tuple[str, ...]]] = {
    "price": ("pricing", ("fixed",)),
    "price_range": ("pricing", ("strategic",)),
    "band": ("pricing", ("cap-floor",)),
    "split": ("bidding", ("parallel",)),
    "layer1_markup": ("bidding", ("parallel",)),
    "layer2_markup": ("bidding", ("parallel", "reprice")),
}

Range = tuple[Callable[[Any], bool], str]
"""A test of a value, and what is wanted in words."""

_PAIR = (lambda pair: -1e6 <= pair[0] <= pair[1] <= 1e6, "LOW and HIGH, in order, within ±1e6")
_MARKUP = (lambda percent: -100 <= percent <= 1e4, "a percentage from -100 to 10000")
_RANGES: dict[str, Range] = {
    "price": (
        lambda prices: all(abs(p) <= 1e9 for p in prices.values()),
        "each DSO's price within ±1e9",
    ),
    "price_range": _PAIR,
    "band": _PAIR,
    "entry_threshold": (lambda mw: 0 <= mw < math.inf, "a number of MW, at least 0"),
    "min_bid": (lambda mw: 0 <= mw < math.inf, "a number of MW, at least 0"),
    "non_served_price": (lambda price: 0 < price <= 1e7, "a price above 0, up to 1e7"),
    "price_cap": (lambda price: 0 <= price <= 1e7, "a price from 0 to 1e7"),
    "split": (lambda share: 0 <= share <= 1, "a fraction from 0 to 1"),
    "layer1_markup": _MARKUP,
    "layer2_markup": _MARKUP,
    "step": (lambda mw: mw is None or 1e-6 <= mw < math.inf, "a number of MW, at least 0.000001"),
    "one_by_one": (lambda _: True, "True or False"),
    "real_time": (lambda _: True, "True or False"),
    "late_markup": _MARKUP,
    "risk": (lambda share: share is None or 1e-3 <= share <= 0.5, "a fraction from 0.001 to 0.5"),
    "refine": (lambda count: 0 <= count <= 10, "a whole number from 0 to 10"),
    "max_points": (lambda count: count is None or count >= 2, "a whole number, at least 2"),
    "penalty": (lambda rho: rho is None or 1e-3 <= rho <= 1e4, "a number from 0.001 to 10000"),
    "gap": (lambda share: share is None or 1e-9 <= share <= 1, "a fraction from 1e-9 to 1"),
    "tolerance": (lambda size: 1e-6 <= size < math.inf, "a number, at least 0.000001"),
    "max_iterations": (lambda n: n is None or 1 <= n <= 10**6, "a whole number from 1 to 1000000"),
}


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def respelled(given: Mapping[str, Any]) -> dict[str, Any]:
    """With each choice in its own letter case."""
    if isinstance(allowed := given.get("counter_activation"), bool):
        given = {**given, "counter_activation": "yes" if allowed else "no"}
    return {name: meant(value, CHOICES.get(name, ())) for name, value in given.items()}


def checked(
    kind: type[Record], given: Mapping[str, object], ranges: Mapping[str, Range]
) -> dict[str, Any]:
    """Each value as the type of its field in `kind`, once it is found to be in range."""
    fields = {field.name: field.type for field in msgspec.structs.fields(kind)}
    values: dict[str, Any] = {}
    for name, value in given.items():
        if name not in fields:
            raise InputError(unknown("option", name, fields))
        if name in CHOICES and value not in CHOICES[name]:
            raise InputError(unknown(flag(name), str(value), CHOICES[name]))
        in_range, wanted = ranges.get(name, (lambda _: True, ""))
        try:
            builtin = msgspec.to_builtins(value, enc_hook=plain)
            values[name] = msgspec.convert(builtin, fields[name], strict=False)
            valid = in_range(values[name])
        except (msgspec.ValidationError, TypeError):
            valid = False
        if not valid:
            raise InputError(f"{flag(name)} takes {wanted}, not {value!r}")
    return values


def parse_options(given: Mapping[str, object]) -> Options:
    """Check each option by itself, and those that depend on another."""
    options = Options(**checked(Options, given, _RANGES))
    if "late_markup" in given and not options.real_time:
        raise InputError(
            "--late-markup has no effect without --real-time; add that, or leave it out"
        )
    for name in given:
        if not in_force(name, options):
            parent, wanted_values = ONLY_WITH[name]
            raise InputError(
                f"{flag(name)} has no effect with {flag(parent)} {getattr(options, parent)}; "
                f"use {flag(parent)} {' or '.join(wanted_values)}, or leave it out"
            )
    return options


def in_force(name: str, options: Options) -> bool:
    if name not in ONLY_WITH:
        return True
    parent, values = ONLY_WITH[name]
    return getattr(options, parent) in values


def check_prices(options: Options, system: System) -> None:
    dsos = system.named("dso")
    for name in options.price:
        if name not in dsos:
            raise InputError("--price: " + unknown("DSO", name, dsos))
    if options.pricing == "fixed" and (missing := [d for d in dsos if d not in options.price]):
        raise InputError(
            f"--pricing fixed needs a price for every DSO; add --price {missing[0]}=VALUE"
            + (f" and the same for {', '.join(missing[1:])}" if missing[1:] else "")
        )
