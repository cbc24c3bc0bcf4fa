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
from .messages import Message
from .options import Options, check_prices, flag, in_force, parse_options, respelled
from .scheme import DayScheme
from .steps.pricing import LEADING

T = TypeVar("T")

_IF_GIVEN = ("one_by_one", "counter_activation", "settlement", "cuts")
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
    return (*scheme.accepts, "one_by_one", "settlement", "price_cap")


def schemes_taking(option: str) -> list[str]:
    return [name for name, scheme in built_in().items() if option in taken_by(scheme)]


def configure(scheme: type[DayScheme], given: Mapping[str, object], system: System) -> DayScheme:
    """An option that would have no effect is refused, never ignored."""
    given = respelled(given)
    if isinstance(prices := given.get("price"), Mapping):
        given["price"] = with_keys_meant(prices, system.named("dso"))
    if (pricing := given.get("pricing")) in LEADING and not scheme.lets_the_tso_lead:
        leading = [name for name, other in built_in().items() if other.lets_the_tso_lead]
        raise UnsupportedError(
            f"--pricing {pricing} does not go with {scheme.name}: the TSO can pick its best price "
            f"only if that price alone sets each flow; use --scheme {' or '.join(leading)}"
        )
    for name in given:
        if name in Options.__struct_fields__ and name not in taken_by(scheme):
            raise InputError(
                f"{flag(name)} has no meaning for {scheme.name}, {_WHY_NOT.get(name, _NO_USE)}; "
                f"leave it out, or use a scheme that takes it: {', '.join(schemes_taking(name))}"
            )
    options = parse_options({**scheme.defaults, **given})
    check_prices(options, system)
    if system.meshed_dsos:
        _check_several_interfaces(scheme, options, system.meshed_dsos[0])
    if options.counter_activation == "no":
        _check_one_way(options)
    _check_remedies(options)
    if system.is_cascade:
        _check_cascade(scheme, options, system)
    return scheme(options)


def _check_remedies(options: Options) -> None:
    at_cost, capped = options.settlement == "cost", options.price_cap is not None
    if at_cost and capped:
        raise InputError("--price-cap has no effect with --settlement cost; leave one out")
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


def _check_cascade(scheme: type[DayScheme], options: Options, system: System) -> None:
    lower = [dso for dso, parent in system.parents.items() if parent != system.tso]
    where = f"{lower[0]} hangs under {system.parents[lower[0]]}"
    # A subclass of a built-in scheme may send anything, so it must say so itself.
    if not (scheme.cascades if scheme in built_in().values() else vars(scheme).get("cascades")):
        able = [name for name, other in built_in().items() if other.cascades]
        raise UnsupportedError(
            f"{scheme.name} has no part for a DSO between two operators, and {where}; "
            f"use one of {', '.join(able)}"
        )
    if options.pricing in ("optimal", *LEADING):
        raise UnsupportedError(
            f"--pricing {options.pricing} has the TSO price every interface, and {where}; "
            "use midpoint or fixed"
        )
    if options.cuts == "single":
        raise UnsupportedError(
            f"--cuts single has one master over all DSOs, and {where}; use --cuts per-dso"
        )
    for dso in (dso for dso in system.meshed_dsos if dso in lower):
        if not scheme.several_under_a_dso:
            able = [name for name, other in built_in().items() if other.several_under_a_dso]
            raise UnsupportedError(
                f"{scheme.name} needs a single interface between two DSOs, and {dso} has several "
                f"to {system.parents[dso]}; use one of {', '.join(able)}"
            )


def _check_several_interfaces(scheme: type[DayScheme], options: Options, dso: str) -> None:
    cause = f"needs a single interface per DSO, and {dso} has several"
    if not scheme.several_interfaces:
        able = [name for name, other in built_in().items() if other.several_interfaces]
        raise UnsupportedError(f"{scheme.name} {cause}; use one of {', '.join(able)}")
    if options.pricing in ("optimal", *LEADING):
        raise UnsupportedError(f"--pricing {options.pricing} {cause}; use midpoint or fixed")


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
