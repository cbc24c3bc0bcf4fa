"""Days with energy links, judged by a central model that shares no code with the product."""

import copy
import json
import random

import numpy as np
import pytest
import reference_cascade
from harness import play
from reference_ac import Judge
from reference_day import day_cost, faults, random_day
from systems import asset, bid, day, profiles, with_more_interfaces
from systems_ac import KINDS, random_ac_system

from flexrelay.market.errors import InputError
from flexrelay.protocols.catalogue import built_in

LAYERED = ("fragmented", "sequential", "three-layer", "filtering", "envelope", "prequalification")
SAFE = ("fragmented", "filtering", "envelope", "prequalification", "idealized")
RESERVES = [bid("up", "tso", "t", "up", 20, 90), bid("down", "tso", "t", "down", 20, -20)]


def drawn(seed, tmp_path, **how):
    spec = random_day(seed, ("radial", "meshed", "voltage")[seed % 3], **how)
    return spec, spec.write(tmp_path / "case"), day_cost(spec)


def assert_bounded(played, least):
    """The reference lets each limit give by 1e-9, which is worth up to 1e-7 of a cost."""
    slack = 1e-7 * abs(least) + 1e-6
    assert played.cost >= least - slack
    for row in played.summary.history:
        assert row["lower_bound"] <= least + slack <= row.get("upper_bound", np.inf) + 2 * slack


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("negative", [False, True])
def test_exact_is_within_its_gap(negative, seed, tmp_path):
    spec, case, least = drawn(seed, tmp_path, negative=negative, at_tso=seed % 4 == 3)
    played = play(case, "exact")
    assert (played.status, played.summary.converged, faults(spec, played)) == ("safe", True, set())
    assert played.cost <= least + 1e-3 * abs(least)
    assert played.cost - played.summary.extra_cost_bound <= least + 1e-7 * abs(least) + 1e-6
    assert_bounded(played, least)
    talk = played.summary.communication
    assert talk.rounds == 2 + 2 * talk.iterations and talk.iterations <= 10


def test_a_smaller_gap_gives_the_common_cost(tmp_path):
    _, case, least = drawn(26, tmp_path)
    assert play(case, "exact", gap=1e-8).cost == pytest.approx(least, rel=2e-7)


def test_branching_closes_bounds_that_prices_cannot(tmp_path):
    """Two operators' batteries would both gain by going both ways."""
    spec, case, least = drawn(19, tmp_path, negative=True, at_tso=True)
    played = play(case, "exact")
    assert played.summary.converged and played.cost <= least + 1e-3 * abs(least)
    assert not faults(spec, played)
    assert_bounded(played, least)


@pytest.mark.parametrize("seed", [12, 26, 27])
@pytest.mark.parametrize("scheme", ["exact", "benders", "admm"])
def test_stopped_early_it_is_safe_and_says_so(scheme, seed, tmp_path):
    spec, case, least = drawn(seed, tmp_path)
    played = play(case, scheme, max_iterations=1)
    assert (played.status, played.summary.converged, faults(spec, played)) == ("safe", False, set())
    assert played.cost >= least - 1e-4


@pytest.mark.parametrize("seed", [0, 1, 4, 7, 8, 9])
@pytest.mark.parametrize("scheme", ["benders", "admm"])
def test_converged_means_the_days_optimum(scheme, seed, tmp_path):
    spec, case, least = drawn(seed, tmp_path, at_tso=seed % 2)
    played = play(case, scheme)
    assert played.summary.converged and not faults(spec, played)
    assert played.cost == pytest.approx(least, rel=1e-5)
    assert play(case, scheme, one_by_one=True).summary.converged is None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scheme", [*LAYERED, "idealized", "centralized", "multilevel"])
def test_a_layered_day_takes_two_rounds_and_keeps_every_battery(scheme, seed, tmp_path):
    spec, case, least = drawn(seed, tmp_path, negative=seed == 1, at_tso=seed == 2)
    played = play(case, scheme)
    assert played.summary.communication.rounds == (1 if scheme == "fragmented" else 2)
    assert faults(spec, played) == ({"grid"} if played.status == "unsafe" else set())
    assert played.status == "safe" or scheme not in SAFE
    assert played.status == "unsafe" or played.cost >= least - 1e-4


@pytest.mark.parametrize(
    "options",
    [
        *({"bidding": bidding} for bidding in ("parallel", "reprice")),
        *({"pricing": pricing} for pricing in ("midpoint", "optimal")),
        {"entry_threshold": 0.8},
    ],
    ids=str,
)
def test_market_rules_keep_the_links(options, tmp_path):
    spec, case, _ = drawn(4, tmp_path)
    played = play(case, "envelope", **options)
    assert played.summary.linked and played.status == "safe" and not faults(spec, played)


