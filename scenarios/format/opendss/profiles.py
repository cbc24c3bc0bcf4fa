"""An OpenDSS script's shapes as its operator's profiles, which its tables may replace or doubt.

The load shape `homes` is the profile `homes`, and its `qmult` is `homes.qmult`. A temperature's
shape keeps its class, as in `tshape.air`.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ....market.errors import did_you_mean, meant
from ....market.formulations.opendss.commands import ScriptError
from ....market.formulations.opendss.commands import quoted as for_the_engine
from ....market.grids.feeder import Shape
from ....market.periods import Periods
from ...tables.cells import quoted
from ...tables.faults import Faults
from ...tables.sheets import is_offered
from ..forecasts import ACTUAL_FILE, ERRORS_FILE, Forecast, saved_name, scan_forecast
from ..profiles import PROFILES_FILE, Profiles, in_memory, scan_profiles
from .script import Script
from .shapes import Series, daily_series, enabled
from .storage import check_storage

_QMULT = ".qmult"
# The status of a load that follows no shape.
_FIXED = 1
_NO_SHAPES = (
    "; nothing follows one, so add lines such as New Loadshape.homes npts=1 mult=[1] and "
    "BatchEdit Load..* daily=homes"
)


@dataclass(frozen=True)
class Shapes:
    """Those that a script's elements follow."""

    names: Mapping[str, str] = field(default_factory=dict)
    """By profile, with their class."""
    of_plants: frozenset[str] = frozenset()
    of_loads_in_kw: frozenset[str] = frozenset()
    """The profiles that give a load's kW or kvar, and are no factor on them."""
    loads_mw: Mapping[str, float] = field(default_factory=dict)
    """For a unit of each profile. The loads that follow none are under the empty name."""

    def at(self, profiles: Profiles, period: int) -> tuple[Shape, ...]:
        return tuple(
            Shape(
                whole,
                profiles[name][period - 1],
                profiles[name + _QMULT][period - 1] if name + _QMULT in profiles else None,
            )
            for name, whole in self.names.items()
        )


def scan_shapes(
    script: Script, folder: Path, periods: Periods, faults: Faults, checked: bool
) -> tuple[Shapes, Profiles, Forecast]:
    """It may add commands to the script. One period is its snapshot, unless a table says more."""
    has_periods = len(periods.all) > 1
    has_tables = any(is_offered(folder, x) for x in (PROFILES_FILE, ACTUAL_FILE, ERRORS_FILE))
    if not has_periods and has_tables:
        _as_in_a_snapshot(script)
    every = daily_series(script) if has_periods or has_tables else []
    series = {own.name.removeprefix("loadshape."): own for own in every}
    stated = dict(_means(series, periods) if has_periods else _at_rest(series, script))

    def lacks(name: str) -> str:
        hint = did_you_mean(name, stated) if stated else _NO_SHAPES
        return f"{quoted(name)} is no load shape that an element of {script.place} follows{hint}"

    given: dict[str, Sequence[float]] = {}
    for column, values in in_memory(scan_profiles(folder, periods, faults, checked)).items():
        place = f"{folder.name}/{saved_name(folder, PROFILES_FILE)}"
        if (name := meant(column, stated)) not in stated:
            faults.add(place, lacks(name))
        elif given.setdefault(name, values) is not values:
            faults.add(place, f"the profile {quoted(name)} has two columns")
    profiles = stated | _with_reactive(given, stated)
    uses = ((name, None) for name in profiles)
    forecast = scan_forecast(folder, profiles, periods, uses, faults, checked, lacks)
    forecast = dataclasses.replace(forecast, actual=_with_reactive(forecast.actual, profiles))
    for name in (name for name in forecast.errors if name not in series):
        cause = "cannot err by itself; give the error to its shape, and both move alike"
        faults.add(f"{folder.name}/{saved_name(folder, ERRORS_FILE)}", f"{quoted(name)} {cause}")
    if has_periods:
        check_storage(script, periods, profiles, {*forecast.errors, *forecast.actual})
    if has_periods and not series:
        remark = "nothing has a load shape, so the grid is the same in every period"
        faults.note(script.place, remark)
    return _described(series, script), profiles, forecast


def _described(series: Mapping[str, Series], script: Script) -> Shapes:
    def followed_by(*kinds: str) -> list[str]:
        shapes = ((k, own) for k, own in series.items() if own.name.startswith("loadshape."))
        return [k for k, own in shapes if any(user.startswith(kinds) for user in own.users)]

    in_kw = [name for name in followed_by("load.") if _is_in_kw(script, series[name].name)]
    loads_mw: defaultdict[str, float] = defaultdict(float)
    for load in script.context.ActiveCircuit.Loads:
        name = load.daily.lower() if series and load.Status != _FIXED else ""
        loads_mw[name] += (1.0 if name in in_kw else load.kW) / 1e3
    return Shapes(
        {name: own.name for name, own in series.items()},
        frozenset(followed_by("generator.", "pvsystem.")),
        frozenset(name + end for name in in_kw for end in ("", _QMULT)),
        dict(loads_mw),
    )


def _means(series: Mapping[str, Series], periods: Periods) -> Iterator[tuple[str, Sequence[float]]]:
    for name, own in series.items():
        yield name, own.means(own.values, periods)
        if own.reactive is not None:
            yield name + _QMULT, own.means(own.reactive, periods)


def _at_rest(series: Mapping[str, Series], script: Script) -> Iterator[tuple[str, Sequence[float]]]:
    """As a snapshot has them: 1, or for a shape in kW the size of what follows it."""
    for name, own in series.items():
        is_in_kw = own.name.startswith("loadshape.") and _is_in_kw(script, own.name)
        sized = [x for x in own.users if is_in_kw and x.startswith(("load.", "generator."))]
        for end, key in (("", "kw"), (_QMULT, "kvar"))[: 1 + (own.reactive is not None)]:
            first, *others = {float(script.value(user, key)) for user in sized} or {1.0}
            if others:
                raise ScriptError(
                    f"{own.name} is in kW, and in a snapshot the elements that follow it differ in "
                    f"{key}; give each a shape of its own, or the scenario several periods"
                )
            yield name + end, [first]


def _as_in_a_snapshot(script: Script) -> None:
    """There no temperature and no storage follows a shape."""
    for kind, owner in enabled(script):
        keys = {"pvsystem": ("tdaily", "tyearly"), "storage": ("daily", "yearly")}.get(kind, ())
        for key in (key for key in keys if script.value(owner, key)):
            script.keep(f'edit {for_the_engine(owner)} {key}=""')
        if kind == "storage":
            script.keep(f"edit {for_the_engine(owner)} dispmode=external")


def _with_reactive(new: Profiles, old: Profiles) -> dict[str, Sequence[float]]:
    """A shape keeps its power factor, unless its `qmult` is given too."""
    scaled = {
        name + _QMULT: [
            q * p / was if was else q
            for p, was, q in zip(values, old[name], old[name + _QMULT], strict=True)
        ]
        for name, values in new.items()
        if name + _QMULT in old
    }
    return {**scaled, **new}


def _is_in_kw(script: Script, shape: str) -> bool:
    return script.value(shape, "useactual").lower() in ("yes", "true")
