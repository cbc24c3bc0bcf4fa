"""Lind's market sequences, and DSOs with several interfaces."""

import random

import numpy as np
import pytest
from harness import play
from reference import state
from systems import Spec, asset, bid, feeders, interface, line, with_more_interfaces
from systems_cascade import BIDS, chain

from flexrelay.agents.strategies import Anticipate
from flexrelay.market.errors import InputError

RESERVES = [bid("up", "tso", "t", "up", 20, 100), bid("down", "tso", "t", "down", 20, -1)]


def test_subscription_steps(tmp_path):
    bids = [bid("cheap", "dso", "end", "up", 1, 10), bid("dear", "dso", "end", "up", 9, 50)]
    spec = feeders(0, bids + RESERVES, load_mw=10, limit_mw=None)
    spec.interfaces[0]["subscription"] = [
        {"above_mw": 5, "penalty": 20},
        {"above_mw": 7, "penalty": 80},
    ]
    dso = play(spec.write(tmp_path / "case"), "multilevel").summary.operators["dso"]
    # Going from 10 to 7 MW saves 80 each; below that, 50 is not worth paying to save 20.
    assert (dso.activation_cost, dso.subscription_penalty, dso.net_cost) == (110, 40, 150)


def test_the_ptdf_form_knows_no_line_limit(tmp_path):
    spec = feeders(0, [bid("relief", "dso", "end", "up", 2, 150), *RESERVES], load_mw=3)
    case = spec.write(tmp_path / "case")
    assert [play(case, "multilevel", local_market=f).status for f in ("opf", "ptdf")] == [
        "safe",
        "unsafe",
    ]


def test_the_tso_cannot_undo_the_dsos_activation(tmp_path):
    bids = [bid("relief", "dso", "end", "up", 2, 150), bid("undo", "dso", "end", "down", 2, 0)]
    case = feeders(0, bids + RESERVES, load_mw=3).write(tmp_path / "case")
    played = play(case, "multilevel")
    assert (play(case, "sequential").status, played.status) == ("unsafe", "safe")
    assert "would undo" in played.table("fsp", "notices").reason[0]


@pytest.mark.parametrize("scheme", ["common", "multilevel"])
def test_separate_markets_pay_twice_where_a_joint_one_nets(scheme, tmp_path):
    buses = [{"bus": "t", "generation_mw": 10}, {"bus": "city", "load_mw": 10, "imbalance_mw": -2}]
    bids = [*RESERVES, bid("city-up", "tso", "city", "up", 5, 60)]
    case = Spec({"tso": {"buses": buses, "lines": [line("t", "city", 8)]}}, [], bids).write(
        tmp_path / "case"
    )
    assert play(case, scheme).cost == pytest.approx(2)
    separate = play(case, scheme, procurement="separate")
    assert separate.cost == pytest.approx(2 * 61 + 2)
    assert sorted((a.product, a.bid, round(a.mw, 6)) for _, a in separate.awards()) == [
        *(("balancing", "down", 2), ("congestion", "city-up", 2), ("congestion", "down", 2))
    ]


def test_a_minimum_bid_size(tmp_path):
    bids = [bid("tiny", "dso", "end", "up", 0.05, 1), bid("small", "dso", "end", "up", 1, 10)]
    case = feeders(0.05, bids + RESERVES).write(tmp_path / "case")
    played = play(case, "common", min_bid=0.1)
    assert {a.bid: round(a.mw, 6) for _, a in played.awards()} == {"small": 0.15, "down": 0.1}


@pytest.mark.parametrize("scheme", ["common", "multilevel"])
def test_non_served_flexibility_is_apart_and_never_safe(scheme, tmp_path):
    spec = feeders(0, [bid("relief", "dso", "end", "up", 0.4, 50), *RESERVES], load_mw=3)
    case = spec.write(tmp_path / "case")
    assert play(case, scheme).status == "infeasible"
    summary = play(case, scheme, non_served_price=10_000).summary
    assert (summary.status, summary.total_cost) == ("unsafe", pytest.approx(20 + 1))
    assert (summary.non_served.mwh, summary.non_served.cost) == pytest.approx((0.6, 6000))
    assert [v.describe() for v in summary.violations] == [
        "bus end needs 0.6 MW of flexibility that is not served"
    ]


