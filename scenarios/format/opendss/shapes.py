"""The load shapes of an OpenDSS script, as a value for each period."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache

import numpy as np

from ....market.arrays import Vector
from ....market.formulations.opendss.commands import ScriptError, quoted
from ....market.periods import Periods
from .script import Script

# By class: the properties that name a daily shape, and a yearly one.
_OF_POWER = ("loadshape", "daily", "yearly")
_USERS = {
    **dict.fromkeys(("load", "generator", "vsource", "isource", "indmach012"), (_OF_POWER,)),
    "storage": (_OF_POWER,),
    "pvsystem": (_OF_POWER, ("tshape", "tdaily", "tyearly")),
}
_YEAR_H = 365 * 24
_SAMPLES = 60


@dataclass(frozen=True)
class Series:
    """A shape, which begins again once it ends."""

    name: str
    hours: Vector
    """Where each point's interval ends."""
    is_stepped: bool
    """If not, the engine draws straight lines between the points."""
    values: Vector
    reactive: Vector | None
    users: Sequence[str]
    """The elements that follow it."""

    def means(self, values: Vector, periods: Periods) -> list[float]:
        """Of its `values` or its `reactive` ones, in each period."""
        length, hours = self.hours[-1].item(), periods.hours
        starts = _starts(periods, length >= _YEAR_H)[:, None]
        if not self.is_stepped:
            times = (starts + hours * (np.arange(_SAMPLES) + 0.5) / _SAMPLES) % length
            found = np.interp(times, np.r_[0, self.hours], np.r_[values[-1], values])
            return found.mean(axis=1).tolist()
        sums = np.r_[0, np.cumsum(values * self.hours[0])]
        rounds, rest = np.divmod(starts % length + np.array([0, hours]), length)
        before, after = (rounds * sums[-1] + np.interp(rest, np.r_[0, self.hours], sums)).T
        return (((after - before) / hours).round(12) + 0.0).tolist()


def daily_series(script: Script) -> list[Series]:
    """Those in use. An element that has only a yearly shape follows that."""
    users: dict[str, list[str]] = {}
    for shape, user in _used(script):
        users.setdefault(shape, []).append(user)
    return [_series(script, shape, own) for shape, own in users.items()]


def enabled(script: Script) -> Iterator[tuple[str, str]]:
    """Each element's class, and its whole name."""
    circuit = script.context.ActiveCircuit
    for owner in circuit.AllElementNames:
        circuit.SetActiveElement(owner)
        if circuit.ActiveCktElement.Enabled:
            yield owner.partition(".")[0].lower(), owner.lower()


def _used(script: Script) -> Iterator[tuple[str, str]]:
    for kind, owner in enabled(script):
        if kind == "generator" and float(script.value(owner, "dispvalue")):
            raise ScriptError(
                f"{owner} has a dispvalue, which no period sets; make it 0, with a daily shape"
            )
        for shapes, daily, yearly in _USERS.get(kind, ()):
            if not (name := script.value(owner, daily)) and (name := script.value(owner, yearly)):
                script.keep(f"edit {quoted(owner)} {daily}={quoted(name)}")
            if name:
                yield f"{shapes}.{name.lower()}", owner


def _series(script: Script, owner: str, users: Sequence[str]) -> Series:
    def listed(name: str) -> Vector:
        return np.array(script.value(owner, name).replace(",", " ").split(), float)

    if owner.startswith("tshape."):
        values, reactive, interval = listed("temp"), None, listed("interval").item()
    else:
        shapes = script.context.ActiveCircuit.LoadShapes
        has_reactive, shapes.Name = listed("qmult").size, owner.partition(".")[2]
        values, interval = np.array(shapes.Pmult), shapes.HrInterval
        reactive = np.array(shapes.Qmult) if has_reactive else None
    hours = interval * np.arange(1, values.size + 1) if interval else listed("hour")
    if not (listed("npts").item() == values.size == hours.size and hours[-1] > 0):
        raise ScriptError(f"{owner} needs a value and a time for each of its points")
    return Series(owner, hours, bool(interval), values, reactive, users)


@lru_cache(maxsize=2)
def _starts(periods: Periods, is_yearly: bool) -> Vector:
    return np.array([hours_before(periods, period, is_yearly) for period in periods.all])


def hours_before(periods: Periods, period: int, is_yearly: bool) -> float:
    """Since midnight of the first day, or for a year's shape since New Year."""
    if not (periods.start or (periods.days and periods.days[0].start)):
        days = periods.block(period) * max(24, periods.count * periods.hours)
        return days + periods.place(period) * periods.hours
    first, now = (periods.time(own).replace(tzinfo=None) for own in (1, period))
    origin = datetime(now.year, 1, 1) if is_yearly else datetime(first.year, first.month, first.day)
    return (now - origin).total_seconds() / 3600
