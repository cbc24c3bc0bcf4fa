"""Taps and reactive power: by hand, against IPOPT, and under every scheme."""

import csv
import shutil

import pytest
from harness import play
from reference_ac import Feeder
from reference_joint import disputes, least_cost
from systems import asset, bid, feeders, write_rows
from systems_controls import controlled
from systems_mixed import mixed

from flexrelay.protocols.catalogue import built_in
from flexrelay.scenarios.format.locate import locate

TRIMMING = ("envelope", "filtering", "prequalification")
RESERVES = [bid("up", "tso", "t", "up", 20, 100), bid("down", "tso", "t", "down", 20, -1)]
CURTAIL = bid("curtail", "dso", "end", "down", 5, -50)


def windy(*bids, shortage_mw=0, **changer):
    """5 MW lift the squared voltage at `end` from 1 to 1.2, where 1.1 is the most.

    Each MW adds 0.04, and each Mvar 0.08.
    """
    spec = feeders(shortage_mw, [*RESERVES, *bids], load_mw=-5, limit_mw=None)
    grid = spec.grids["dso"]
    grid |= {"grid_model": "lindistflow", "base_mva": 10}
    grid["lines"][0] |= {"r_pu": 0.2, "x_pu": 0.4, **changer}
    grid["buses"][1] |= {"v_max_pu": 1.1**0.5}
    return spec


def controls(played, operator="dso"):
    return played.table(operator, "controls").value.tolist()


@pytest.mark.parametrize("scheme", sorted(built_in()))
@pytest.mark.parametrize(("step", "ratio"), [(None, 0.9**-0.5), (0.02, 1.06)])
def test_the_tap_moves_before_anything_is_bought_and_no_further(scheme, step, ratio, tmp_path):
    case = windy(CURTAIL, ratio_min=0.9, ratio_max=1.1, ratio_step=step).write(tmp_path / "case")
    played = play(case, scheme)
    assert (played.status, played.cost) == ("safe", pytest.approx(0, abs=1e-3))
    assert controls(played) == pytest.approx([ratio], abs=1e-6)


@pytest.mark.parametrize(
    ("which", "curtailed_mw"),
    [
        ("fixed", 2.5),
        ("taps", 2.5 - (1 - 1.02**-2) / 0.04),
        ("reactive", 1.5),
        ("all", 1.5 - (1 - 1.02**-2) / 0.04),
    ],
)
def test_only_the_chosen_controls_move(which, curtailed_mw, tmp_path):
    spec = windy(CURTAIL, ratio_min=0.98, ratio_max=1.02)
    spec.grids["dso"]["buses"][1] |= {"q_min_mvar": -0.5, "q_max_mvar": 0.5}
    played = play(spec.write(tmp_path / "case"), "exact", controls=which)
    assert played.cost == pytest.approx(150 * curtailed_mw)


@pytest.mark.parametrize("scheme", ["common", "exact", "flow-based", "envelope", "benders"])
def test_an_inverters_range_shrinks_with_its_output(scheme, tmp_path):
    """With x MW left, 0.04 x − 0.08 × 0.2 x = 0.1."""
    spec = windy()
    spec.grids["dso"]["buses"][1]["load_mw"] = 0
    spec.tables["pool/assets.csv"] = [asset("wind", 5, 50, reactive_share=0.2, mvar_price=3)]
    played, left_mw = play(spec.write(tmp_path / "case"), scheme), 0.1 / 0.024
    assert played.cost == pytest.approx(150 * (5 - left_mw) + 3 * 0.2 * left_mw)
    (reactive,) = (award for _, award in played.awards() if award.mvar)
    assert (reactive.bid, reactive.mw, reactive.mvar) == (
        "wind-mvar-down",
        0,
        pytest.approx(0.2 * left_mw),
    )


@pytest.mark.parametrize("scheme", ["common", "exact", "flow-based", "envelope"])
@pytest.mark.parametrize(("most_mvar", "cost"), [(None, 4 * 1.25), (1.0, 4 + 150 * 0.5)])
def test_a_reactive_bid_clears_within_the_interfaces_limit(scheme, most_mvar, cost, tmp_path):
    spec = windy(CURTAIL, bid("absorb", "dso", "end", "down", None, -4, volume_mvar=2))
    spec.interfaces[0] |= {"max_mvar": most_mvar} if most_mvar else {}
    played = play(spec.write(tmp_path / "case"), scheme, settlement="cleared")
    assert (played.status, played.cost) == ("safe", pytest.approx(cost))


@pytest.mark.parametrize("model", ["lindistflow", "ac"])
def test_reactive_power_beyond_the_interfaces_limit_is_unsafe(model, tmp_path):
    spec = windy(bid("more", "dso", "end", "up", 1, 1), shortage_mw=1)
    spec.grids["dso"] |= {"grid_model": model, "power_factor": 0.8}
    spec.grids["dso"]["buses"][1] |= {"v_max_pu": 1.5, "load_mw": 0}
    spec.grids["tso"]["buses"][0]["generation_mw"] = -1
    spec.interfaces[0] |= {"min_mvar": -0.3}
    case = spec.write(tmp_path / "case")
    assert [v.kind for v in play(case, "sequential").summary.violations] == ["interface-reactive"]
    assert {play(case, scheme).status for scheme in ("exact", *TRIMMING)} == {"safe"}


