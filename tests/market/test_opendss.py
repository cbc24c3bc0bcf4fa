"""Markets on feeders in three phases, judged by OpenDSS loaded afresh."""

import random

import numpy as np
import pytest
from commands import flexrelay
from harness import play
from opendss_cases import (
    DAY,
    REGULATED,
    REGULATED_BIDS,
    STREET,
    STREET_BIDS,
    dispatch,
    judge,
    write_case,
)

from flexrelay.broker.versions import as_of
from flexrelay.market.formulations.catalogue import flow_of
from flexrelay.protocols.abilities import ABILITIES
from flexrelay.protocols.messages import GridAndBids
from flexrelay.scenarios.format.grids import read_grid
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import run

BLIND = ("centralized", "three-layer", "sequential", "multilevel")
SWITCHING = REGULATED.replace("Solve\n", "").replace("onsetting=900", "onsetting=1300")
ASSETS = {
    "fsp__assets_csv": "asset,kind,operator,bus,capacity_mw,price,energy_mwh,final_mwh,profile\n"
    "roofs,solar,dso,c.3,0.004,5,,,sun\n",
    "fsp__profiles_csv": "period,sun\n1,0.2\n2,0.9\n3,0.6\n4,0.1\n",
}


def grid_of(case):
    return read_grid(case, read_system(case), "dso")


def confirmed(case, played, bids, *commands, period=1):
    """The judge's power flow, once it agrees with the DSO's flow and verdict."""
    places = dict.fromkeys((row.split(",")[2] for row in bids.splitlines()), 0.0)
    found = judge(case / "dso/master.dss", {**places, **dispatch(played, bids, period)}, *commands)
    report = played.reports["dso"].periods[period]
    assert report.flows_mw[0] == pytest.approx(found.drawn_mw, abs=1e-7)
    assert report.ac.losses_mw == pytest.approx(found.losses_mw, abs=1e-7)
    assert found.is_safe() == (not report.violations)
    return found


@pytest.mark.parametrize("script", [STREET, SWITCHING], ids=["street", "regulated"])
def test_each_power_flow_is_that_of_a_fresh_engine(tmp_path, script):
    case, rng = write_case(tmp_path, script, ""), random.Random(1)
    grid, settings = grid_of(case), set()
    size = flow_of(grid).drawn_mw / 4
    for _ in range(15):
        mva = {
            bus: size * complex(rng.uniform(-1, 1), rng.uniform(-1, 0.5)) for bus in ("b", "c.1")
        }
        more = grid.after({bus: x.real for bus, x in mva.items()})
        flow = flow_of(more.with_reactive_loads({bus: -x.imag for bus, x in mva.items()}))
        found = judge(case / "dso/master.dss", mva)
        assert flow.drawn_mw == pytest.approx(found.drawn_mw, abs=1e-7)
        voltages = {name: flow.voltages_pu[flow.index[name]] for name in found.voltages}
        assert voltages == pytest.approx(found.voltages, abs=1e-7)
        each = zip(grid.lines, flow.flow_mva, strict=True)
        loadings = {line.equipment: mva / line.limit_mva for line, mva in each}
        assert loadings == pytest.approx(found.loadings, abs=1e-6)
        settings.add(flow.point.settings)
    if script is SWITCHING:
        assert len({taps for taps, *_ in settings}) > 5 and len({x[1] for x in settings}) == 2


@pytest.mark.parametrize("mva", [1e-6, 1e-6j])
def test_the_slopes_are_those_of_the_power_flow(tmp_path, mva):
    flow = flow_of(grid_of(write_case(tmp_path)))
    limits, point = flow.limits, flow.point
    slopes = limits.slopes(point, np.arange(limits.bound.size))
    for bus in map(flow.index.get, ("grid.1", "b", "c.1", "d.2")):
        step = mva * np.eye(len(flow.index), dtype=complex)[bus]
        up, down = (limits.values(flow.after(way * step, None).unknowns) for way in (1, -1))
        change = pytest.approx((up - down) / 2, rel=1e-3, abs=2e-9)
        assert (slopes[:, bus].conj() * mva).real == change
        assert limits.responses(point, np.array([bus]), mva)[0] == change


@pytest.mark.parametrize("tso", ["dc", "ac"])
@pytest.mark.parametrize("scheme", ABILITIES)
def test_opendss_confirms_the_verdict_of_every_scheme(tmp_path, scheme, tso):
    played = play(case := write_case(tmp_path, tso=tso), scheme)
    assert confirmed(case, played, STREET_BIDS).is_safe() == (scheme not in BLIND)
    assert played.status == ("unsafe" if scheme in BLIND else "safe")


