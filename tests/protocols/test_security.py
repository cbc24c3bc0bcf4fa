"""N-1 under every scheme, judged by one independent power flow for each line that is removed."""

import copy

import numpy as np
import pytest
from harness import play
from reference import (
    common_cost,
    feeder_margins,
    is_safe,
    line_margins,
    outage_margins,
    state,
)
from reference_day import day_cost, faults, random_day
from systems import Spec, asset, bid, interface, line, random_system, with_more_interfaces
from systems_outages import secured

from flexrelay.protocols.catalogue import built_in

SLACK = 1e-4
UNSAFE = ("sequential", "three-layer", "centralized", "multilevel")
DEAR = {"up": 200, "down": -100}
SEEDS = range(4)


def drawn(seed, tmp_path, minimums=False):
    spec = secured(random_system(seed, "meshed", minimums), seed)
    return spec, spec.write(tmp_path / "case")


def by_bus(bids, mw_by_name):
    injections = {}
    for row in bids:
        mw = mw_by_name.get(row["bid"], 0.0) * (1 if row["direction"] == "up" else -1)
        injections[row["bus"]] = injections.get(row["bus"], 0.0) + mw
    return injections


@pytest.mark.parametrize("seed", SEEDS)
def test_every_scheme_keeps_its_promise(seed, tmp_path):
    spec, case = drawn(seed, tmp_path)
    least = common_cost(spec)
    for scheme in built_in():
        played = play(case, scheme)
        assert (played.status == "safe") == is_safe(spec, played), scheme
        assert played.status == "safe" or scheme in UNSAFE
        assert played.status == "unsafe" or played.cost >= least - SLACK
        if scheme in ("common", "exact", "benders", "admm"):
            assert played.cost == pytest.approx(least, rel=1e-5, abs=SLACK), scheme
    assert play(case, "fragmented", pricing="optimal").cost == pytest.approx(least, abs=SLACK)


def test_outages_matter_in_the_random_systems():
    dearer = 0
    for seed in SEEDS:
        spec = secured(random_system(seed, "meshed"), seed)
        least = common_cost(spec)
        for at in spec.interfaces:
            del spec.grids[at["dso"]]["security"]
        dearer += least > common_cost(spec) + 0.1
    assert dearer >= 3


@pytest.mark.parametrize("seed", [4, 5])
def test_indivisible_bids(seed, tmp_path):
    spec, case = drawn(seed, tmp_path, minimums=True)
    played = play(case, "common")
    assert is_safe(spec, played) and played.cost == pytest.approx(common_cost(spec), abs=SLACK)


@pytest.mark.parametrize("scheme", ["filtering", "envelope", "prequalification"])
@pytest.mark.parametrize("seed", range(6, 9))
def test_no_activation_of_forwarded_bids_breaks_a_limit_in_any_outage(scheme, seed, tmp_path):
    spec, case = drawn(seed, tmp_path)
    played = play(case, scheme, pricing="midpoint")
    for dso in (row["dso"] for row in spec.interfaces):
        bids = [row for row in spec.bids if row["operator"] == dso]
        first = {a.bid: a.mw for operator, a in played.awards() if (operator, a.layer) == (dso, 1)}
        base = np.array(feeder_margins(spec, dso, by_bus(bids, first))[0])
        worst = base.copy()
        for row in played.table(dso, "forwarding").itertuples():
            more = first | {row.bid: first.get(row.bid, 0.0) + row.forwarded_mw}
            worst += np.minimum(feeder_margins(spec, dso, by_bus(bids, more))[0] - base, 0.0)
        assert worst[2:].min() > -1e-6


@pytest.mark.parametrize("scheme", ["common", "exact"])
def test_a_nodal_price_is_the_cost_of_more_load(scheme, tmp_path):
    spec, case = drawn(1, tmp_path)
    played, least = play(case, scheme), common_cost(spec)
    for name in ("tso", "dso0"):
        prices = played.table(name, "nodal_prices").price
        for i, price in enumerate(prices):
            slopes = []
            for mw in (-1e-3, 1e-3):
                other = copy.deepcopy(spec)
                bus = other.grids[name]["buses"][i]
                bus["load_mw"] = bus.get("load_mw", 0) + mw
                slopes.append((common_cost(other) - least) / mw)
            assert slopes[0] - 1e-3 <= price <= slopes[1] + 1e-3
    assert np.ptp(prices) > 1