@pytest.mark.parametrize("seed", range(4))
def test_the_days_prices_lead_to_the_common_cost(seed, tmp_path):
    _, case, least = drawn(seed, tmp_path)
    assert play(case, "idealized", pricing="optimal").cost == pytest.approx(least, rel=1e-5)


def needed_now(tmp_path):
    """The feeder needs the battery in period 1, and it can charge again in period 2."""
    battery = asset("battery", 2, 3, energy_mwh=4, initial_mwh=2, final_mwh=2)
    spec = day([0, 0], battery, bids=RESERVES)
    spec.grids["dso"]["buses"][1]["load_profile"] = "homes"
    spec.grids["dso"]["lines"][0]["limit_mw"] = 2
    spec.tables["dso/profiles.csv"] = profiles(homes=[3, 1])
    return spec.write(tmp_path / "case")


@pytest.mark.parametrize("scheme", ["exact", "benders", "admm", "envelope"])
def test_a_battery_may_dip_below_what_it_must_end_with(scheme, tmp_path):
    # The TSO makes up 1 MW in period 1, and the 1 MW of charging in period 2.
    assert play(needed_now(tmp_path), scheme).cost == pytest.approx(2 * 3 + 2 * 90, abs=1e-3)


def test_one_by_one_it_may_not_and_the_warning_says_why(tmp_path):
    summary = play(needed_now(tmp_path), "exact", one_by_one=True).summary
    assert summary.status == "infeasible" and "below its final_mwh" in summary.warnings[0]


@pytest.mark.parametrize("scheme", built_in())
def test_one_by_one_goes_with_every_scheme(scheme, tmp_path):
    battery = asset("battery", 1, 4, energy_mwh=2, initial_mwh=1, final_mwh=1)
    case = day([1, -1], battery, bids=RESERVES).write(tmp_path / "case")
    myopic, usual = play(case, scheme, one_by_one=True), play(case, scheme)
    assert myopic.summary.extra_cost_bound is None
    assert myopic.summary.one_by_one and usual.summary.one_by_one == (
        scheme in ("aggregation", "pq-region")
    )
    if scheme != "fragmented":
        assert myopic.cost == pytest.approx(90 + 4, abs=1e-3)
        assert usual.cost == pytest.approx(
            94 if scheme in ("aggregation", "pq-region") else 8, abs=1e-3
        )


def test_with_no_link_in_a_dso_exact_takes_two_rounds(tmp_path):
    battery = asset("battery", 1, 4, energy_mwh=2, operator="tso", bus="t")
    played = play(day([1, -1], battery, bids=RESERVES).write(tmp_path / "case"), "exact")
    assert (played.cost, played.summary.communication.rounds) == (pytest.approx(8), 2)
    assert {e.type for e in played.journal} == {"Bids", "CostCurve", "SetPoint", "Awards"}


def test_a_day_that_no_plan_suits_is_infeasible(tmp_path):
    case = day([1, 1], asset("demand", 1, 10, energy_mwh=1.5), bids=[]).write(tmp_path / "case")
    for scheme in ("exact", "benders"):
        reason = play(case, scheme).summary.reason
        assert "tso cannot clear" in reason and "0.5 MW away" in reason
    with pytest.raises(InputError, match="whether the day can clear"):
        play(case, "admm")


def numbers_in(data):
    if isinstance(data, dict | list):
        items = data.values() if isinstance(data, dict) else data
        return {number for item in items for number in numbers_in(item)}
    return {abs(data)} if isinstance(data, float) else set()


@pytest.mark.parametrize("scheme", ["exact", "benders", "admm"])
def test_the_tso_gets_no_assets_size_state_or_bus(scheme, tmp_path):
    sizes = [(0.731, 1.913, 0.557), (0.419, 1.277, 0.883)]
    batteries = [
        asset("battery", mw, 3, asset=f"store{i}", energy_mwh=full, initial_mwh=start)
        for i, (mw, full, start) in enumerate(sizes)
    ]
    played = play(day([3, -3, 2], *batteries).write(tmp_path / "case"), scheme, max_iterations=9)
    told = [bytes(e.body) for e in played.journal if (e.sender, e.receiver) == ("dso", "tso")]
    assert not any(word in body for body in told for word in (b"store", b'"end"', b"links", b"mwh"))
    seen = {round(number, 6) for body in told for number in numbers_in(json.loads(body))}
    assert seen and not seen & {number for row in sizes for number in row}


