"""A method and its options. An option that would have no effect is refused."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import date
from pathlib import Path
from typing import Any

from ...market.errors import InputError, one_of, unknown

_EARLIER = {"days", "exclude", "adjust", "window", "gap", "cap"}
_OPTIONS = {
    **{method: _EARLIER | {"x", "y", "rank"} for method in ("high", "mid", "low")},
    "rolling": _EARLIER | {"x", "decay"},
    "mbma": {"window", "gap", "after"},
    "comparable-day": _EARLIER | {"y", "day", "match", "after"},
    "regression": _EARLIER | {"y", "regressors"},
    "control-group": _EARLIER | {"x", "control", "scale"},
    "self-reported": {"schedule", "fallback"},
}
_BASIS = {
    "mbma": "reads only the meter around the event",
    "comparable-day": "takes one of the last --y eligible days as it is",
    "regression": "fits the last --y days, all with the same weight",
    "control-group": "scales the --control meters over the last --x eligible days",
    "self-reported": "takes the schedule as declared; other options are for a --fallback",
}
_CHOICES = {
    "days": ("same-type", "same-weekday", "all"),
    "rank": ("event", "day"),
    "adjust": ("additive", "multiplicative"),
    "scale": ("ratio", "shift", "count"),
    "fallback": tuple(method for method in _OPTIONS if method != "self-reported"),
}


@dataclass(frozen=True)
class Rule:
    """None stands for an option that was not given. `window`, `gap` and `match` are in minutes."""

    method: str
    x: int | None = None
    y: int | None = None
    days: str | None = None
    exclude: frozenset[date] | None = None
    rank: str | None = None
    decay: float | None = None
    adjust: str | None = None
    window: int | None = None
    gap: int | None = None
    cap: float | None = None
    after: bool | None = None
    day: date | None = None
    match: int | None = None
    regressors: Path | None = None
    control: tuple[str, ...] | None = None
    scale: str | None = None
    schedule: Path | None = None
    fallback: str | None = None

    def __post_init__(self) -> None:
        one_of("method", self.method, _OPTIONS)
        given = self.options
        for name, value in given.items():
            if reason := _why_not(self.method, name, given):
                raise InputError(reason)
            _check_value(name, value)
        if self.method == "self-reported":
            if not self.schedule and not self.fallback:
                raise InputError("self-reported needs a --schedule, or a --fallback method")
            self.fallback_rule()
            return
        for name in ("x", "y"):
            if name not in given and not _why_not(self.method, name, given) and not self.day:
                other = ", or the --day itself" if self.method == "comparable-day" else ""
                raise InputError(f"{self.method} needs --{name}, a number of days{other}")
        if self.method == "control-group" and not self.control:
            raise InputError("control-group needs --control, the meters that took no part")
        if self.x and self.y and self.x > self.y:
            raise InputError(f"--x {self.x} is more than --y {self.y}, the days to choose from")
        if self.method == "mid" and self.x and self.y and (self.y - self.x) % 2:
            raise InputError("mid drops as many high days as low ones, so Y less X must be even")
        if self.adjust and self.window is None:
            raise InputError("--adjust needs --window, the minutes before the event to compare")

    @property
    def options(self) -> dict[str, Any]:
        """Those that were given."""
        return {name: value for name in OPTIONS if (value := getattr(self, name)) is not None}

    def fallback_rule(self) -> "Rule | None":
        rest = {k: v for k, v in self.options.items() if k not in _OPTIONS["self-reported"]}
        return Rule(self.fallback, **rest) if self.fallback else None


OPTIONS = tuple(field.name for field in fields(Rule)[1:])


def share_out(methods: Sequence[str], options: Mapping[str, Any]) -> list[Rule]:
    """A rule for each method, with the options that it can use. Every option must find one."""
    if not methods:
        raise InputError(f"give a method: {', '.join(_OPTIONS)}")
    for method in methods:
        one_of("method", method, _OPTIONS)
        if methods.count(method) > 1:
            raise InputError(f"--method {method} is given twice")
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name not in OPTIONS:
            raise InputError(unknown("option", name, OPTIONS))
        _check_value(name, value)
    for name in given:
        if all(reasons := [_why_not(method, name, given) for method in methods]):
            raise InputError("\n".join(dict.fromkeys(reasons)))
    return [
        Rule(method, **{k: v for k, v in given.items() if not _why_not(method, k, given)})
        for method in methods
    ]


def _why_not(method: str, name: str, given: Mapping[str, Any]) -> str:
    """Why the method has no use for the option, or nothing if it has."""
    if name not in _OPTIONS[method]:
        if method == "self-reported" and given.get("fallback") in _CHOICES["fallback"]:
            return _why_not(given["fallback"], name, given)
        basis = f", which {_BASIS[method]}" if method in _BASIS else ""
        return f"--{name} does not apply to {method}{basis}"
    if name in ("match", "after") and method == "comparable-day" and "day" in given:
        return f"--{name} is for finding the most alike day, but --day names it"
    if name in ("x", "days", "exclude") and method == "control-group":
        counted = given.get("scale") == "count"
        return f"--{name} does not apply to --scale count, which reads no earlier day" * counted
    own = method == "mbma" or (name == "gap" and method == "comparable-day" and "day" not in given)
    if name in ("window", "gap", "cap") and not own and "adjust" not in given:
        return f"--{name} applies only with --adjust"
    return ""


def _check_value(name: str, value: Any) -> None:
    if name in _CHOICES and value not in _CHOICES[name]:
        raise InputError(unknown(f"--{name}", str(value), _CHOICES[name]))
    if name in ("x", "y", "window", "gap", "match"):
        least = 0 if name == "gap" else 1
        if not isinstance(value, int) or not least <= value <= 1440:
            raise InputError(f"--{name} must be a whole number from {least} to 1440")
    if name == "decay" and not 0 < value <= 1:
        raise InputError("--decay must be above 0 and at most 1")
    if name == "cap" and not 0 <= value <= 1:
        raise InputError("--cap is a fraction from 0 to 1, such as 0.2 for 20%")
