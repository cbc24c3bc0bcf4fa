"""The schemes under `ac`, judged by a power flow and an optimum that share no code with them."""

import math
import random

import pytest
from harness import play
from reference_ac import Judge
from systems import bid, feeders, line, profiles, resized
from systems_ac import KINDS, random_ac_system

from flexrelay.protocols.catalogue import built_in
from flexrelay.study import report, run

RESERVES = [bid("up", "tso", "t", "up", 50, 80), bid("down", "tso", "t", "down", 50, 5)]
CARELESS = ("sequential", "three-layer", "centralized", "multilevel")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", KINDS)
def test_a_promise_of_safety_holds(kind, seed, tmp_path):
    spec = random_ac_system(seed, kind)
    case, judge = spec.write(tmp_path / "case"), Judge(spec)
    for scheme in ("filtering", "envelope", "prequalification", "exact"):
        played = play(case, scheme)
        assert played.status == "safe" and judge.is_safe(played), scheme
        assert played.summary.communication.rounds == 2


@pytest.mark.parametrize("seed", range(10, 13))
@pytest.mark.parametrize("kind", KINDS)
def test_common_and_exact_cost_the_ac_optimum(kind, seed, tmp_path):
    spec = random_ac_system(seed, kind)
    case, judge = spec.write(tmp_path / "case"), Judge(spec)
    common, exact = play(case, "common"), play(case, "exact")
    least = judge.least_cost(judge.volumes(common))
    assert judge.is_safe(common) and judge.is_safe(exact)
    assert (common.cost, exact.cost) == pytest.approx((least, least), rel=0.005)


def test_a_curve_keeps_a_point_that_lies_beyond_its_first_end(tmp_path):
    """Here the search for the lowest flow ends in a local optimum, and a later solve gets past."""
    spec, rng = random_ac_system(76, "currents"), random.Random(76)
    for i in range(8):
        for way, prices in (("up", (30, 90)), ("down", (-60, 29))):
            step = (rng.uniform(0.1, 0.6), rng.uniform(*prices))
            spec.bids.append(bid(f"{way}{i}", "tso", "t0", way, *step))
    case = spec.write(tmp_path / "case")
    assert play(case, "exact").cost == pytest.approx(Judge(spec).least_cost(), rel=1e-3)


@pytest.mark.parametrize("scheme", ["common", "exact", "envelope"])
@pytest.mark.parametrize("factor", [1e-3, 100])
def test_the_size_of_a_system_does_not_matter(scheme, factor, tmp_path):
    spec = random_ac_system(103, "currents")
    usual = play(spec.write(tmp_path / "usual"), scheme)
    scaled = play(resized(spec, factor).write(tmp_path / "scaled"), scheme)
    assert (scaled.status, scaled.cost) == ("safe", pytest.approx(usual.cost * factor, rel=5e-4))


@pytest.mark.parametrize("scheme", sorted(built_in().keys() - {"flow-based"}))
@pytest.mark.parametrize(("kind", "seed"), [("overvoltage", 3), ("everything", 4)])
def test_every_scheme_gives_a_true_verdict(scheme, kind, seed, tmp_path):
    spec = random_ac_system(seed, kind)
    played = play(spec.write(tmp_path / "case"), scheme)
    assert (played.status == "safe") == Judge(spec).is_safe(played)
    assert played.status == "safe" or scheme in CARELESS


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        *(("envelope", {"pricing": pricing}) for pricing in ("midpoint", "optimal")),
        *(("fragmented", {"pricing": pricing}) for pricing in ("strategic", "cap-floor")),
        *(("filtering", {"bidding": bidding}) for bidding in ("parallel", "reprice")),
        ("exact", {"max_points": 4}),
        ("aggregation", {"rsf": "dual", "refine": 1}),
        ("common", {"procurement": "separate", "min_bid": 0.2, "non_served_price": 5000}),
    ],
)
def test_options(scheme, options, tmp_path):
    spec = random_ac_system(2, "undervoltage")
    played = play(spec.write(tmp_path / "case"), scheme, **options)
    assert played.status == "safe" and Judge(spec).is_safe(played)


@pytest.mark.parametrize("scheme", ["common", "envelope", "idealized"])
@pytest.mark.parametrize("kind", KINDS)
def test_minimum_volumes(scheme, kind, tmp_path):
    spec = random_ac_system(1, kind, minimums=True)
    played, judge = play(spec.write(tmp_path / "case"), scheme), Judge(spec)
    assert played.status == "safe" and judge.is_safe(played)
    cleared = zip(spec.bids, judge.volumes(played), strict=True)
    assert all(mw == 0 or mw > each.get("min_mw", 0) - 1e-7 for each, mw in cleared)


def resistive(shortage_mw, bids, load_mw=9.0):
    """At the end of its one line, 9 MW have 0.9 p.u. and lose 1 MW."""
    spec = feeders(shortage_mw, bids, load_mw)
    spec.grids["dso"] |= {"grid_model": "ac", "lines": [line("root", "end", x_pu=0, r_pu=1)]}
    spec.grids["dso"]["buses"][1]["v_min_pu"] = 0.6
    return spec


def drawn_mw(load_mw):
    return 50 * (1 - math.sqrt(1 - load_mw / 25))


def test_the_tso_pays_for_the_losses_and_prices_follow_them(tmp_path):
    played = play(resistive(0, RESERVES).write(tmp_path / "case"), "common")
    assert (played.summary.interfaces[0].flow_mw, played.cost) == pytest.approx((10, 80))
    assert list(played.table("dso", "nodal_prices").price) == pytest.approx([80, 80 / 0.8])
    assert played.summary.ac_check["dso"].losses_mw == pytest.approx(1)