@pytest.mark.parametrize("scheme", TRIMMING)
def test_a_tap_widens_what_is_forwarded_and_moves_again_only_if_needed(scheme, tmp_path):
    """At 1.1 the tap leaves room for 1.84 MW more, and at 1.06 for 0.25 MW."""
    more = bid("more", "dso", "end", "up", 1.5, 10)
    for shortage_mw, ratio in ((1.5, 1.1), (0.1, 1.06)):
        spec = windy(more, shortage_mw=shortage_mw, ratio_min=0.9, ratio_max=1.1, ratio_step=0.02)
        played = play(spec.write(tmp_path / str(shortage_mw)), scheme)
        assert (played.status, played.cost) == ("safe", pytest.approx(10 * shortage_mw))
        assert (controls(played), played.summary.communication.rounds) == ([ratio], 2)


@pytest.mark.parametrize(("q_min_mvar", "held"), [(-5, True), (-0.5, False)])
def test_a_plant_holds_its_voltage_only_within_its_range(q_min_mvar, held, tmp_path):
    spec = windy()
    spec.grids["dso"]["grid_model"] = "ac"
    spec.grids["dso"]["buses"][1] |= {
        "v_max_pu": 1.2,
        "v_set_pu": 1.0,
        "q_min_mvar": q_min_mvar,
        "q_max_mvar": 1,
    }
    played = play(spec.write(tmp_path / "case"), "common", controls="fixed")
    (mvar,), v_pu = controls(played), played.table("dso", "voltages").v_pu.iloc[1]
    assert (v_pu == pytest.approx(1.0), mvar == pytest.approx(q_min_mvar)) == (held, not held)
    spec.grids["dso"]["buses"][1]["load_mvar"] = -mvar
    assert Feeder(spec.grids["dso"], spec.interfaces[0]).state({})["v"][1] == pytest.approx(v_pu)


def test_no_position_is_infeasible_though_a_ratio_between_two_would_do(tmp_path):
    spec = windy(ratio_min=0.9, ratio_max=1.1, ratio_step=0.05)
    spec.grids["dso"]["buses"][1]["v_min_pu"] = 1.09**0.5
    summary = play(spec.write(tmp_path / "case"), "common").summary
    assert summary.status == "infeasible" and "between two positions" in summary.reason


@pytest.mark.parametrize("scheme", ["exact", "flow-based", "envelope", "aggregation", "benders"])
def test_the_parent_is_not_told_of_a_tap(scheme, tmp_path):
    case = windy(CURTAIL, ratio_min=0.9, ratio_max=1.1, ratio_step=0.02).write(tmp_path / "case")
    told = b"".join(bytes(e.body) for e in play(case, scheme).journal if e.sender == "dso")
    assert told and not any(word in told for word in (b"ratio", b"tap", b"root", b'"end'))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("step", [None, 0.015])
@pytest.mark.parametrize(
    ("model", "inner"), [("ac", False), ("lindistflow", False), ("lindistflow", True)]
)
def test_common_and_exact_reach_ipopts_cost(model, inner, step, seed, tmp_path):
    spec = controlled(seed, model, step, inner=inner)
    least = least_cost(case := spec.write(tmp_path / "case"), steps=True).cost
    for played in (play(case, "common"), play(case, "exact")):
        assert (played.status, played.summary.communication.rounds) == ("safe", 2)
        assert played.cost == pytest.approx(least, rel=0.01 if step else 0.003)
        assert disputes(case, played).broken == []


def test_a_search_for_the_greatest_losses_does_not_end_as_infeasible(tmp_path):
    spec = controlled(12, step=0.015, reactive=False, inner=True)
    played = play(case := spec.write(tmp_path / "case"), "exact")
    assert played.cost == pytest.approx(least_cost(case, steps=True).cost, rel=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_trimming_keeps_its_promise(seed, tmp_path):
    spec = controlled(seed, step=0.015 if seed % 2 else None)
    case = spec.write(tmp_path / "case")
    for scheme in (*TRIMMING, "sequential"):
        played = play(case, scheme)
        assert (not disputes(case, played).broken) == (played.status == "safe")
        assert played.status == "safe" or scheme == "sequential"


@pytest.mark.parametrize(
    ("features", "seed"),
    [
        (["ac", "taps", "reactive", "battery"], 3),
        (["lindistflow", "taps", "conditions"], 6),
        (["lindistflow", "taps", "reactive", "cascade"], 0),
    ],
)
def test_exact_has_the_cost_of_common_with_other_features(features, seed, tmp_path):
    case = mixed(features, seed).write(tmp_path / "case")
    common, exact = play(case, "common"), play(case, "exact")
    assert (exact.status, exact.cost) == ("safe", pytest.approx(common.cost, rel=0.003))


def test_flow_based_keeps_equal_offers_at_different_buses_apart(tmp_path):
    bids = [bid("a-far", "dso", "end", "up", 3, 10), bid("b-near", "dso", "root", "up", 3, 10)]
    played = play(feeders(4, bids, limit_mw=0.5).write(tmp_path / "case"), "flow-based")
    assert (played.status, played.cost) == ("safe", pytest.approx(40))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "which", "cost"),
    [("common", "taps", -627.35), ("common", "reactive", -496.04), ("exact", "all", -628.63)],
)
def test_simbenchs_rural_grid_has_ipopts_costs(scheme, which, cost, tmp_path):
    case = shutil.copytree(locate("simbench-rural"), tmp_path / "case")
    for file, wanted, more in (
        ("dso/lines.csv", lambda row: row["shift_deg"], {"ratio_min": 0.865, "ratio_max": 1.135}),
        ("dso-fsp/assets.csv", lambda row: row["kind"] != "battery", {"reactive_share": 0.3287}),
    ):
        rows = csv.DictReader((case / file).read_text().splitlines())
        write_rows(case / file, [row | more if wanted(row) else row for row in rows], [])
    played = play(case, scheme, controls=which)
    assert (played.status, played.cost) == ("safe", pytest.approx(cost, abs=0.001 * 3622.65))
