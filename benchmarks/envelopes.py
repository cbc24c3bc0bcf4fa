"""The export limits of `operating-envelopes`, beside those of the University of Melbourne's
"ideal" envelopes, on its low-voltage grid. OpenDSS judges both.

The data are in the folder Simulation_Files of GitHub's Team-Nando/OE1-Ideal.
"""

import argparse
import os
import resource
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from envelope_feeder import (
    HIGHEST_V,
    LOWEST_V,
    MOST_KW,
    SOURCES,
    TRANSFORMER,
    TRANSFORMER_KVA,
    Feeder,
    Reading,
    greatest,
)
from measuring import FLEXRELAY, flexrelay, timed

_WHERE = (
    "get Simulation_Files from GitHub's Team-Nando/OE1-Ideal, and name that folder in OE1_IDEAL"
)
_BASE_V, _HOURS = 400 / 3**0.5, 5 / 60
# What a run's verdict allows.
_SLACK_V = 1e-4 * _BASE_V
_DRAWS, _SEARCHED = 4, 12


def write_case(data: Path, feeder: Feeder, case: Path) -> Path:
    """The source's voltages become daily shapes. A script has no shape for an angle."""
    commands = [
        f"set normvminpu={LOWEST_V / _BASE_V} normvmaxpu={HIGHEST_V / _BASE_V}",
        f"edit {TRANSFORMER} normhkva={TRANSFORMER_KVA}",
        *(f"edit load.{name} kw=0 kvar=1" for name in feeder.active),
    ]
    for name, pu, angles in zip(SOURCES, feeder.source_pu, feeder.angles, strict=True):
        commands += [
            f"new loadshape.{name} npts={pu.size} minterval=5 mult={pu.tolist()}",
            f"edit vsource.{name} pu=1 angle={angles.mean()} daily={name}",
        ]
    flags = [word for command in commands for word in ("--dss-command", command)]
    days = ("--minutes", 5)
    timed(*FLEXRELAY, "import", data / "Master.txt", "--system", *days, *flags, "--out", case)
    with (case / "scenario.toml").open("a") as public:
        public.write('\n[agents.customers]\nrole = "fsp"\n')
    (case / "customers").mkdir()
    bids = pd.DataFrame({"bid": feeder.active, "operator": "dso", "bus": feeder.places})
    bids = bids.assign(direction="up", volume_mw=MOST_KW / 1e3, price=50)
    bids.to_csv(case / "customers" / "bids.csv", index=False)
    return case


def our_limits(case: Path, feeder: Feeder, allocation: str) -> np.ndarray:
    """Steps by customers, in kW."""
    before, out = resource.getrusage(resource.RUSAGE_CHILDREN), Path(f"{case}-{allocation}")
    scheme = ("-s", "operating-envelopes", "--allocation", allocation)
    run = flexrelay("run", case, *scheme, "--out", out)
    cpu_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])
    print(f"{allocation}: {run['status']}, {run['whole_s']:.0f} s, {cpu_s:.0f} s of processor time")
    table = pd.read_csv(out / "dso" / "envelopes.csv")
    limits_mw = table.pivot(index="period", columns="bus", values="export_mw")
    return 1e3 * np.array(limits_mw[feeder.places])


def judge(what: str, feeder: Feeder, limits_kw: np.ndarray) -> int:
    """Returns the number of steps in which some use is unsafe."""
    limits_kw = np.broadcast_to(limits_kw.T, (len(feeder.active), len(feeder.steps))).T
    kwh = limits_kw.sum(axis=0) * _HOURS
    print(
        f"{what}: {limits_kw.min():.2f} to {limits_kw.max():.2f} kW; a customer's day has "
        f"{kwh.mean():.2f} kWh, from {kwh.min():.2f} to {kwh.max():.2f}"
    )
    every, unsafe = [list(feeder.uses(i, limits_kw[i], _DRAWS)) for i in feeder.steps], 0
    for use, steps in (("all at the limit", [own[:1] for own in every]), ("any use", every)):
        unsafe = sum(not all(own.holds(_SLACK_V) for own in step) for step in steps)
        highest = _highest([own for step in steps for own in step])
        print(f"  {use}: {unsafe} unsafe steps, {highest}", flush=True)
    return unsafe


def the_authors(feeder: Feeder) -> None:
    limits, readings = zip(*feeder.through_the_day(), strict=True)
    print(f"as the notebook runs: {sum(limits) * _HOURS:.2f} kWh, {_highest(readings)}")
    judge("the authors', in steps", feeder, np.array(limits))
    smooth = [
        greatest(lambda kw, step=step: feeder.at(step, kw).holds(), 0.0, MOST_KW)
        for step in feeder.steps
    ]
    kwh = sum(smooth) * _HOURS
    print(f"the authors', with no steps: {min(smooth):.2f} to {max(smooth):.2f} kW, {kwh:.2f} kWh")


def _highest(readings: Sequence[Reading]) -> str:
    return (
        f"{max(own.volts.max() for own in readings):.2f} V, "
        f"transformer {max(own.transformer for own in readings):.1%}, "
        f"feeder heads {max(own.heads for own in readings):.1%}"
    )


def against_the_search(feeder: Feeder, limits_kw: np.ndarray) -> None:
    """Our least limit in a step, against the greatest that all could have for any use."""
    ones, shares = np.ones(len(feeder.active)), []
    for step in feeder.steps[:: max(len(feeder.steps) // _SEARCHED, 1)]:

        def holds(kw: float, step: int = step) -> bool:
            return all(own.holds() for own in feeder.uses(step, kw * ones, 0))

        kw = greatest(holds, 0.0, MOST_KW)
        while not feeder.worst_corner(step, kw * ones).holds():
            kw -= 0.01
        shares.append(limits_kw[step].min() / kw)
    print(
        f"in {len(shares)} steps, our least limit is {min(shares):.1%} to {max(shares):.1%} of the "
        "greatest equal one that a search finds safe for any use; over the day it adds up to "
        f"{limits_kw.min(axis=1).sum() * _HOURS:.2f} kWh"
    )


def effect_of_angles(published: Feeder, held: Feeder, limits_kw: np.ndarray) -> None:
    each = (published.at(i, kw).volts - held.at(i, kw).volts for i, kw in enumerate(limits_kw))
    most_v = max(abs(own).max() for own in each)
    print(f"with all at the limit, each step's own angles move a voltage by up to {most_v:.2f} V")


def published_envelopes(_: str, work: Path) -> None:
    data = Path(os.environ.get("OE1_IDEAL", "")).resolve()
    if not (data / "Master.txt").is_file():
        print(f"skipped, as {data / 'Master.txt'} is missing; {_WHERE}")
        return
    published, held = Feeder(data), Feeder(data, moving_angles=False)
    the_authors(published)
    case, unsafe = write_case(data, held, work / "case"), 0
    for allocation in ("equal", "most"):
        limits_kw = our_limits(case, held, allocation)
        unsafe += judge(allocation, held, limits_kw)
        if allocation == "equal":
            effect_of_angles(published, held, limits_kw)
            against_the_search(held, limits_kw)
    assert not unsafe


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder with Master.txt and the .npy files")
    os.environ["OE1_IDEAL"] = parser.parse_args().data
    with tempfile.TemporaryDirectory() as scratch:
        published_envelopes("", Path(scratch))