def test_an_optimum_that_is_no_corner(tmp_path):
    # At 90 € the bid is worth its price while a MW saves more than 1/8 MW of losses.
    case = resistive(9, [*RESERVES, bid("near", "dso", "end", "up", 9, 90)]).write(tmp_path / "c")
    left_mw = 25 * (1 - (8 / 9) ** 2)
    least = 90 * (9 - left_mw) + 80 * drawn_mw(left_mw)
    for scheme in ("common", "exact", "benders"):
        assert play(case, scheme).cost == pytest.approx(least, rel=2e-4)


def test_the_tso_covers_the_losses_that_forwarded_bids_change(tmp_path):
    bids = [*RESERVES, bid("near", "dso", "end", "up", 4, 30)]
    played = play(resistive(5, bids).write(tmp_path / "case"), "envelope")
    (at,) = played.summary.interfaces
    assert (at.flow_mw, at.forecast_error_mw) == pytest.approx((drawn_mw(5), drawn_mw(5) - 6))
    assert played.cost == pytest.approx(4 * 30 + 80 * (drawn_mw(5) - 4))
    assert (played.status, played.summary.warnings) == ("safe", [])


def test_losses_that_no_bid_can_cover_are_named(tmp_path):
    case = resistive(3, [bid("near", "dso", "end", "up", 4, 30)]).write(tmp_path / "case")
    (warning,) = play(case, "envelope").summary.warnings
    assert f"no bid to cover up to {6 - drawn_mw(5):.3g} MW" in warning


def test_a_current_is_worst_when_others_pull_the_voltage_down(tmp_path):
    """All bids of one direction leave the line within its rating, and this mix does not."""
    bids = [bid("export", "dso", "sun", "up", 5, 10), bid("draw", "dso", "end", "down", 6, 70)]
    spec = resistive(-2, [*bids, bid("sink", "tso", "t", "down", 50, 20), RESERVES[0]], load_mw=0)
    spec.grids["dso"]["buses"].append({"bus": "sun"})
    spec.grids["dso"]["lines"].append(line("end", "sun", x_pu=0.01, limit_mva=4.9))
    case, judge = spec.write(tmp_path / "case"), Judge(spec)
    assert judge.margins([5, 0, 0, 0])[0].min() > 0 > judge.margins([5, 6, 0, 0])[0].min() + 1
    for scheme in ("filtering", "envelope", "prequalification"):
        played = play(case, scheme, pricing="fixed", price={"dso": 0})
        forwarded = played.table("dso", "forwarding").set_index("bid").forwarded_mw
        volumes = [forwarded.get("export", 0), 6, 0, 0]
        assert played.status == "safe" and judge.margins(volumes)[0].min() > -1


def test_a_schedule_with_no_ac_solution_is_mended_or_named(tmp_path):
    spec = resistive(0, [*RESERVES, bid("shed", "dso", "end", "up", 20, 999)], load_mw=30)
    case = spec.write(tmp_path / "mended")
    for scheme in ("common", "exact", "envelope"):
        played = play(case, scheme)
        assert played.status == "safe"
        assert played.table("dso", "voltages").v_pu.min() == pytest.approx(0.6, abs=1e-4)
    case = resistive(0, RESERVES, load_mw=30).write(tmp_path / "hopeless")
    assert "AC power flow of dso has no solution" in play(case, "exact").summary.reason
    assert "AC power flow has no solution" in play(case, "centralized").summary.note


@pytest.mark.parametrize("scheme", ["common", "exact", "envelope"])
def test_a_period_that_cannot_be_made_safe_says_where(scheme, tmp_path):
    spec = resistive(0, [*RESERVES, bid("shed", "dso", "end", "up", 1, 99)], load_mw=10)
    spec.grids["dso"]["buses"][1] |= {"v_min_pu": 0.92, "load_profile": "day"}
    spec.periods, spec.tables["dso/profiles.csv"] = {"count": 2}, profiles(day=[0.5, 1])
    reason = play(spec.write(tmp_path / "case"), scheme).summary.reason
    assert reason.startswith("in period 2")
    assert "the voltage at bus end stays 0.02 p.u. under its limit of 0.92 p.u." in reason


@pytest.mark.parametrize("scheme", ["common", "multilevel"])
def test_a_battery_charges_ahead_of_an_undervoltage(scheme, tmp_path):
    spec = resistive(0, RESERVES, load_mw=10)
    spec.grids["dso"]["buses"][1] |= {"v_min_pu": 0.9, "load_profile": "day"}
    spec.periods, spec.tables["dso/profiles.csv"] = {"count": 2}, profiles(day=[0.5, 1])
    store = {"asset": "store", "kind": "battery", "operator": "dso", "bus": "end", "price": 100}
    spec.tables["pool/assets.csv"] = [store | {"capacity_mw": 2, "energy_mwh": 2, "initial_mwh": 0}]
    played = play(spec.write(tmp_path / "case"), scheme)
    assert played.status == "safe"
    assert list(played.table("pool", "assets").activated_mw) == pytest.approx([-1, 1], abs=1e-4)
    assert played.cost == pytest.approx(200 - 5 * (10 - drawn_mw(6)), abs=0.01)


def test_real_processes_and_the_report(launcher, tmp_path):
    spec = random_ac_system(0, "currents")
    result = run(spec.write(tmp_path / "case"), "sequential", ac_check=True, launcher=launcher)
    assert result.status == "unsafe" and "MVA" in set(result.violations.unit)
    flows = result.private_table(result.violations.operator[0], "flows")
    assert (flows.flow_mva - flows.limit_mva).max() == pytest.approx(result.violations.excess.max())
    page = report(result.folder).read_text()
    assert "overloaded" in page and "Layer 3 repair" not in page
