"""PyPSA's snapshots and their weightings, as a scenario's periods."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise

import numpy as np
from msgspec import structs

from ....market.errors import InputError
from ....market.periods import MINUTES_A_DAY, Periods, RepresentativeDay
from ...format.calendar import on_clock
from ...tables.size_caps import MAX_PERIODS
from ...tables.time_column import parse_column
from ...tables.timestamps import is_date
from ..network import Network, Snapshots
from .model import Model
from .tables import Saved, name_of


def check_snapshots(saved: Saved) -> None:
    table = saved.tables["snapshots"]
    if "period" in table.columns:
        raise InputError(
            f"{table.file}: the network has investment periods, and a scenario has one set of "
            "assets; save one period's snapshots and active assets as a network of its own"
        )
    if len(table.names) > MAX_PERIODS:
        raise InputError(f"{table.file}: there are over {MAX_PERIODS:,} snapshots, the limit")
    numbers = [int(name) for name in table.names if name.isdecimal()]
    if "snapshot" in table.columns and sorted(numbers) == list(range(len(table.names))):
        for i, number in enumerate(numbers):
            if number != i:
                cause = f"this is snapshot {number}, where {i} is due; put the rows in order"
                raise InputError(f"{table.places[i]}: {cause}")


def stamps_of(saved: Saved) -> list[str]:
    table = saved.tables["snapshots"]
    return [name_of(cell) for cell in table.columns.get("snapshot", table.names)] or ["now"]


def read_snapshots(model: Model) -> None:
    """After the storage, since only a battery needs a period as long as its snapshot."""
    network, weights = model.network, model.weights("objective")
    batteries = [device for device in network.devices if device.store]
    if weights.tolist() == [1.0] and not batteries:
        return
    hours = float((model.weights("stores") if batteries else weights)[0])
    # Six digits, so that a weighting of 0.3333333 h is 20 minutes.
    minutes = float(f"{60 * hours:g}")
    if np.ptp(weights) or not 1 <= minutes <= MINUTES_A_DAY:
        minutes = 60.0
    for device in batteries:
        if (store := device.store) and (scale := minutes / 60 / hours) != 1:
            device.store = replace(
                store,
                energy_mwh=store.energy_mwh * scale,
                initial_mwh=(store.initial_mwh or 0.0) * scale,
                final_mwh=store.final_mwh * scale,
            )
            network.note("energy is scaled, as no period is as long as a snapshot", [device.name])
    repeats = (weights / (minutes / 60)).tolist()
    if np.ptp(weights):
        days = tuple(RepresentativeDay(f"snapshot {i}", w) for i, w in enumerate(repeats))
        periods = Periods(1, minutes, days)
    else:
        once = abs(repeats[0] - 1) < 1e-12
        days = () if once else (RepresentativeDay("snapshots", repeats[0]),)
        periods = Periods(model.size, minutes, days)
    stamps = stamps_of(model.saved)
    network.snapshots = Snapshots(_on_their_clock(periods, stamps, network), tuple(stamps))


def _on_their_clock(periods: Periods, stamps: Sequence[str], network: Network) -> Periods:
    """They stay one block, however many days they fill, as in `optimize()`."""
    if not all(map(is_date, stamps)):
        return periods
    try:
        times = parse_column(stamps, None, "write it as 2030-03-14")
        if len(periods.days) > 1:
            starts = zip(periods.days, times, strict=True)
            days = tuple(structs.replace(day, start=time.isoformat(" ")) for day, time in starts)
            return on_clock(structs.replace(periods, days=days))
        if {b - a for a, b in pairwise(times)} <= {timedelta(minutes=periods.minutes)}:
            return on_clock(structs.replace(periods, start=times[0].isoformat(" ")))
        cause = f"they are not the {periods.minutes:g} minutes apart that a period lasts"
    except (TypeError, ValueError) as error:
        cause = str(error)
    network.warnings.append(f"the snapshots' times are not kept, as {cause}")
    return periods
