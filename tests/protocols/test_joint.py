"""AC at every level, judged by IPOPT and by a power flow of the merged grid."""

import json

import pytest
from harness import play
from reference_joint import disputes, least_cost
from systems import Spec, bid, interface, line
from systems_joint import exporting, joint_system, loaded, pglib_alone

from flexrelay.market.errors import InputError

OPTIMAL = ("common", "flow-based", "exact")
LAYERED = ("sequential", "envelope", "filtering", "prequalification", "three-layer", "idealized")
MOST_ITERATIONS = {"common": 0, "flow-based": 20, "exact": 30}
KINDS = {
    "stepped taps": {"steps": True},
    "batteries": {"batteries": True},
    "a dc TSO": {"tso_model": "dc"},
    "own voltages": {"shared": False},
    "a dc feeder": {"leaf_model": "dc"},
    "a lindistflow feeder": {"leaf_model": "lindistflow"},
    "indivisible bids": {"indivisible": True},
    "PGLib's case14": {"pglib": "case14"},
}


def assert_optimal(folder, schemes=OPTIMAL, **options):
    controls = options.get("controls", "all")
    best = least_cost(folder, controls, steps=True).cost
    for scheme in schemes:
        played = play(folder, scheme, **options)
        judged = disputes(folder, played, controls)
        assert (played.status, judged.broken) == ("safe", []), scheme
        assert judged.voltage_pu < 1e-5, scheme
        assert played.cost == pytest.approx(best, rel=3e-3), scheme
        assert played.summary.converged is not False, scheme
        assert played.summary.communication.iterations <= MOST_ITERATIONS[scheme]


@pytest.mark.parametrize("scheme", [*OPTIMAL, *LAYERED, "benders", "aggregation", "centralized"])
def test_a_childs_reactive_losses_do_not_make_a_safe_result_unsafe(tmp_path, scheme):
    folder = loaded().write(tmp_path / "case")
    played = play(folder, scheme)
    assert (played.status, disputes(folder, played).broken) == ("safe", [])
    assert played.summary.extra_cost_bound is None
    if scheme in (*OPTIMAL, "benders", "idealized"):
        assert played.cost == pytest.approx(111.675, abs=0.005)


@pytest.mark.parametrize("scheme", [*OPTIMAL, "envelope"])
def test_a_parent_meets_the_reactive_power_that_its_child_really_draws(tmp_path, scheme):
    folder = exporting().write(tmp_path / "case")
    played = play(folder, scheme)
    assert (played.status, disputes(folder, played).broken) == ("safe", [])
    assert played.cost == pytest.approx(23.53, abs=0.005)


