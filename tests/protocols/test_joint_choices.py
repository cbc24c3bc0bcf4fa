"""Whole choices where grids are solved together, judged by branch and bound on IPOPT."""

import json

import msgspec
import pytest
from harness import play
from reference_joint import disputes, least_cost
from systems import bid
from systems_joint import exporting
from systems_mixed import mixed

from flexrelay.protocols.steps.joint_search import PossibleSteps

GAPS = {"common": 3e-4, "flow-based": 3e-4, "exact": 0.01}


def whole(name, mw, price, bus="l1"):
    return bid(name, {"l1": "lv", "m1": "mv"}[bus], bus, "down", mw, price, min_mw=mw)


def overvoltage(tmp_path, *bids):
    """Only these bids can lower the parent's voltage, and 5.5 MW leave the child's too low."""
    spec = exporting(shared=True)
    spec.bids[-1:] = bids
    return spec.write(tmp_path / "case")


def assert_near(case, gaps=GAPS):
    least = least_cost(case, steps=True).cost
    for scheme, gap in gaps.items():
        played = play(case, scheme)
        found, summary = disputes(case, played), played.summary
        assert (played.status, found.broken, summary.one_by_one) == ("safe", [], False), scheme
        assert -3e-4 <= (played.cost - least) / abs(least) <= gap, scheme
        assert summary.extra_cost_bound is None, scheme


@pytest.mark.slow
@pytest.mark.parametrize(
    "features",
    [
        "cascade+conditions",
        "cascade+negative",
        "cascade+blocks",
        "substations+resting",
        "substations+fleet+tso-minimums",
        "three-deep+minimums",
        "substations-below+taps+minimums",
    ],
)
def test_any_bids_reach_the_joint_optimum(tmp_path, features):
    assert_near(mixed(["ac", *features.split("+")], 0).write(tmp_path / "case"))


def test_the_verdict_is_taken_at_the_true_angles(tmp_path):
    """Its ports are so nearly linear that the first responses already foretell their flows."""
    case = mixed(["ac", "substations", "tso-minimums"], 0).write(tmp_path / "case")
    assert_near(case, {"common": 3e-4})


@pytest.mark.parametrize(
    "bids",
    [
        [whole("all", 3, -40)],
        [whole("huge", 9, -4), whole("small", 0.1, -1), whole("dear", 1.5, -400, "m1")],
        [whole("large", 5.5, -4), whole("dear", 1.5, -400)],
    ],
    ids=["more than is needed", "one has no power flow", "one only looks safe"],
)
def test_a_safe_choice_is_found_however_dear(tmp_path, bids):
    assert_near(overvoltage(tmp_path, *bids))


@pytest.mark.slow
def test_admm_makes_a_choice_anew_if_the_ports_cannot_agree_on_it(tmp_path):
    played = play(case := overvoltage(tmp_path, whole("all", 3, -40)), "admm")
    assert (played.status, disputes(case, played).broken) == ("safe", [])
    assert played.cost == pytest.approx(3 * 40)


@pytest.mark.parametrize("scheme", GAPS)
def test_a_limit_that_only_a_part_of_a_whole_bid_could_keep_is_named(tmp_path, scheme):
    played = play(overvoltage(tmp_path, whole("huge", 9, -40)), scheme)
    assert played.status == "infeasible"
    assert "in mv, the voltage at bus m1 stays" in played.summary.reason


@pytest.mark.parametrize("scheme", ["flow-based", "exact"])
@pytest.mark.parametrize("most", [2, 9])
def test_a_search_that_is_stopped_early_keeps_the_bids_rules(tmp_path, scheme, most):
    case = mixed(["ac", "cascade", "minimums"], 0).write(tmp_path / "case")
    played = play(case, scheme, max_iterations=most)
    assert (played.status, disputes(case, played).broken) == ("safe", [])
    assert played.summary.converged is False


@pytest.mark.parametrize("scheme", ["flow-based", "exact"])
def test_no_message_names_a_bus_a_bid_or_a_group(tmp_path, scheme):
    spec = mixed(["ac", "cascade", "groups"], 0)
    played = play(spec.write(tmp_path / "case"), scheme)
    said = [e for e in played.journal if {e.sender, e.receiver} <= spec.grids.keys()]
    text = "".join(bytes(entry.body).decode() for entry in said)
    names = {bus["bus"] for grid in spec.grids.values() for bus in grid["buses"]}
    keys = ("bid", "fsp", "exclusive", "multipart", "inclusive")
    names |= {row[key] for row in spec.bids for key in keys if key in row}
    assert not [name for name in names if json.dumps(name) in text]
    assert ('"offer"' in text, '"choice"' in text) == (scheme != "exact", scheme == "exact")


def test_plans_for_a_whole_choice_can_show_a_bid_and_the_audit_says_so(tmp_path):
    played = play(overvoltage(tmp_path, whole("all", 3, -40)), "exact")
    sent = [msgspec.convert(own, PossibleSteps) for own in played.bodies("PossibleSteps", "mv")]
    stages = [own["step"]["stage"] for own in played.bodies("ChosenStep", "tso")]
    choosing = [own for own in sent if any(move.choice for move in own.leeway.moves)]
    assert choosing == [own for own, s in zip(sent[1:], stages, strict=False) if s == "choose"]
    costs = [move.cost for own in choosing for move in own.leeway.moves]
    assert max(map(abs, costs)) == pytest.approx(3 * 40)
    for own in sent:
        counts, lesson = own.discloses()
        assert counts.get("plans", 0) == len(own.leeway.moves)
        assert ("a single bid" in lesson) == (own in choosing)
