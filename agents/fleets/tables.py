"""The tables of a fleet's day, which its FSP keeps to itself."""

from collections.abc import Sequence

import mesa
import numpy as np
from mesa.agent import AgentSet

from ...scenarios.format.fleets import FleetData

FLEET_COLUMNS = (
    *("fleet", "bus", "kind", "devices", "baseline_mw", "drawn_mw"),
    *("least_state", "mean_state", "most_state"),
)
DEVICE_COLUMNS = (
    *("fleet", "bus", "device", "baseline_kwh", "drawn_kwh", "shifted_kwh"),
    *("least_state", "most_state", "last_state"),
)
"""Every fleet's parameters follow."""


def record_day(
    records: mesa.DataCollector,
    fleet: FleetData,
    devices: AgentSet,
    periods: range,
    hours: float,
    series: Sequence[np.ndarray],
) -> None:
    """`series` are the baselines, the draws and the states, each by device and period."""

    def add(table: str, *row: object) -> None:
        records.add_table_row(table, dict(zip(records.tables[table], row, strict=True)))

    baselines_kw, drawn_kw, states = series
    totals_mw = [kw.sum(0) / 1000 for kw in (baselines_kw, drawn_kw)]
    by_period = np.array([*totals_mw, states.min(0), states.mean(0), states.max(0)]).T.tolist()
    for period, figures in zip(periods, by_period, strict=True):
        add("fleets", period, fleet.fleet, fleet.bus, fleet.kind, len(devices), *figures)
    powers_kw = (baselines_kw, drawn_kw, (baselines_kw - drawn_kw).clip(0))
    energies_kwh = [hours * kw.sum(1) for kw in powers_kw]
    by_device = np.array([*energies_kwh, states.min(1), states.max(1), states[:, -1]]).tolist()
    for name in list(records.tables["devices"])[1 + len(DEVICE_COLUMNS) :]:
        by_device.append(devices.get(name) if name in fleet.parameters else [None] * len(devices))
    for number, figures in enumerate(zip(*by_device, strict=True), start=1):
        add("devices", periods[-1], fleet.fleet, fleet.bus, number, *figures)