@pytest.mark.parametrize("seed", range(2))
def test_a_day_with_batteries(seed, tmp_path):
    spec = secured(random_day(seed, "meshed", at_tso=seed % 2), seed)
    case, least = spec.write(tmp_path / "case"), day_cost(spec)
    for scheme, gap in (("common", 1e-6), ("exact", 1e-3), ("benders", 1e-5), ("envelope", None)):
        played = play(case, scheme)
        assert (played.status, faults(spec, played)) == ("safe", set())
        assert gap is None or played.cost == pytest.approx(least, rel=gap)


def joint_margins(spec, mw_by_bid):
    """The interface flows are those of all grids joined and intact, and stay in every outage."""
    joined = {at["dso_bus"]: at["tso_bus"] for at in spec.interfaces}
    ends = ("from_bus", "to_bus")
    net = by_bus(spec.bids, mw_by_bid)
    whole, lines = {}, [row for grid in spec.grids.values() for row in grid["lines"]]
    for bus in (bus for grid in spec.grids.values() for bus in grid["buses"]):
        name = bus["bus"]
        net[name] = net.get(name, 0.0) + bus.get("generation_mw", 0) - bus.get("load_mw", 0)
        whole[joined.get(name, name)] = whole.get(joined.get(name, name), 0.0) + net[name]
    tied = [row | {end: joined.get(row[end], row[end]) for end in ends} for row in lines]
    now = state({"buses": [{"bus": bus} for bus in whole], "lines": tied}, "t0", whole)
    found = [now["drawn"], -now["drawn"]]
    for at in spec.interfaces:
        signs = [(row[ends[0]] == at["dso_bus"]) - (row[ends[1]] == at["dso_bus"]) for row in lines]
        flow_mw = now["mw"] @ signs - net[at["dso_bus"]]
        found += [flow_mw - at["min_mw"], at["max_mw"] - flow_mw]
        net[at["dso_bus"]] += flow_mw
        net[at["tso_bus"]] -= flow_mw
    for grid in spec.grids.values():
        bare = grid | {"buses": [{"bus": bus["bus"]} for bus in grid["buses"]]}
        found += line_margins(bare, state(bare, bare["buses"][0]["bus"], net))
        found += outage_margins(bare, net)
    return np.array(found)


@pytest.mark.parametrize("seed", [0, 2, 4, 5])
def test_several_substations(seed, tmp_path):
    spec = secured(with_more_interfaces(seed), seed)
    for name in {at["dso"]: None for at in spec.interfaces}:
        for bus in (row["bus"] for row in spec.grids[name]["buses"]):
            spec.bids += [bid(f"{bus}-{way}", name, bus, way, 3, p) for way, p in DEAR.items()]
    case, least = spec.write(tmp_path / "case"), common_cost(spec, joint_margins)
    for scheme in ("common", "benders", "exact", "sequential"):
        played = play(case, scheme)
        if least is None:
            assert played.status != "safe"
        elif scheme != "sequential":
            assert played.cost == pytest.approx(least, rel=1e-3 if scheme == "exact" else 1e-6)
        if played.status != "infeasible":
            mw_by_bid = {}
            for _, award in played.awards():
                mw_by_bid[award.bid] = mw_by_bid.get(award.bid, 0.0) + award.mw
            assert (played.status == "safe") == (joint_margins(spec, mw_by_bid).min() > -1e-6)


def town(relief_mw, owner="dso", **more):
    """Two equal circuits of 6 MW feed 10 MW of load, and a spur goes on from there."""
    buses = [{"bus": "root"}, {"bus": "end", "load_mw": 10}, {"bus": "farm"}]
    lines = [line("root", "end", 6, **more), line("root", "end", 20), line("end", "farm", 9)]
    grid = {"buses": buses, "lines": lines, "security": "n-1"}
    bids = [bid("relief", owner, "end", "up", relief_mw, 50)]
    if owner == "tso":
        buses[0]["generation_mw"] = 10
        return Spec({"tso": grid}, [], [*bids, bid("down", "tso", "root", "down", 20, 10)])
    tso = {"buses": [{"bus": "t", "generation_mw": 10}], "lines": []}
    bids.append(bid("down", "tso", "t", "down", 20, 10))
    return Spec({"tso": tso, "dso": grid}, [interface("dso")], bids)


@pytest.mark.parametrize("owner", ["tso", "dso"])
@pytest.mark.parametrize(("emergency_mw", "relief_mw"), [(None, 4), (7.5, 2.5), (10, 0), (5, 5)])
def test_one_circuit_must_carry_all(owner, emergency_mw, relief_mw, tmp_path):
    case = town(9, owner, emergency_limit_mw=emergency_mw).write(tmp_path / "case")
    played = play(case, "exact")
    assert (played.status, played.cost) == ("safe", pytest.approx(40 * relief_mw))
    assert played.summary.warnings == [
        f"in {owner}, N-1 skips 1 line whose loss would split the grid: line end-farm"
    ]
    assert list(played.table(owner, "skipped_outages")["line"]) == ["line end-farm"]
    assert played.table(owner, "outage_flows").iloc[0].tolist() == [
        *(1, "line root-end", "line root-end (circuit 2)"),
        *(pytest.approx(10 - relief_mw), emergency_mw or 6),
    ]