@pytest.mark.parametrize("seed", [3, *(pytest.param(i, marks=pytest.mark.slow) for i in (0, 1, 2))])
def test_three_schemes_reach_the_joint_optimum(tmp_path, seed):
    assert_optimal(joint_system(seed).write(tmp_path / "case"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_they_reach_it_with_other_features(tmp_path, kind):
    assert_optimal(joint_system(4, **KINDS[kind]).write(tmp_path / "case"))


def test_plants_that_hold_a_voltage_keep_their_reactive_limits(tmp_path):
    spec, _ = pglib_alone("case30")
    for bus in (bus for bus in spec.grids["tso"]["buses"] if bus.get("q_max_mvar") is not None):
        bus["v_set_pu"] = 1.04
    played = play(folder := spec.write(tmp_path / "case"), "common", controls="fixed")
    assert (played.status, disputes(folder, played, "fixed").broken) == ("safe", [])
    voltages = played.table("tso", "voltages").set_index("bus").v_pu
    held = [voltages[at] for at in played.table("tso", "controls")["at"]]
    assert {abs(v_pu - 1.04) < 1e-8 for v_pu in held} == {True, False}


@pytest.mark.parametrize(
    ("case", "published"),
    [
        ("case14", 2178.1),
        ("case30", 8208.5),
        pytest.param("case118", 97214, marks=pytest.mark.slow),
    ],
)
def test_a_transmission_grid_alone_has_its_published_cost(tmp_path, case, published):
    spec, schedule_cost = pglib_alone(case)
    played = play(spec.write(tmp_path / "case"), "common")
    assert played.status == "safe"
    assert played.cost + schedule_cost == pytest.approx(published, rel=1e-4)


@pytest.mark.parametrize("scheme", ["flow-based", "exact"])
def test_a_search_that_is_stopped_early_is_safe(tmp_path, scheme):
    folder = joint_system(7).write(tmp_path / "case")
    played = play(folder, scheme, max_iterations=2)
    assert (played.status, disputes(folder, played).broken) == ("safe", [])
    assert played.summary.converged is False


def test_a_search_that_is_stopped_with_nothing_safe_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("flexrelay.market.joint.master._GRACE", 0)
    with pytest.raises(InputError, match="no dispatch that the power flows have found safe"):
        play(joint_system(7).write(tmp_path / "case"), "exact", max_iterations=2)


@pytest.mark.parametrize("scheme", OPTIMAL)
def test_a_limit_that_no_bid_can_keep_is_named(tmp_path, scheme):
    played = play(exporting(volume_mw=0.1, shared=True).write(tmp_path / "case"), scheme)
    assert played.status == "infeasible"
    assert "in mv, the voltage at bus m1 stays" in played.summary.reason


@pytest.mark.parametrize("scheme", ["sequential", "fragmented", "three-layer"])
@pytest.mark.parametrize("seed", [3, pytest.param(0, marks=pytest.mark.slow)])
def test_a_layered_schemes_verdict_is_that_of_the_merged_grid(tmp_path, scheme, seed):
    folder = joint_system(seed).write(tmp_path / "case")
    played = play(folder, scheme)
    judged = disputes(folder, played)
    assert (played.status == "safe") == (not judged.broken)
    assert judged.voltage_pu < 1e-5
    assert judged.broken or played.cost >= least_cost(folder).cost * (1 - 1e-4)


def test_the_power_flows_rounds_are_not_the_markets(tmp_path):
    talk = play(loaded(shared=True).write(tmp_path / "case"), "common").summary.communication
    assert talk.rounds == 4
    assert talk.power_flow_rounds >= 4


def test_where_two_rounds_suffice_nothing_is_solved_together():
    talk = play("cascade-3", "exact").summary.communication
    assert (talk.iterations, talk.power_flow_rounds) == (0, 0)


@pytest.mark.parametrize("scheme", ["flow-based", "exact"])
def test_no_message_between_operators_names_a_bus_or_a_bid(tmp_path, scheme):
    spec = joint_system(3)
    played = play(spec.write(tmp_path / "case"), scheme)
    said = [e for e in played.journal if {e.sender, e.receiver} <= spec.grids.keys()]
    text = "".join(bytes(entry.body).decode() for entry in said)
    names = [bus["bus"] for grid in spec.grids.values() for bus in grid["buses"]]
    names += [row["bid"] for row in spec.bids]
    assert said
    assert not [name for name in names if json.dumps(name) in text]
    assert ('"offer"' in text) == (scheme == "flow-based")


def test_benders_takes_an_ac_dso_with_several_substations(tmp_path):
    ring = {"buses": [{"bus": "a"}, {"bus": "b"}, {"bus": "town", "load_mw": 10}]}
    ring["lines"] = [line(bus, "town", r_pu=0.02) for bus in "ab"]
    tso = {"buses": [{"bus": "t"}, {"bus": "u"}], "lines": [line("t", "u")]}
    bids = [bid("up", "tso", "t", "up", 20, 60), bid("shed", "ring", "town", "up", 3, 40)]
    ports = [interface("ring", "t", "a"), interface("ring", "u", "b")]
    spec = Spec({"tso": tso, "ring": ring | {"grid_model": "ac"}}, ports, bids)
    played = play(folder := spec.write(tmp_path / "case"), "benders")
    assert (played.status, disputes(folder, played).broken) == ("safe", [])
    assert played.cost == pytest.approx(least_cost(folder).cost, rel=1e-5)
