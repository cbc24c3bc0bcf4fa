"""A pandapower net's time series, as profiles: the forecast, and perhaps what happened."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from ..doubts import Doubt
from ..network import Device, Network, Offer, Series, Snapshots
from .series_files import SeriesFile, read_series
from .series_time import SeriesTime
from .tables import Element, Remarks, Tables

_SIGNS = {"load": -1, "storage": -1, "sgen": 1, "gen": 1}
_HELD = {(table, column) for table in _SIGNS for column in ("p_mw", "q_mvar")} - {("gen", "q_mvar")}
# A battery does what its schedule and the markets say.
_MAY_ERR = {key for key in _HELD if key[0] != "storage"}


@dataclass(frozen=True)
class SeriesFolder:
    path: Path
    minutes: int | None
    days: Sequence[str] = ()
    """Those to import, by their numbers or dates. With none, all rows."""
    actual: Path | None = None
    actual_minutes: int | None = None
    fit_days: Sequence[str] | None = None
    """Likewise, those to fit errors to. None if there is no fit."""
    timezone: str = ""


class TimeSeries:
    def __init__(self, folder: SeriesFolder, tables: Tables, remarks: Remarks) -> None:
        self._remarks = remarks
        self._profiles: dict[str, Series] = {}
        self._doubts: dict[str, Doubt] = {}
        files, self._unheld = read_series(folder.path, "--series", _HELD, tables)
        time = self._time = SeriesTime(files.values(), folder.minutes, folder.timezone)
        self._size, self._actual = time.size, {}
        self._forecast = _by_element(files, time.forecast)
        if path := folder.actual:
            files, unheld = read_series(path, "--actual", _MAY_ERR, tables)
            self._unheld += [f"{path.name}/{name}" for name in unheld]
            self._actual = _by_element(files, lambda own: time.actual(own, folder.actual_minutes))
        self._days = time.picked("--days", folder.days)
        self._rows, self._past = list(chain(*self._days.values())), None
        if folder.fit_days is not None:
            self._past = list(chain(*time.picked("--fit-days", folder.fit_days).values()))

    def apply(self, device: Device, element: Element) -> None:
        """Its powers become their peaks, which the profiles scale."""
        if both := self._series(element, "p_mw", device.mw):
            feeds = element.table in ("gen", "sgen")
            device.mw, device.profile = self._profile(f"{device.name}_p", *both, feeds)
        if both := self._series(element, "q_mvar", device.mvar):
            device.mvar, device.reactive_profile = self._profile(f"{device.name}_q", *both, False)
            if device.mvar_limits and device.reactive_profile:
                # A bus's range counts from the schedule, and is the same in all periods.
                (low, high), mvar = device.mvar_limits, both[0][self._rows]
                low, high = min(low - mvar.min(), 0.0), max(high - mvar.max(), 0.0)
                device.mvar_limits = device.mvar + float(low), device.mvar + float(high)
                text = "a reactive range keeps only the room that its series leaves in every period"
                self._remarks.add(text, element)

    def _series(self, element: Element, column: str, own: float) -> tuple[Series, Series] | None:
        """The injection as it was forecast, which is the net's `own` by default, and as it came."""
        key = element.table, column, element.index
        if key not in self._forecast and key not in self._actual:
            return None
        scale = _SIGNS[element.table] * element.number("scaling", 1)
        forecast = (
            scale * self._forecast[key] if key in self._forecast else np.full(self._size, own)
        )
        return forecast, scale * self._actual[key] if key in self._actual else forecast

    def _profile(
        self, name: str, forecast: Series, actual: Series, feeds: bool
    ) -> tuple[float, str]:
        values = np.r_[forecast, actual]
        peak = float(values.max() if feeds and values.max() > 0 else values[abs(values).argmax()])
        if not np.ptp(values):
            return peak + 0.0, ""
        self._profiles[name] = forecast[self._rows] / peak
        if self._actual:
            both = values.reshape(2, -1) / peak
            past = None if self._past is None else both[:, self._past]
            self._doubts[name] = Doubt({}, both[1, self._rows], past)
        return peak, name

    def finish(self, network: Network) -> None:
        network.profiles |= self._profiles
        network.doubts |= self._doubts
        for device in (*network.devices, *(reference.supply for reference in network.references)):
            if device.profile and (offer := device.offer):
                mw = device.mw * self._profiles[device.profile]
                if offer.min_mw == offer.max_mw == device.mw:
                    held = tuple(Offer(own, own, offer.cost) for own in mw.tolist())
                    device.offer = replace(
                        offer, min_mw=float(mw.min()), max_mw=float(mw.max()), by_period=held
                    )
        network.leave_out(
            "series that the tables cannot hold are left out, and the net's own values stay",
            self._unheld,
        )
        has_storage = any(device.store for device in network.devices)
        network.warnings += self._time.warnings
        stamps = tuple(self._time.periods.stamp(i + 1) or f"row {i + 1}" for i in self._rows)
        shared = len(set(self._rows).intersection(self._past or ()))
        periods = self._time.periods_of(self._days, has_storage)
        network.snapshots = Snapshots(periods, stamps, shared)


def _by_element(
    files: Mapping[tuple[str, str], SeriesFile], values: Callable[[SeriesFile], dict[str, Series]]
) -> dict[tuple[str, str, str], Series]:
    """By table, column and element."""
    return {(*key, i): own for key, file in files.items() for i, own in values(file).items()}
