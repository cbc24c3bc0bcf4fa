"""What a large fleet costs in time, and how much of its devices' flexibility its pools keep."""

import statistics
import sys
from pathlib import Path

from measuring import HERE, flexrelay, versus

sys.path.append(str(HERE.parent / "tests"))
from harness import play
from reference_devices import assert_within_limits, best_saving
from systems_fleets import day_of, devices_of, fleet, priced

_MIX = {"car": 0.5, "heat_pump": 0.3, "home_battery": 0.2}
# The day's first hour, and what differs from the usual fleet.
_FLEETS = {
    "cars overnight": ("car", 12, {}),
    "cars at work": ("car", 0, {"arrival_h": (8, 1.5), "departure_h": (17, 1)}),
    "cars cut by midnight": ("car", 0, {"arrival_h": (18, 2), "departure_h": (7, 1)}),
    "heat pumps": ("heat_pump", 12, {}),
    "home batteries": ("home_battery", 12, {}),
}


def large_fleets(_: str, work: Path) -> None:
    """The smallest has as many pools as the others, and so as large a market.

    Ten times the devices should take at most 12 times as long. All are at one bus: each further bus
    has pools of its own, so a market grows with the buses.
    """
    seconds = {}
    for count in (0, 200, 1000, 10_000, 100_000):
        spec = priced(
            [fleet(k, round(share * count), 2) for k, share in _MIX.items()], *day_of(0, 96)
        )
        spec.tables = spec.tables if count else {}
        case = spec.write(work / str(count))
        runs = [flexrelay("run", case, "-s", "exact", "--out", f"{case}-{i}") for i in range(3)]
        seconds[count] = statistics.median(run["whole_s"] for run in runs)
        talk = runs[0]["communication"]
        sent = talk["bytes"] - talk["operator_bytes"]
        print(
            f"{count:,} devices: {seconds[count]:.2f} s, {sent:,} bytes to and from FSPs",
            flush=True,
        )
    versus("10,000 devices against no fleet", seconds[10_000], seconds[0])
    versus("10,000 devices against 200", seconds[10_000], seconds[200])
    versus("10,000 devices against 1,000", seconds[10_000], seconds[1000])
    versus("100,000 devices against 10,000", seconds[100_000], seconds[10_000])


def fleet_savings(_: str, work: Path) -> None:
    for name, (kind, from_h, changes) in _FLEETS.items():
        shares = []
        for periods, count in ((24, 12), (24, 30), (96, 30), (96, 300)):
            kept = best = 0.0
            for seed in range(5 if count < 100 else 2):
                (prices, cold), hours = day_of(seed, periods, from_h), 24 / periods
                spec = priced([fleet(kind, count, **changes)], prices, cold)
                case = spec.write(work / f"{name}-{periods}-{count}-{seed}")
                played = play(case, "common", settings={"seed": seed})
                kept += hours * played.table("homes", "fleets").baseline_mw @ prices - played.cost
                for device in devices_of(played):
                    assert_within_limits(device, hours, cold)
                    best += best_saving(device, prices, hours, cold)
            shares.append(f"{count} over {periods} periods {kept / best:.1%}")
        print(f"{name}: {'; '.join(shares)}", flush=True)