def test_without_security_an_emergency_limit_does_nothing(tmp_path):
    spec = town(9, emergency_limit_mw=1)
    spec.grids["dso"]["security"] = "none"
    played = play(spec.write(tmp_path / "case"), "exact")
    assert (played.status, played.cost, played.summary.warnings) == ("safe", 0, [])


def test_a_violation_names_the_outage(tmp_path):
    (violation,) = play(town(1).write(tmp_path / "case"), "centralized").summary.violations
    assert (violation.element, violation.outage) == ("line root-end", "line root-end (circuit 2)")
    assert violation.describe() == (
        "line root-end, with line root-end (circuit 2) out, is 4 MW over its limit of 6 MW"
    )


@pytest.mark.parametrize("scheme", ["common", "exact", "envelope", "benders"])
@pytest.mark.parametrize("owner", ["tso", "dso"])
def test_an_infeasibility_names_the_outage(scheme, owner, tmp_path):
    reason = play(town(1, owner).write(tmp_path / "case"), scheme).summary.reason
    assert "line root-end, with line root-end (circuit 2) out, stays 3 MW over" in reason


@pytest.mark.parametrize("scheme", ["common", "exact"])
def test_an_infeasible_day_names_the_circuits_as_the_table_has_them(scheme, tmp_path):
    spec = town(0.5)
    spec.periods = {"count": 2}
    spec.tables = {"pool/assets.csv": [asset("demand", 0.5, 3, energy_mwh=9)]}
    reason = play(spec.write(tmp_path / "case"), scheme).summary.reason
    assert "line root-end, with line root-end (circuit 2) out, stays 3 MW over" in reason


def test_the_dso_alone_knows_which_outage_cut_a_bid(tmp_path):
    spec = town(9)
    spec.bids.append(bid("burden", "dso", "farm", "down", 1, 30))
    played = play(spec.write(tmp_path / "case"), "envelope")
    assert "line root-end with line root-end (circuit 2) out" in list(
        played.table("dso", "forwarding")["limit"]
    )
    assert not any(b"line" in bytes(entry.body) for entry in played.journal)


@pytest.mark.parametrize("scheme", ["common", "multilevel"])
def test_non_served_flexibility_secures_the_grid(scheme, tmp_path):
    summary = play(town(1).write(tmp_path / "case"), scheme, non_served_price=1000).summary
    assert summary.non_served.mwh == pytest.approx(3)
    assert [violation.kind for violation in summary.violations] == ["non-served"]


def test_securing_the_grid_is_congestion_management(tmp_path):
    spec = town(9, "tso")
    spec.grids["tso"]["buses"][1]["imbalance_mw"] = 1
    played = play(spec.write(tmp_path / "case"), "common", procurement="separate")
    assert played.status == "safe"
    assert sorted((a.product, a.bid, round(a.mw, 6)) for _, a in played.awards()) == [
        *(("balancing", "relief", 1), ("congestion", "down", 4), ("congestion", "relief", 4))
    ]


def test_a_plugins_markets_and_verdict_heed_outages(tmp_path):
    case, plugin = town(9).write(tmp_path / "case"), tmp_path / "ends.py"
    plugin.write_text(
        "from flexrelay.study.extend import Reach, Scheme, SetPoint\n"
        "class Ends(Scheme):\n"
        "    name = 'ends'\n"
        "    allowed = (('dso', Reach, 'tso'), ('tso', SetPoint, 'dso'))\n"
        "    async def dso(self, dso):\n"
        "        assert dso.power_flow().violations(dso.name)[0].outage\n"
        "        dso.send(dso.tso, Reach(*dso.market().reach()))\n"
        "        order = await dso.receive(dso.tso, SetPoint)\n"
        "        dso.activate(dso.market().clear_at_flow(order.flow_mw))\n"
        "    async def tso(self, tso):\n"
        "        market, sent = tso.market(), (await tso.gather(Reach))['dso']\n"
        "        market.add_reach('dso', sent.high_mw, sent.high_mw)\n"
        "        tso.set_flows(market.clear())\n"
    )
    played = play(case, plugin)
    assert (played.status, played.cost) == ("safe", pytest.approx(160))