@pytest.mark.parametrize("scheme", ["exact", "common", "envelope", "sequential"])
def test_the_verdict_has_the_controls_acting(tmp_path, scheme):
    played = play(case := write_case(tmp_path, REGULATED, REGULATED_BIDS), scheme)
    found = confirmed(case, played, REGULATED_BIDS)
    held = judge(case / "dso/master.dss", dispatch(played, REGULATED_BIDS), "set controlmode=off")
    assert abs(held.drawn_mw - found.drawn_mw) > 1e-3
    assert played.status == ("unsafe" if scheme in BLIND else "safe")
    assert any("controls act in steps" in text for text in played.summary.warnings)


def test_a_flow_that_a_tap_jumps_over_is_met_with_other_bids(tmp_path):
    bids = "mill,dso,c.1,up,0.6,20\nfirst,dso,b.2,up,0.9,40\nsecond,dso,b.3,up,0.9,45\n"
    master = write_case(tmp_path, REGULATED) / "dso/master.dss"
    steps = np.linspace(0, 0.9, 181)
    flows = np.array([judge(master, {"c.1": 0.6, "b.2": mw}).drawn_mw for mw in steps])
    jump = np.diff(flows).argmin()
    assert flows[jump] - flows[jump + 1] > 2 * steps[1]
    supply = 1 + flows[jump : jump + 2].mean()
    offers = f"bid,operator,bus,direction,volume_mw,price\nbase,tso,t,up,{supply},1\n{bids}"
    case = write_case(tmp_path, REGULATED, fsp__bids_csv=offers)
    for scheme in ("exact", "common"):
        played = play(case, scheme)
        assert played.status == "safe"
        assert confirmed(case, played, bids).drawn_mw == pytest.approx(supply - 1, abs=1e-6)


def test_voltage_limits_hold_at_a_bid_and_as_the_table_says(tmp_path):
    script = STREET.replace("bus1=b phases=3", "bus1=a phases=3").replace("kw=19", "kw=5")
    bids = "sun,dso,c.2,up,0.04,1\n"
    played = play(case := write_case(tmp_path / "a", script, bids), "exact")
    assert confirmed(case, played, bids).voltages["c.2"] == pytest.approx(1.05, abs=1e-5)
    table = "bus,v_max_pu\nc,1.1\nc.2,1.04\n"
    played = play(case := write_case(tmp_path / "b", script, bids, dso__buses_csv=table), "exact")
    assert confirmed(case, played, bids).voltages["c.2"] == pytest.approx(1.04, abs=1e-5)
    phases, buses = (
        played.table("dso", name).set_index("bus") for name in ("phase_voltages", "voltages")
    )
    assert list(buses.index) == ["grid", "a", "b", "c", "d"] and buses.v_max_pu["c"] == 1.04
    assert buses.v_pu["c"] == phases.v_pu["c.2"] and np.isnan(phases.v_max_pu["b.1"])


def test_reactive_power_keeps_a_limit_on_the_sum_of_the_phases(tmp_path):
    offers = "bid,operator,bus,direction,volume_mw,volume_mvar,price\nup,tso,t,up,30,,60\n"
    offers += "one,dso,c.1,up,0.012,,90\ncoil,dso,b.3,up,,0.02,3\n"
    case = write_case(tmp_path, keys="max_mvar = 0.008\nv_pu = 1.03", fsp__bids_csv=offers)
    played = play(case, "exact")
    awards = {award.bid: award.amount for _, award in played.awards()}
    more = {"c.1": awards["one"], "b.3": 1j * awards["coil"]}
    found = judge(case / "dso/master.dss", more, "vsource.source.pu=1.03")
    assert played.status == "safe" and found.is_safe()
    assert found.drawn_mvar == pytest.approx(0.008, abs=1e-6)