def test_a_milp_that_stops_at_its_gap_says_so(tmp_path):
    rng = random.Random(0)
    sizes = [round(rng.uniform(1, 9), 4) for _ in range(40)]
    blocks = [
        bid(f"b{i}", "tso", "t", "up", mw, 10 + i / 50, min_mw=mw) for i, mw in enumerate(sizes)
    ]
    case = feeders(77.7, blocks + RESERVES, names=()).write(tmp_path / "case")
    summary = play(case, "common", settings={"mip_gap": 0.5}).summary
    assert [(stop.agent, stop.limit) for stop in summary.milp_stops] == [("tso", "gap")]
    assert "stopped short of a proven optimum" in summary.warnings[0]


def ring(limit_mw=None, **impacts):
    """Power enters at `t`. It reaches the load at `b` by t-u-b (x = 0.1) or by t-a-b (x = 0.3)."""
    tso = {"buses": [{"bus": "t", "generation_mw": 8}, {"bus": "u"}], "lines": [line("t", "u")]}
    dso = {
        "buses": [{"bus": "a"}, {"bus": "b", "load_mw": 8}],
        "lines": [line("a", "b", limit_mw, 0.03)],
    }
    interfaces = [interface("dso", "t", "a"), interface("dso", "u", "b")]
    for row in interfaces if impacts else ():
        row["impact"] = impacts[row["dso_bus"]]
    bids = [*RESERVES, bid("relief", "dso", "b", "up", 8, 150)]
    return Spec({"tso": tso, "dso": dso | {"base_mva": 10}}, interfaces, bids)


@pytest.mark.parametrize("scheme", ["multilevel", "fragmented", "sequential", "three-layer"])
def test_the_true_split_and_the_error_of_its_forecast(scheme, tmp_path):
    played = play(ring().write(tmp_path / "case"), scheme)
    # One of the DSO's two buses lies at each substation, so the impact factors are a half each.
    assert [(at.flow_mw, at.forecast_error_mw) for at in played.summary.interfaces] == [
        (2, -2),
        (6, 2),
    ]
    assert played.summary.communication.rounds == (1 if scheme == "fragmented" else 2)
    assert '"a"' not in str([bytes(e.body) for e in played.journal if e.receiver == "tso"])


def test_the_verdict_uses_the_true_split(tmp_path):
    case = ring(limit_mw=1, a=0.1, b=0.9).write(tmp_path / "case")
    (violation,) = play(case, "multilevel").summary.violations
    assert violation.describe() == "line a-b is 1 MW over its limit of 1 MW"
    for scheme in ("common", "benders", "idealized"):
        played = play(case, scheme)
        assert (played.status, played.cost) == ("safe", pytest.approx(4 * 151))


@pytest.mark.parametrize("scheme", ["filtering", "envelope", "prequalification", "aggregation"])
def test_a_flow_that_the_angles_alone_drive_is_left_to_the_verdict(scheme, tmp_path):
    """At given angles no bid moves the line between the substations, and the TSO has none at u."""
    (violation,) = play(ring(limit_mw=1).write(tmp_path / "case"), scheme).summary.violations
    assert violation.describe() == "line a-b is 1 MW over its limit of 1 MW"


@pytest.mark.parametrize(("max_mw", "congested"), [(0.3, False), (0.299, True)])
def test_a_schedule_that_just_fills_a_substation_is_not_congested(max_mw, congested, tmp_path):
    """In floats, a tenth of 3 MW is more than 0.3 MW."""
    spec = ring(a=0.9, b=0.1)
    spec.grids["tso"]["buses"] = [{"bus": bus, "zone": "z"} for bus in "tu"]
    spec.grids["dso"]["buses"] = [
        {"bus": "a", "zone": "z"},
        {"bus": "b", "zone": "z", "load_mw": 3},
    ]
    spec.tables["pool/assets.csv"] = [asset("generator", 5, 40, operator="tso", bus="t", zone="z")]
    spec.tables["mo/transfers.csv"] = [{"from_zone": "", "to_zone": "", "limit_mw": ""}]
    spec.interfaces[1]["max_mw"] = max_mw
    played = play(spec.write(tmp_path / "case"), "common", strategy=Anticipate)
    assert [told["congested"] for told in played.bodies("Congestion")] == [congested] * 2


def test_impact_factors_must_sum_to_one(tmp_path):
    with pytest.raises(InputError, match="in sum 1"):
        play(ring(a=0.5, b=0.6).write(tmp_path / "case"), "common")


