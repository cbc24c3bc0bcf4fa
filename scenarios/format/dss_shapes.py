"""The load shapes of an OpenDSS script, as a value for each period."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ...market.arrays import Vector
from ...market.formulations.opendss.commands import ScriptError, quoted
from ...market.grids.feeder import Shape
from ...market.periods import Periods
from .dss_script import Script

# By class: the properties that name a daily shape, and a yearly one.
_OF_POWER = ("loadshape", "daily", "yearly")
_USERS = {
    **dict.fromkeys(("load", "generator", "vsource", "isource", "indmach012"), (_OF_POWER,)),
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

    def at(self, periods: Periods, period: int) -> Shape:
        start = _hours_before(periods, period, self.hours[-1] >= _YEAR_H)
        reactive = (
            None if self.reactive is None else self._mean(self.reactive, start, periods.hours)
        )
        return Shape(self.name, self._mean(self.values, start, periods.hours), reactive)

    def _mean(self, values: Vector, start: float, hours: float) -> float:
        length = self.hours[-1]
        if not self.is_stepped:
            times = (start + hours * (np.arange(_SAMPLES) + 0.5) / _SAMPLES) % length
            return float(np.interp(times, np.r_[0, self.hours], np.r_[values[-1], values]).mean())
        sums = np.r_[0, np.cumsum(values * self.hours[0])]
        rounds, rest = np.divmod(start % length + np.array([0, hours]), length)
        before, after = rounds * sums[-1] + np.interp(rest, np.r_[0, self.hours], sums)
        return round(float(after - before) / hours, 12)


def daily_series(script: Script) -> list[Series]:
    """Those in use. An element that has only a yearly shape follows that."""
    return [_series(script, name) for name in dict.fromkeys(_used(script))]


def _used(script: Script) -> Iterator[str]:
    circuit = script.context.ActiveCircuit
    for owner in circuit.AllElementNames:
        kind = owner.partition(".")[0].lower()
        circuit.SetActiveElement(owner)
        if not circuit.ActiveCktElement.Enabled:
            continue
        if kind == "storage":
            raise ScriptError(
                f"nothing would carry the charge of {owner} from one period to the next; "
                "disable it, and give it to an FSP as a battery"
            )
        if kind == "generator" and float(script.value(owner, "dispvalue")):
            raise ScriptError(
                f"{owner} has a dispvalue, which no period sets; give it a daily shape"
            )
        for shapes, daily, yearly in _USERS.get(kind, ()):
            if not (name := script.value(owner, daily)) and (name := script.value(owner, yearly)):
                script.keep(f"edit {quoted(owner)} {daily}={quoted(name)}")
            if name:
                yield f"{shapes}.{name.lower()}"


def _series(script: Script, owner: str) -> Series:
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
    return Series(owner, hours, bool(interval), values, reactive)


def _hours_before(periods: Periods, period: int, is_yearly: bool) -> float:
    """Since midnight of the first day, or for a year's shape since New Year."""
    if not (periods.start or (periods.days and periods.days[0].start)):
        days = periods.block(period) * max(24, periods.count * periods.hours)
        return days + periods.place(period) * periods.hours
    first, now = (periods.time(own).replace(tzinfo=None) for own in (1, period))
    origin = datetime(now.year, 1, 1) if is_yearly else datetime(first.year, first.month, first.day)
    return (now - origin).total_seconds() / 3600
