"""DSOs with several substations under the schemes that work on their boundary equivalents."""

import pytest
from harness import play
from reference_joint import disputes
from systems import Spec, bid, interface, line
from systems_mixed import mixed

TRIMMING = ("filtering", "envelope", "prequalification")
SAFE = (*TRIMMING, "aggregation", "pq-region")
FORECASTING = ("sequential", "three-layer", "fragmented", "multilevel")


def at_one_bus(spec):
    first = {}
    for at in spec.interfaces:
        key = "tso_bus" if "tso_bus" in at else "parent_bus"
        at[key] = first.setdefault(at["dso"], at[key])
    return spec


def fed_from_both_ends(load_mw):
    """Three quarters of what `m` draws come over a-m, which may carry 3 MW. The TSO needs 9 MW."""
    tso = {"buses": [{"bus": "t", "generation_mw": load_mw - 9}], "lines": []}
    dso = {
        "buses": [{"bus": "a"}, {"bus": "m", "load_mw": load_mw}, {"bus": "b"}],
        "lines": [line("a", "m", 3, 0.01), line("m", "b", None, 0.03)],
    }
    bids = [bid("reserve", "tso", "t", "up", 20, 100), bid("local", "dso", "m", "up", 20, 10)]
    interfaces = [interface("dso", "t", "a"), interface("dso", "t", "b")]
    return Spec({"tso": tso, "dso": dso}, interfaces, bids)


@pytest.mark.parametrize("scheme", [*SAFE[1:], "centralized", "benders"])
def test_a_dso_offers_what_the_true_split_leaves_room_for(scheme, tmp_path):
    """`m` may feed in 4 MW, so its bid gives 6 MW for 60 €, and the reserve 3 MW for 300 €."""
    played = play(fed_from_both_ends(2).write(tmp_path / "case"), scheme)
    assert (played.status, played.cost) == ("safe", pytest.approx(360, abs=1e-3))
    assert [at.flow_mw for at in played.summary.interfaces] == pytest.approx([-3, -1], abs=1e-4)


def test_filtering_drops_a_bid_that_the_true_split_cannot_take_in_full(tmp_path):
    """Layer 1 buys the 1 MW by which `m` draws too much, and the reserve gives the other 8 MW."""
    played = play(fed_from_both_ends(5).write(tmp_path / "case"), "filtering")
    assert (played.status, played.cost) == ("safe", pytest.approx(10 + 800))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("features", [["substations"], ["substations", "substations-below"]])
def test_linear_grids_with_substations_at_one_bus_are_safe(features, seed, tmp_path):
    case = at_one_bus(mixed(features, seed)).write(tmp_path / "case")
    least = play(case, "common").cost
    for scheme in SAFE:
        played = play(case, scheme)
        assert (played.status, disputes(case, played).broken) == ("safe", []), scheme
        assert played.cost >= least - 1e-4, scheme


@pytest.mark.parametrize(
    ("features", "seed"),
    [
        (["substations"], 0),
        (["substations", "substations-below"], 1),
        pytest.param(["substations", "substations-below", "battery"], 0, marks=pytest.mark.slow),
        pytest.param(["substations", "lindistflow", "taps"], 3, marks=pytest.mark.slow),
        pytest.param(["substations", "substations-below", "ac"], 1, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_verdict_is_that_of_the_merged_grid(features, seed, tmp_path):
    """The agents pass for another program's, so that the broker vets their messages."""
    case = mixed(features, seed).write(tmp_path / "case")
    for scheme in (*SAFE, *FORECASTING, "centralized", "benders"):
        found = disputes(case, played := play(case, scheme, program="other"))
        assert (played.status == "safe") == (not found.broken), scheme
        assert found.flow_mw < 1e-3 and found.cost == pytest.approx(played.cost, abs=1e-4), scheme


@pytest.mark.parametrize("scheme", SAFE)
def test_the_tso_mends_what_its_angles_break(scheme, tmp_path):
    """Of the 8 MW from `t` to `u`, a quarter would cross the DSO, whose line takes 1 MW. So 4 MW
    must come from `u` for 150 € each, and go down at `t` for 1 € each."""
    buses = [{"bus": "t", "generation_mw": 8}, {"bus": "u", "load_mw": 8}]
    dso = {"buses": [{"bus": "a"}, {"bus": "b"}], "lines": [line("a", "b", 1, 0.03)]}
    grids = {"tso": {"buses": buses, "lines": [line("t", "u")]}, "dso": dso | {"base_mva": 10}}
    bids = [bid("down", "tso", "t", "down", 20, -1), bid("up", "tso", "u", "up", 20, 150)]
    spec = Spec(grids, [interface("dso", "t", "a"), interface("dso", "u", "b")], bids)
    played = play(spec.write(tmp_path / "case"), scheme)
    assert (played.status, played.cost) == ("safe", pytest.approx(4 * 151, abs=0.01))


def test_a_dso_in_the_middle_learns_on_while_benders_repeats_a_proposal(tmp_path):
    case = at_one_bus(mixed(["substations-below"], 4)).write(tmp_path / "case")
    played = play(case, "benders")
    assert played.summary.converged
    assert played.cost == pytest.approx(play(case, "common").cost, abs=1e-4)


@pytest.mark.parametrize("features", [["substations"], ["substations", "battery"]], ids=str)
def test_optimal_prices_reach_the_common_cost_with_substations_at_one_bus(features, tmp_path):
    case = at_one_bus(mixed(features, 5)).write(tmp_path / "case")
    played = play(case, "envelope", pricing="optimal")
    assert (played.status, played.cost) == ("safe", pytest.approx(play(case, "common").cost))


@pytest.mark.parametrize("scheme", [*SAFE, "benders"])
def test_each_substation_keeps_its_own_reactive_limit(scheme, tmp_path):
    """`a` would supply three quarters of the 2 Mvar and may supply 1, so 2/3 must be bought."""
    spec = fed_from_both_ends(2)
    spec.grids["dso"]["grid_model"] = "ac"
    spec.grids["dso"]["buses"][1]["load_mvar"] = 2
    spec.grids["dso"]["lines"][0]["limit_mw"], spec.interfaces[0]["max_mvar"] = None, 1
    spec.bids.append(bid("bank", "dso", "m", "up", None, 7, volume_mvar=2))
    played = play(case := spec.write(tmp_path / "case"), scheme)
    assert (played.status, disputes(case, played).broken) == ("safe", [])
    assert sum(award.mvar for _, award in played.awards()) == pytest.approx(2 / 3, abs=0.01)