def flows_of_the_whole(spec, played):
    """Each operator's line flows, from one power flow of all grids joined."""
    joined = {at["dso_bus"]: at["tso_bus"] for at in spec.interfaces}
    injections = dict.fromkeys(
        (joined.get(b["bus"], b["bus"]) for g in spec.grids.values() for b in g["buses"]), 0.0
    )
    for bus in (bus for grid in spec.grids.values() for bus in grid["buses"]):
        injections[joined.get(bus["bus"], bus["bus"])] += bus.get("generation_mw", 0) - bus.get(
            "load_mw", 0
        )
    buses = {row["bid"]: joined.get(row["bus"], row["bus"]) for row in spec.bids}
    for _, award in played.awards():
        injections[buses[award.bid]] += award.mw if award.direction == "up" else -award.mw
    lines = [
        row | {end: joined.get(row[end], row[end]) for end in ("from_bus", "to_bus")}
        for grid in spec.grids.values()
        for row in grid["lines"]
    ]
    flows = state(
        {"buses": [{"bus": bus} for bus in injections], "lines": lines}, "t0", injections
    )["mw"]
    return flows


@pytest.mark.parametrize("seed", range(12))
def test_benders_couples_flows_and_angles_and_the_split_is_true(seed, tmp_path):
    spec = with_more_interfaces(seed)
    case = spec.write(tmp_path / "case")
    common, benders = play(case, "common"), play(case, "benders")
    assert (benders.status, benders.summary.converged) == ("safe", True) and common.status == "safe"
    assert benders.cost == pytest.approx(common.cost, rel=1e-6, abs=1e-5)
    for played in (benders, play(case, "multilevel", local_market="ptdf")):
        own = np.concatenate([played.table(name, "flows").flow_mw for name in spec.grids])
        assert own == pytest.approx(flows_of_the_whole(spec, played), abs=1e-6)


def by_product(played):
    volumes = {}
    for _, award in played.awards():
        key = (award.product, award.direction)
        volumes[key] = volumes.get(key, 0) + award.mw
    return volumes


@pytest.mark.parametrize("scheme", ["common", "multilevel"])
@pytest.mark.parametrize(("shortage_mw", "direction"), [(3, "up"), (-0.5, "down")])
def test_a_schedule_that_does_not_balance_is_no_congestion(
    scheme, shortage_mw, direction, tmp_path
):
    reserves = [bid("up", "tso", "t", "up", 9, 70), bid("down", "tso", "t", "down", 9, 5)]
    case = feeders(shortage_mw, reserves).write(tmp_path / "case")
    found = by_product(play(case, scheme, procurement="separate"))
    assert found == pytest.approx({("balancing", direction): abs(shortage_mw)})


def test_congestion_is_energy_neutral_beside_a_shortage(tmp_path):
    buses = [{"bus": "a", "generation_mw": 100}, {"bus": "b", "load_mw": 110, "imbalance_mw": 4}]
    bids = [bid("up", "tso", "b", "up", 99, 70), bid("down", "tso", "a", "down", 99, 5)]
    spec = Spec({"tso": {"buses": buses, "lines": [line("a", "b", 60)]}}, [], bids)
    found = by_product(play(spec.write(tmp_path / "case"), "common", procurement="separate"))
    expected = {("congestion", "up"): 40, ("congestion", "down"): 40, ("balancing", "up"): 14}
    assert found == pytest.approx(expected)


def test_multilevel_forwards_through_a_cascade_as_sequential_does(tmp_path):
    """All 6 MW come from `low`, for 4 × 10 € and 2 × 20 €, which overloads both lines."""
    played = play(chain(6, BIDS).write(tmp_path / "case"), "multilevel")
    assert played.cost == pytest.approx(80)
    assert {violation.operator for violation in played.summary.violations} == {"high", "low"}


@pytest.mark.parametrize("scheme", ["common", "multilevel"])
def test_an_imbalance_two_levels_down_is_left_to_balancing(scheme, tmp_path):
    spec = chain(0, [*BIDS, RESERVES[1]])
    spec.grids["low"]["buses"][0]["imbalance_mw"] = 0.5
    spec.grids["high"]["lines"][0]["limit_mw"] = 5
    played = play(spec.write(tmp_path / "case"), scheme, procurement="separate")
    assert by_product(played) == pytest.approx({("balancing", "up"): 0.5})
    assert played.cost == pytest.approx(5)
