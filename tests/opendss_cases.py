"""Small OpenDSS scripts, and a judge that loads one afresh and shares no code with the product."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from dss import DSS

STREET = """\
Clear
Set DefaultBaseFrequency=50
New Circuit.street bus1=grid basekv=11 pu=1.02 mvasc3=100 mvasc1=80
New Transformer.kiosk buses=[grid a] conns=[delta wye] kvs=[11 0.4] kvas=[160 160] xhl=4
New Linecode.cable nphases=3 r1=0.32 x1=0.08 r0=1.2 x0=0.3 c1=0 c0=0 units=km normamps=110
New Line.ab bus1=a bus2=b linecode=cable length=0.12 units=km
New Line.bc bus1=b bus2=c linecode=cable length=0.15 units=km
New Line.spur bus1=b.2 bus2=d.2 phases=1 r1=0.6 x1=0.1 length=0.05 normamps=60
New Line.spare bus1=a bus2=c linecode=cable length=0.3 units=km enabled=no
New Load.bakery bus1=b phases=3 kv=0.4 kw=18 pf=0.95
New Load.chargers bus1=c.1 phases=1 kv=0.23 kw=19 pf=0.99 vminpu=0.8
New Load.homes bus1=c.3 phases=1 kv=0.23 kw=5 pf=0.95 model=2
New Load.farm bus1=d.2 phases=1 kv=0.23 kw=6 pf=0.9 model=5
Set VoltageBases=[11 0.4]
CalcVoltageBases
"""
STREET_BIDS = """\
one,dso,c.1,up,0.012,90
all,dso,c,up,0.012,70
farm,dso,d.2,up,0.005,30
heat,dso,c.3,down,0.02,75
"""
REGULATED = """\
Clear
New Circuit.valley bus1=grid basekv=12.47 pu=1.0 mvasc3=200 mvasc1=180
New Linecode.wire nphases=3 r1=0.3 x1=0.4 r0=0.7 x0=1.2 units=km normamps=170
New Line.out bus1=grid bus2=a linecode=wire length=5 units=km
New Transformer.r1 phases=1 buses=[a.1 r.1] kvs=[7.2 7.2] kvas=[3000 3000] xhl=0.1 %loadloss=0.01
New Transformer.r2 like=r1 buses=[a.2 r.2]
New Transformer.r3 like=r1 buses=[a.3 r.3]
New RegControl.r1 transformer=r1 winding=2 vreg=122 band=2 ptratio=60
New RegControl.r2 transformer=r2 winding=2 vreg=122 band=2 ptratio=60
New RegControl.r3 transformer=r3 winding=2 vreg=122 band=2 ptratio=60
New Line.on bus1=r bus2=b linecode=wire length=4 units=km
New Line.end bus1=b bus2=c linecode=wire length=4 units=km
New Load.town bus1=b kv=12.47 kw=1800 pf=0.93 model=2
New Load.mill bus1=c.1 phases=1 kv=7.2 kw=750 pf=0.92
New Load.farms bus1=c.2 phases=1 kv=7.2 kw=200 pf=0.95 model=5
New Capacitor.bank bus1=b kv=12.47 kvar=450 states=[0]
New CapControl.bank capacitor=bank element=line.on type=kvar onsetting=900 offsetting=-100
Set VoltageBases=[12.47]
CalcVoltageBases
Solve
"""
REGULATED_BIDS = """\
mill,dso,c.1,up,0.6,90
town,dso,b,up,0.9,40
farms,dso,c.2,up,0.2,55
pumps,dso,c.3,down,0.7,75
"""
DAY = """\
New Loadshape.evening npts=8 interval=0.5 mult=[0.2 0.4 0.5 0.5 1.1 0.9 0.6 0.8]
Edit Load.chargers daily=evening
"""


def write_case(folder, script=STREET, bids=STREET_BIDS, *, periods=1, tso="dc", keys="", **files):
    """`keys` go to the interface. A file is named as in `fsp__assets_csv`."""
    reserve = "up,tso,t,up,30,60\ndown,tso,t,down,30,10\n"
    texts = {
        "scenario.toml": f'format = 1\nname = "phases"\n[periods]\ncount = {periods}\n'
        f'[agents.tso]\nrole = "tso"\ngrid_model = "{tso}"\n[agents.fsp]\nrole = "fsp"\n'
        '[agents.dso]\nrole = "dso"\ngrid_model = "opendss"\n[[interfaces]]\ndso = "dso"\n'
        f'tso_bus = "u"\ndso_bus = "grid"\nmin_mw = -20\nmax_mw = 20\n{keys}\n',
        "tso/buses.csv": "bus,load_mw,v_set_pu\nt,1,1\nu,0,\n",
        "tso/lines.csv": "from_bus,to_bus,x_pu,r_pu\nt,u,0.1,0.02\n",
        "fsp/bids.csv": f"bid,operator,bus,direction,volume_mw,price\n{reserve}{bids}",
        "dso/master.dss": script,
    }
    texts |= {".".join(k.replace("__", "/").rsplit("_", 1)): text for k, text in files.items()}
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def with_max_unbalance(case, share):
    public, model = case / "scenario.toml", 'grid_model = "opendss"\n'
    public.write_text(public.read_text().replace(model, f"{model}max_unbalance = {share}\n", 1))
    return case


def dispatch(played, bids, period=1):
    """MW by bus, from the awards and the rows of `bids`."""
    buses, mw = {row.split(",")[0]: row.split(",")[2] for row in bids.splitlines()}, Counter()
    for at, _, operator, award in played.awards_by_period():
        if (at, operator) == (period, "dso") and award.bid in buses:
            mw[buses[award.bid]] += award.amount * (1 if award.direction == "up" else -1)
    return mw


@dataclass
class Judged:
    drawn_mw: float
    drawn_mvar: float
    losses_mw: float
    voltages: dict
    """At each phase with a load or an injection."""
    loadings: dict
    sequences: dict
    """The positive and the negative in p.u., at each bus with three phases."""

    @property
    def unbalance(self):
        return max(abs(negative / positive) for positive, negative in self.sequences.values())

    def is_safe(self, low=0.95, high=1.05, max_unbalance=1.0):
        in_band = all(low - 1e-4 <= v <= high + 1e-4 for v in self.voltages.values())
        shares = *self.loadings.values(), self.unbalance / max_unbalance
        return in_band and max(shares) <= 1.001


_ENGINE = DSS.NewContext()
_ENGINE.AllowChangeDir = False


def judge(master, injected_mva, *commands):
    """With a generator for each injection."""
    circuit = _ENGINE.ActiveCircuit
    _ENGINE(
        [
            "clear",
            "set defaultbasefrequency=60",
            f'redirect "{master}"',
            "set maxiterations=200 maxcontroliter=200",
        ]
    )
    for i, (place, mva) in enumerate(injected_mva.items()):
        bus, _, phase = place.partition(".")
        circuit.SetActiveBus(bus)
        kv = circuit.ActiveBus.kVBase
        nodes = [phase] if phase else [n for n in circuit.ActiveBus.Nodes if n < 4]
        kva = 1e3 * complex(mva) / len(nodes)
        for node in nodes:
            _ENGINE(
                f"new generator.g{i}_{node} bus1={bus}.{node} phases=1 kv={kv} "
                f"kw={kva.real or 1e-9} kvar={kva.imag} status=fixed vminpu=0.1 vmaxpu=5"
            )
    _ENGINE(["set tolerance=1e-9", *commands, "solve"])
    assert circuit.Solution.Converged
    every, voltages = dict(zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True)), {}
    loadings = {}
    for name in circuit.AllElementNames:
        circuit.SetActiveElement(name)
        own, kind = circuit.ActiveCktElement, name.split(".")[0]
        if own.Enabled and kind in ("Load", "Generator", "PVSystem"):
            nodes = (f"{own.BusNames[0].split('.')[0]}.{n}" for n in own.NodeOrder if 0 < n < 4)
            voltages |= {node: every[node] for node in nodes}
        elif own.Enabled and kind in ("Line", "Transformer"):
            amps = np.reshape(own.CurrentsMagAng[::2], (own.NumTerminals, -1))[:, : own.NumPhases]
            loadings[name.lower()] = amps[: 2 if kind == "Line" else 1].max() / own.NormalAmps
    mw, mvar = -circuit.TotalPower / 1e3
    sequences = {
        bus.Name: np.asarray(bus.CplxSeqVoltages).view(complex)[1:] / (1e3 * bus.kVBase)
        for bus in circuit.Buses
        if {1, 2, 3} <= set(bus.Nodes)
    }
    return Judged(mw, mvar, circuit.Losses[0] / 1e6, voltages, loadings, sequences)
