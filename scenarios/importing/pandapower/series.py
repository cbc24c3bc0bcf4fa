"""A pandapower net's time series, as profiles: the forecast, and perhaps what happened."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ....market.errors import InputError
from ....market.periods import MINUTES_A_DAY, Periods, RepresentativeDay
from ..doubts import Doubt
from ..network import Device, Network, Offer, Series, Snapshots
from .series_files import read_series
from .tables import Element, Remarks, Tables

_SIGNS = {"load": -1, "storage": -1, "sgen": 1, "gen": 1}
_HELD = {(table, column) for table in _SIGNS for column in ("p_mw", "q_mvar")} - {("gen", "q_mvar")}
# A battery does what its schedule and the markets say.
_MAY_ERR = {key for key in _HELD if key[0] != "storage"}
_SPAN = re.compile(r"([0-9]{1,9})(?:(?:\.{2,3}|-|:)([0-9]{1,9}))?")


@dataclass(frozen=True)
class SeriesFolder:
    path: Path
    minutes: int
    days: Sequence[str] = ()
    """Those to import, by their numbers. With none, all rows."""
    actual: Path | None = None
    actual_minutes: int | None = None
    fit_days: Sequence[str] | None = None
    """Likewise, those to fit errors to. None if there is no fit."""


class TimeSeries:
    def __init__(self, folder: SeriesFolder, tables: Tables, remarks: Remarks) -> None:
        self._minutes, self._remarks = folder.minutes, remarks
        self._profiles: dict[str, Series] = {}
        self._doubts: dict[str, Doubt] = {}
        files = read_series(folder.path, "--series", _HELD, tables)
        self._forecast, self._size, self._unheld = files.columns, files.size, files.unheld
        self._actual = self._read_actual(folder.actual, folder, tables) if folder.actual else {}
        self._rows = self._rows_of("--days", folder.days)
        self._past = None
        if folder.fit_days is not None:
            self._past = self._rows_of("--fit-days", folder.fit_days)

    def _read_actual(
        self, path: Path, folder: SeriesFolder, tables: Tables
    ) -> dict[tuple[str, str, str], Series]:
        files = read_series(path, "--actual", _MAY_ERR, tables)
        self._unheld += [f"{path.name}/{name}" for name in files.unheld]
        steps = folder.minutes // (minutes := folder.actual_minutes or folder.minutes)
        if files.size != steps * self._size:
            advice = "" if folder.actual_minutes else ", or give --actual-minutes for shorter rows"
            raise InputError(
                f"--actual {path} has {files.size:,} rows of {minutes} minutes, and --series "
                f"{self._size:,} of {folder.minutes}; both must span the same time{advice}"
            )
        return {key: own.reshape(-1, steps).mean(axis=1) for key, own in files.columns.items()}

    def _rows_of(self, flag: str, entries: Sequence[str]) -> list[int]:
        text = re.sub(r"\s*(\.{2,3}|-|:)\s*", r"\1", ",".join(entries).strip())
        if not entries or text.lower() == "all":
            return list(range(self._size))
        per_day, rest = divmod(MINUTES_A_DAY, self._minutes)
        if rest:
            raise InputError(
                f"{flag} needs rows that fill a day, as {self._minutes} minutes do not"
            )
        days, count = set(), self._size // per_day
        for entry in re.split(r"[\s,;]+", text.rstrip(",;")):
            if not (span := _SPAN.fullmatch(entry)):
                raise InputError(
                    f'{flag} "{entry}" is not understood; the days of --series count from 1, '
                    "so give numbers such as 3,10 or 183..189"
                )
            first, last = int(span[1]), int(span[2] or span[1])
            if first > last:
                raise InputError(f"{flag}: the range from {first} to {last} runs backwards")
            if first < 1 or last > count:
                cause = f"the whole days of --series count from 1, and there are {count:,}"
                raise InputError(f"{flag} {entry}: {cause}")
            days.update(range(first - 1, last))
        return [day * per_day + i for day in sorted(days) for i in range(per_day)]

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
        stamps = tuple(f"row {i + 1}" for i in self._rows)
        shared = len(set(self._rows).intersection(self._past or ()))
        network.snapshots = Snapshots(self._periods(has_storage), stamps, shared)

    def _periods(self, has_storage: bool) -> Periods:
        rows = self._rows
        count, rest = divmod(len(rows) * self._minutes, MINUTES_A_DAY)
        if count < 2 or rest or MINUTES_A_DAY % self._minutes:
            return Periods(len(rows), self._minutes)
        per_day, has_no_gap = len(rows) // count, rows[-1] - rows[0] < len(rows)
        days = tuple(RepresentativeDay(f"day{row // per_day + 1}", 1) for row in rows[::per_day])
        return Periods(per_day, self._minutes, days, has_storage and has_no_gap)