def with_a_day(spec, seed, count=3):
    rng = random.Random(seed)
    spec.periods = {"count": count, "minutes": 60}
    spec.grids["tso"]["buses"][0] |= {"imbalance_mw": 1, "imbalance_profile": "need"}
    spec.needs = [round(rng.uniform(-6, 6), 2) for _ in range(count)]
    spec.batteries = [
        asset("battery", 0.6, 3, asset=f"{name}-store", operator=name, energy_mwh=1, efficiency=0.9)
        | {"bus": rng.choice(grid["buses"])["bus"], "initial_mwh": 0.5, "final_mwh": 0}
        for name, grid in spec.grids.items()
        if name != "tso"
    ]
    spec.tables = {"tso/profiles.csv": profiles(need=spec.needs), "pool/assets.csv": spec.batteries}
    return spec


def at_several_substations(seed, linked):
    """The reference solves all grids as one. Without storage, the day is a single period."""
    spec = with_more_interfaces(seed)
    spec.margins = reference_cascade.margins
    if linked:
        return with_a_day(spec, seed)
    spec.periods, spec.needs, spec.batteries = {"count": 1, "minutes": 60}, [0], []
    return spec


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("linked", [False, True])
def test_exact_takes_several_substations(linked, seed, tmp_path):
    spec = at_several_substations(seed, linked)
    case, least = spec.write(tmp_path / "case"), day_cost(spec)
    common, exact = play(case, "common"), play(case, "exact")
    assert (exact.status, exact.summary.converged) == ("safe", True)
    assert not faults(spec, common) and not faults(spec, exact)
    assert common.cost == pytest.approx(least, rel=1e-6)
    assert exact.cost == pytest.approx(least, rel=1e-3)
    assert max(abs(at.forecast_error_mw) for at in exact.summary.interfaces) < 1e-4
    assert_bounded(exact, least)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("linked", [False, True])
def test_a_price_at_a_substation_is_the_cost_of_more_load_there(linked, seed, tmp_path):
    spec, mw = at_several_substations(seed, linked), 1e-3
    case, least = spec.write(tmp_path / "case"), day_cost(spec)
    common, exact = play(case, "common"), play(case, "exact", gap=1e-8)
    slopes = {
        (period, bus): (day_cost(spec, more_load={period - 1: (bus, mw)}) - least) / mw
        for period, bus in {(at.period, at.tso_bus) for at in common.summary.interfaces}
    }
    for rows in (common.summary.interfaces, exact.summary.interfaces):
        assert len(rows) == len(spec.interfaces) * len(spec.needs)
        theirs = [slopes[at.period, at.tso_bus] for at in rows]
        assert [at.price for at in rows] == pytest.approx(theirs, abs=0.01)


def is_safe_under_ac(spec, played):
    one = copy.deepcopy(spec)
    for battery in spec.batteries:
        one.bids += [
            battery | {"bid": f"{battery['asset']}-{way}", "direction": way}
            for way in ("up", "down")
        ]
    names, judge = [row["bid"] for row in one.bids], Judge(one)
    volumes = np.zeros((len(spec.needs), len(names)))
    for period, _, _, award in played.awards_by_period():
        volumes[period - 1, names.index(award.bid)] += award.mw
    for need_mw, own in zip(spec.needs, volumes, strict=True):
        one.grids["tso"]["buses"][0]["load_mw"] = need_mw
        feeders, tso, lack_mw = judge.margins(own)
        if feeders.min() < -1 or tso.min() < -1e-5 or abs(lack_mw) > 1e-5:
            return False
    return True


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_a_day_under_ac(seed, kind, tmp_path):
    spec = with_a_day(random_ac_system(seed, kind), seed)
    case = spec.write(tmp_path / "case")
    common, exact = play(case, "common"), play(case, "exact")
    assert exact.summary.converged and exact.cost == pytest.approx(common.cost, rel=1.5e-3)
    iterating = [play(case, scheme, max_iterations=4) for scheme in ("benders", "admm")]
    for played in (common, exact, play(case, "envelope"), *iterating):
        assert played.status == "safe" and is_safe_under_ac(spec, played)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS))[-2:])
def test_the_days_prices_lead_to_the_common_cost_under_ac(seed, kind, tmp_path):
    case = with_a_day(random_ac_system(seed, kind), seed).write(tmp_path / "case")
    priced = play(case, "fragmented", pricing="optimal")
    assert priced.cost == pytest.approx(play(case, "common").cost, rel=1e-4)
    assert not priced.summary.warnings


@pytest.mark.slow
def test_the_bundled_day_takes_one_iteration():
    """IPOPT on the branch flow equations finds 3,622.656 €."""
    played = play("simbench-rural", "exact")
    assert (played.status, played.summary.communication.iterations) == ("safe", 1)
    assert played.summary.converged and played.cost == pytest.approx(3622.656, rel=1e-5)
