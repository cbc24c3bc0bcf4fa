"""Scenarios from IEEE's test feeders with seeded bids, and OpenDSS's own verdict on a dispatch."""

import random
import shutil
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

RESERVE_PRICE = 60


class Case(NamedTuple):
    master: str
    source_bus: str
    bids: int
    largest_kw: float
    edits: tuple[str, ...]
    """Limits that the feeder breaks as it stands, and that the bids can restore."""
    minutes: int = 0
    """Of each period of a day. With none, it is a snapshot."""

    @property
    def periods(self) -> int:
        return 1440 // self.minutes if self.minutes else 1


_EUROPEAN = ("set normvminpu=1.03 normvmaxpu=1.06", "batchedit line..* normamps=70")
CASES = {
    "13": Case(
        "13Bus/IEEE13Nodeckt.dss",
        "sourcebus",
        20,
        150,
        (
            "set normvminpu=0.96 normvmaxpu=1.06",
            "batchedit line..* normamps=540",
            "edit transformer.xfm1 normhkva=650",
        ),
    ),
    "123": Case(
        "123Bus/IEEE123Master.dss",
        "150",
        60,
        60,
        ("set normvminpu=0.97 normvmaxpu=1.055", "batchedit line..* normamps=520"),
    ),
    "8500": Case(
        "8500-Node/Master-unbal.dss",
        "sourcebus",
        200,
        25,
        (
            "set normvminpu=0.92 normvmaxpu=1.06",
            "batchedit line..* normamps=520",
            "batchedit line.tpx.* normamps=1000",
            "batchedit transformer.t.* normhkva=400",
        ),
    ),
    "european": Case("LVTestCase/Master.dss", "sourcebus", 55, 4, _EUROPEAN),
    "european-day": Case("LVTestCase/Master.dss", "sourcebus", 55, 4, _EUROPEAN, 15),
}


@cache
def _engine() -> Any:
    from opendssdirect import dss

    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Basic.AllowEditor(False)
    return engine


def _loaded(ieee: Path, case: Case) -> Any:
    engine = _engine()
    engine(
        ["set defaultbasefrequency=60", "clear", f'redirect "{ieee / case.master}"', *case.edits]
    )
    return engine


def _nodes(engine: Any) -> list[str]:
    """The phases of the active element's first bus."""
    bus = engine.CktElement.BusNames()[0].split(".")[0]
    return [f"{bus}.{node}" for node in engine.CktElement.NodeOrder() if 0 < node < 4]


def write_case(ieee: Path, case: Case, folder: Path, seed: int = 0) -> Path:
    """Its bids are at loads' phases. Two in three are upward, and most of those are dearer than
    the TSO's reserve, so that only a limit calls for them."""
    own = case.master.split("/")[0]
    for source in (*(ieee / own).rglob("*"), ieee / "IEEELineCodes.DSS"):
        if source.is_file():
            (copy := folder / "dso" / source.relative_to(ieee)).parent.mkdir(0o777, True, True)
            shutil.copyfile(source, copy)
    engine, rng = _loaded(folder / "dso", case), random.Random(seed)
    sites = sorted({node for _ in engine.Loads for node in _nodes(engine)})
    bids = [f"up,tso,t,up,30,{RESERVE_PRICE}", "down,tso,t,down,30,10"]
    for i, site in enumerate(rng.sample(sites * (1 + case.bids // len(sites)), case.bids)):
        way, price = ("up", rng.uniform(45, 140)) if i % 3 else ("down", rng.uniform(10, 75))
        mw = rng.uniform(0.3, 1) * case.largest_kw / 1e3
        bids.append(f"bid{i},dso,{site},{way},{mw:.5f},{price:.2f}")
    texts = {
        "scenario.toml": f'format = 1\nname = "{own}"\n'
        f"[periods]\ncount = {case.periods}\nminutes = {case.minutes or 60}\n"
        '[agents.tso]\nrole = "tso"\n[agents.fsp]\nrole = "fsp"\n'
        '[agents.dso]\nrole = "dso"\ngrid_model = "opendss"\n[[interfaces]]\ndso = "dso"\n'
        f'tso_bus = "t"\ndso_bus = "{case.source_bus}"\nmin_mw = -50\nmax_mw = 50',
        "tso/buses.csv": "bus,load_mw\nt,0",
        "tso/lines.csv": "from_bus,to_bus,x_pu",
        "fsp/bids.csv": "\n".join(["bid,operator,bus,direction,volume_mw,price", *bids]),
        "dso/master.dss": "\n".join([f"redirect {case.master}", *case.edits]),
    }
    for name, text in texts.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text + "\n")
    return folder


def dispatch(folder: Path, activations: pd.DataFrame, period: int) -> dict[str, float]:
    """MW at the phase of each of the DSO's bids."""
    bids = pd.read_csv(folder / "fsp" / "bids.csv", dtype=str).query("operator == 'dso'")
    mw = activations[activations.period == period].groupby("bid").mw.sum()
    signed = bids.bid.map(mw).fillna(0.0) * np.where(bids.direction == "up", 1, -1)
    return signed.groupby(bids.bus).sum().to_dict()


class Verdict(NamedTuple):
    drawn_mw: float
    beyond_pu: float
    """By how much the worst voltage is beyond its band, or if negative within it."""
    loading: float

    @property
    def is_safe(self) -> bool:
        return self.beyond_pu <= 1e-4 and self.loading <= 1.001

    @property
    def binds(self) -> bool:
        return self.beyond_pu > -1e-4 or self.loading > 0.999


def judge(folder: Path, case: Case, injected_mw: Mapping[str, float], period: int) -> Verdict:
    """The feeder's own files, loaded afresh, with a generator for each injection."""
    engine = _loaded(folder / "dso", case)
    for _ in engine.Loads if case.minutes else ():
        engine.LoadShape.Name(engine.Loads.Yearly())
        minutes = np.reshape(engine.LoadShape.PMult(), (case.periods, -1))[period - 1]
        engine.Loads.kW(engine.Loads.kW() * minutes.mean())
    for i, (site, mw) in enumerate(injected_mw.items()):
        engine.Circuit.SetActiveBus(site.split(".")[0])
        engine(
            f"new generator.bid{i} bus1={site} phases=1 kv={engine.Bus.kVBase()} "
            f"kw={1e3 * mw or 1e-9} kvar=0 status=fixed vminpu=0.1 vmaxpu=5"
        )
    engine(["set maxiterations=300 maxcontroliter=300 tolerance=1e-9", "solve"])
    assert engine.Solution.Converged()
    every = dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusMagPu(), strict=True))
    voltages = [every[node] for _ in engine.Loads for node in _nodes(engine)]
    low, high, loadings = engine.Settings.NormVminpu(), engine.Settings.NormVmaxpu(), []
    for kind, ends in ((engine.Lines, 2), (engine.Transformers, 1)):
        for _ in kind:
            own = engine.CktElement
            amps = np.reshape(own.CurrentsMagAng()[::2], (own.NumTerminals(), -1))
            loadings.append(amps[:ends, : own.NumPhases()].max() / own.NormalAmps())
    beyond_pu = max(low - min(voltages), max(voltages) - high)
    return Verdict(-engine.Circuit.TotalPower()[0] / 1e3, beyond_pu, max(loadings))
