"""Finding a scheme by name, and setting it up with options that suit it."""

import importlib
import pkgutil
from collections.abc import Mapping
from functools import cache
from types import ModuleType
from typing import TypeVar

import msgspec

from ..market.errors import InputError, UnsupportedError, with_keys_meant
from ..market.system import System
from . import schemes
from .abilities import (
    check_settings,
    exchange_for,
    joined,
    lost_by,
    public_needs,
    refusal,
    schemes_for,
)
from .messages import Message
from .one_period import Scheme
from .options import (
    LEADING,
    OF_FORECASTS,
    Options,
    check_prices,
    flag,
    in_force,
    parse_options,
    respelled,
)
from .scheme import DayScheme

T = TypeVar("T")

_IF_GIVEN = ("one_by_one", "counter_activation", "settlement", "cuts", "controls", *OF_FORECASTS)
_NO_USE = "which has no use for it"
_WHY_NOT = {
    **dict.fromkeys(("pricing", "price"), "which has no Layer 1 with an interface price"),
    **dict.fromkeys(("step", "rsf", "refine"), "which prices no ladder of flows"),
    **dict.fromkeys(("penalty", "tolerance"), "which is not ADMM"),
    **dict.fromkeys(
        ("local_market", "procurement", "min_bid", "non_served_price"),
        "which is not one of Lind's market sequences",
    ),
    "cuts": "which is not Benders decomposition",
    "allocation": "which gives no connection an envelope",
    "gap": "which has no bounds that must meet",
    "max_points": "which sends no exact curve to clear on",
    "max_iterations": "which does not iterate to convergence",
    **dict.fromkeys(
        ("entry_threshold", "counter_activation"), "in which the TSO sees none of the DSOs' bids"
    ),
    "bidding": "which does not forward what a Layer 1 leaves",
}


@cache
def built_in() -> dict[str, type[DayScheme]]:
    """Every scheme in the `schemes` folder, by name."""
    modules = (
        importlib.import_module(f"{schemes.__name__}.{module.name}")
        for module in pkgutil.iter_modules(schemes.__path__)
    )
    return {k: v for module in modules for k, v in named_classes(module, DayScheme).items()}


@cache
def built_in_messages() -> dict[str, type[Message]]:
    """Those of the built-in schemes and their steps, by name."""
    built_in()
    own = (
        kind for kind in Message.__subclasses__() if kind.__module__.startswith(__package__ or "")
    )
    return {kind.__name__: kind for kind in own}


def named_classes(module: ModuleType, base: type[T]) -> dict[str, type[T]]:
    """The subclasses of `base` that a module defines and gives a `name`."""
    return {
        vars(value)["name"]: value
        for value in vars(module).values()
        if isinstance(value, type)
        and issubclass(value, base)
        and value.__module__ == module.__name__
        and "name" in vars(value)
    }


def taken_by(scheme: type[DayScheme]) -> tuple[str, ...]:
    """The options that a scheme accepts, and those that all do."""
    return (*scheme.accepts, "one_by_one", "settlement", "price_cap", "controls", *OF_FORECASTS)


def schemes_taking(option: str) -> list[str]:
    return [name for name, scheme in built_in().items() if option in taken_by(scheme)]


def configure(scheme: type[DayScheme], given: Mapping[str, object], system: System) -> DayScheme:
    """An option that would have no effect is refused, never ignored."""
    if not issubclass(scheme, Scheme) and (hasattr(scheme, "dso") or hasattr(scheme, "tso")):
        raise InputError(f"{scheme.name} has a role for one period, so its base must be Scheme")
    given = respelled(given)
    if isinstance(prices := given.get("price"), Mapping):
        given["price"] = with_keys_meant(prices, system.named("dso"))
    needs, exchanges = public_needs(system), scheme.exchanges()
    if not exchange_for(exchanges, joined(needs)):
        raise refusal(scheme.name, exchanges, needs)
    if (pricing := given.get("pricing")) in LEADING and not scheme.lets_the_tso_lead:
        suits = not joined(needs) & lost_by(Options(pricing=pricing))
        leading = [name for name, other in built_in().items() if other.lets_the_tso_lead]
        advice = f"use --scheme {' or '.join(leading)}" if suits else "leave it out"
        raise UnsupportedError(
            f"--pricing {pricing} does not go with {scheme.name}: the TSO can pick its best price "
            f"only if that price alone sets each flow; {advice}"
        )
    for name in given:
        if name in Options.__struct_fields__ and name not in taken_by(scheme):
            able = [own for own in schemes_taking(name) if own in schemes_for(joined(needs))]
            raise InputError(
                f"{flag(name)} has no meaning for {scheme.name}, {_WHY_NOT.get(name, _NO_USE)}; "
                f"leave it out{', or use a scheme that takes it: ' * bool(able)}{', '.join(able)}"
            )
    options = parse_options({**scheme.defaults, **given})
    check_prices(options, system)
    check_settings(exchanges, options, needs)
    if options.counter_activation == "no":
        _check_one_way(options)
    _check_remedies(options)
    return scheme(options)


def _check_remedies(options: Options) -> None:
    at_cost, capped = options.settlement == "cost", options.price_cap is not None
    if at_cost and capped:
        raise InputError("--price-cap has no effect with --settlement cost; leave one out")
    if at_cost and options.late_markup:
        raise InputError("--late-markup has no effect with --settlement cost; leave one out")
    marked_up = options.layer1_markup or options.layer2_markup
    if marked_up and (at_cost or (capped and options.bidding == "parallel")):
        remedy = "--settlement cost" if at_cost else "--price-cap"
        raise UnsupportedError(
            f"{remedy} does not go with a layer's mark-up, which every FSP adds whatever it costs; "
            "use --strategy markup"
        )


def _check_one_way(options: Options) -> None:
    clashes = {
        "--procurement separate, whose congestion market needs both directions": (
            options.procurement == "separate"
        ),
        "--non-served-price, as it would rather leave load unserved": options.non_served_price,
        f"--pricing {options.pricing}, whose prices come from curves that mix both directions": (
            options.pricing in ("optimal", *LEADING)
        ),
    }
    for clash in (clash for clash, given in clashes.items() if given):
        raise UnsupportedError(f"--counter-activation no does not go with {clash}")


def options_in_force(scheme: DayScheme) -> dict[str, object]:
    """The options that shape a run, defaults included."""
    usual = {
        name for name in _IF_GIVEN if getattr(scheme.options, name) == getattr(Options(), name)
    }
    names = [name for name in taken_by(type(scheme)) if name not in usual]
    return {
        name: msgspec.to_builtins(getattr(scheme.options, name))
        for name in names
        if in_force(name, scheme.options) and getattr(scheme.options, name) is not None
    }