@pytest.mark.parametrize("scheme", ["exact", "common", "envelope"])
def test_a_battery_on_one_phase_carries_the_evening(tmp_path, scheme):
    battery = "asset,kind,operator,bus,capacity_mw,price,energy_mwh,initial_mwh\n"
    battery += "store,battery,dso,c.1,0.006,70,0.012,0.005\n"
    case = write_case(tmp_path, STREET + DAY, "", periods=4, fsp__assets_csv=battery)
    played = play(case, scheme)
    assert played.status == "safe"
    for period, share in enumerate((0.3, 0.5, 1.0, 0.7), start=1):
        awards = (a for at, _, to, a in played.awards_by_period() if (at, to) == (period, "dso"))
        mw = sum(a.amount * (1 if a.direction == "up" else -1) for a in awards)
        found = judge(case / "dso/master.dss", {"c.1": mw}, f"load.chargers.kw={19 * share}")
        flow_mw = played.reports["dso"].periods[period].flows_mw[0]
        assert found.is_safe() and flow_mw == pytest.approx(found.drawn_mw, abs=1e-7)
        assert (mw > 1e-6) == (period == 3)


@pytest.mark.parametrize("model", ["dc", "ac"])
@pytest.mark.parametrize("scheme", ["exact", "common", "envelope"])
def test_a_dso_may_hang_on_one_phase(tmp_path, scheme, model):
    keys = f'[agents.yard]\nrole = "dso"\ngrid_model = "{model}"\n[[interfaces]]\ndso = "yard"\n'
    keys += 'parent = "dso"\nparent_bus = "c.1"\ndso_bus = "y"\nmin_mw = -1\nmax_mw = 1'
    yard = {
        "yard__buses_csv": "bus,load_mw\ny,0.003\n",
        "yard__lines_csv": "from_bus,to_bus,x_pu\n",
    }
    played = play(case := write_case(tmp_path, keys=keys, **yard), scheme)
    more = dispatch(played, STREET_BIDS)
    more["c.1"] -= 0.003
    found = judge(case / "dso/master.dss", more)
    assert played.status == "safe" and found.is_safe()
    assert played.reports["dso"].periods[1].flows_mw[0] == pytest.approx(found.drawn_mw, abs=1e-6)


def test_factors_reach_the_script(tmp_path):
    case = write_case(tmp_path)
    factors = [{"on": "demand", "value": 1.1, "operator": "dso"}]
    played = play(case, "exact", settings={"factors": factors})
    assert confirmed(case, played, STREET_BIDS, "set loadmult=1.1").is_safe()
    factors = [{"on": "limit", "value": 0.9, "operator": "dso", "line": "ab"}]
    found = confirmed(case, play(case, "exact", settings={"factors": factors}), STREET_BIDS)
    assert found.loadings["line.ab"] == pytest.approx(0.9, abs=1e-4)


def test_margins_keep_the_draws_safe(launcher, tmp_path):
    errors = {"fsp__errors_csv": "profile,sigma\nsun,0.2\n"}
    case = write_case(tmp_path, STREET + DAY, periods=4, **ASSETS, **errors)
    assert run(case, "exact", samples=200, launcher=launcher).unsafe_share > 0.05
    kept = run(case, "exact", samples=200, risk=0.02, launcher=launcher)
    assert kept.status == "safe" and kept.unsafe_share < 0.03


@pytest.mark.slow
def test_a_confined_run_has_its_cost_split_its_prices_and_its_report(launcher, tmp_path):
    bids = STREET_BIDS.replace("0.02,75", "0.02,5")
    case = write_case(tmp_path / "case", STREET, bids)
    result = run(case, "exact", cost_split=True, out=tmp_path / "run", launcher=launcher)
    assert result.status == "safe" and result.before.status == "unsafe"
    (limit,) = result.private_table("dso", "limits").itertuples()
    factors = [{"on": "limit", "value": 1.001, "operator": "dso"}]
    saved = result.total_cost - play(case, "exact", settings={"factors": factors}).cost
    assert limit.element == "line ab"
    assert limit.price == pytest.approx(saved / (0.001 * 3 * 110 * 0.4e-3 / 3**0.5), rel=0.01)
    split, idle = result.cost_split.loc["all"], judge(case / "dso/master.dss", {})
    # With no limits and no losses, only the farm is cheaper than the TSO's reserve.
    load_mw = 1 + idle.drawn_mw - idle.losses_mw
    assert split.balancing == pytest.approx(60 * (load_mw - 0.005) + 30 * 0.005, abs=1e-5)
    assert split.losses > 0 and split.congestion > 0
    assert flexrelay("report", tmp_path / "run").status == 0


def test_an_agent_of_protocol_6_is_never_handed_a_script(tmp_path):
    data, found = as_of(6, GridAndBids(grid_of(write_case(tmp_path)), 0.0, (), ()))
    assert b"script" not in data
    assert [own.addition.field for own in found if own.is_needed] == ["feeder"]
