"""`--samples` and `--risk`, against a sampler and a power flow that share no code with them."""

import math

import pytest
from harness import play
from reference_draws import unsafe_share, with_uniform_margin
from systems import asset, bid, profiles
from systems_uncertain import park, uncertain_feeder

from flexrelay.protocols.catalogue import built_in

DRAWS = {"samples": 4000}
# `centralized` only keeps the TSO from making an overload worse.
MENDING = [name for name in built_in() if name != "centralized"]
MODELS = ("dc", "lindistflow", "ac")
FEEDERS = [
    pytest.param(model, seed, marks=[pytest.mark.slow] * (seed > 1))
    for model in MODELS
    for seed in (1, 2, 3, 6)
]


def curtailed_mw(played):
    return sum(award.mw for _, award in played.awards() if award.bid == "wind-down")


def holds(played, share):
    """Its interval, widened from 95 % to 99.9 % so that many can be tested."""
    low, high = played.summary.samples.interval
    return abs(share - (low + high) / 2) <= 3.3 / 1.96 * (high - low) / 2


def test_with_no_margin_half_the_draws_are_unsafe(tmp_path):
    played = play(park().write(tmp_path / "case"), "exact", settings=DRAWS)
    assert (played.status, curtailed_mw(played)) == ("safe", pytest.approx(3)) and holds(
        played, 0.5
    )
    (limit,), (period,) = played.summary.samples.limits, played.summary.periods
    assert (limit.operator, limit.element, limit.worst_period) == ("dso", "line root-end", 1)
    assert limit.unsafe_share == period.unsafe_share == played.summary.unsafe_share
    assert period.unsafe_high - period.unsafe_low == pytest.approx(2 * 1.96 * 0.5 / 4000**0.5, 1e-2)
    band = played.table("dso", "loading_bands").iloc[0]
    assert [band.low_pct, band.median_pct, band.high_pct] == pytest.approx([74, 100, 126], abs=3)


@pytest.mark.parametrize("scheme", MENDING)
def test_the_margin_by_hand_under_every_scheme(scheme, tmp_path):
    case = park().write(tmp_path / "case")
    steps = {"step": 0.001} if scheme == "aggregation" else {}
    plain, played = (
        play(case, scheme, **steps),
        play(case, scheme, settings=DRAWS, risk=0.05, **steps),
    )
    assert curtailed_mw(played) == pytest.approx(3 + 1.645 * 0.8, abs=2e-3) and holds(played, 0.05)
    assert played.table("dso", "margins").kept_to[0] == pytest.approx(3.684, abs=1e-3)
    assert played.table("dso", "flows").limit_mw.tolist() == [5]
    if scheme not in ("admm", "benders", "operating-envelopes"):
        assert played.summary.communication.rounds == plain.summary.communication.rounds


@pytest.mark.parametrize(
    ("scheme", "options", "more"),
    [("admm", {}, 0), ("benders", {}, 0), ("benders", {"cuts": "single"}, 1)],
)
def test_the_rounds_of_a_search(scheme, options, more, tmp_path):
    """Only where the TSO would speak first must it wait for the DSOs' errors."""
    talk = play(park().write(tmp_path / "case"), scheme, risk=0.05, **options).summary.communication
    plain = play(tmp_path / "case", scheme, **options).summary.communication
    assert talk.rounds - 2 * talk.iterations == plain.rounds - 2 * plain.iterations + more


@pytest.mark.parametrize("scheme", ["common", "exact", "fragmented", "envelope", "flow-based"])
@pytest.mark.parametrize("place", ["interface", "tso"])
def test_the_same_limit_further_up(place, scheme, tmp_path):
    spec = park()
    spec.grids["dso"]["lines"][0]["limit_mw"] = None
    if place == "interface":
        spec.interfaces[0]["min_mw"] = -5
    else:
        spec.grids["tso"]["buses"].append({"bus": "far"})
        spec.grids["tso"]["lines"].append(
            {"from_bus": "t", "to_bus": "far", "x_pu": 1, "limit_mw": 5}
        )
        spec.interfaces[0]["tso_bus"] = "far"
    played = play(spec.write(tmp_path / "case"), scheme, settings=DRAWS, risk=0.05)
    if (place, scheme) == ("tso", "fragmented"):
        assert played.status == "infeasible" and "margins of --risk" in played.summary.warnings[0]
    else:
        assert curtailed_mw(played) == pytest.approx(4.316, abs=2e-3) and holds(played, 0.05)


def test_a_limit_that_errors_do_not_reach_gets_no_margin(tmp_path):
    spec = park()
    spec.grids["dso"]["buses"].append({"bus": "side", "load_mw": 2})
    spec.grids["dso"]["lines"].append(
        {"from_bus": "root", "to_bus": "side", "x_pu": 1, "limit_mw": 2}
    )
    played = play(spec.write(tmp_path / "case"), "exact", risk=0.05)
    margins = played.table("dso", "margins")
    assert "line root-side" not in {*margins.element} and curtailed_mw(played) < 4.32


def test_a_capped_plant_needs_no_margin(tmp_path):
    played = play(
        park().write(tmp_path / "case"), "exact", settings=DRAWS, risk=0.05, delivery="cap"
    )
    assert (curtailed_mw(played), played.summary.unsafe_share) == (pytest.approx(3), 0)


@pytest.mark.parametrize("scheme", ["common", "exact"])
def test_a_plant_that_a_whole_bid_spares_is_not_taken_as_capped(scheme, tmp_path):
    """The park alone is too small, so the mill must clear, and that is enough on the forecast."""
    spec = park(down_share=0.25)
    spec.bids.append(bid("mill", "dso", "end", "down", 3, -20, "pool", min_mw=3))
    played = play(spec.write(tmp_path / "case"), scheme, settings=DRAWS, risk=0.05, delivery="cap")
    # The least margin that curtails the park at all also caps it.
    assert 0 < curtailed_mw(played) < 0.05 and played.summary.unsafe_share == 0


def test_a_plant_that_a_battery_spares_is_not_taken_as_capped(tmp_path):
    """The battery must charge for the second hour, which leaves the park's line just full."""
    spec = park()
    spec.periods, store = {"count": 2}, asset("battery", 1, 20, energy_mwh=2, initial_mwh=0)
    spec.tables["pool/assets.csv"].append(store)
    spec.tables["pool/profiles.csv"] = profiles(wind=[6 / 16, 0])
    played = play(spec.write(tmp_path / "case"), "exact", settings=DRAWS, risk=0.05, delivery="cap")
    assert played.summary.periods[0].unsafe_share <= 0.06


def test_a_plant_near_its_capacity_cannot_err_far_upward(tmp_path):
    spec = park()
    spec.tables["pool/assets.csv"][0]["capacity_mw"] = 8.4
    spec.tables["pool/profiles.csv"] = profiles(wind=[8 / 8.4])
    played = play(spec.write(tmp_path / "case"), "exact", settings=DRAWS, risk=0.05)
    assert (
        curtailed_mw(played) == pytest.approx(3.4, abs=0.01) and played.summary.unsafe_share < 0.05
    )


def test_a_rating_that_errs(tmp_path):
    spec = park()
    del spec.tables["pool/errors.csv"]
    spec.grids["dso"]["lines"][0]["limit_profile"] = "air"
    spec.tables["dso/profiles.csv"] = profiles(air=[0.8])
    spec.tables["dso/errors.csv"] = [{"profile": "air", "sigma": 0, "sigma_abs": 0.1}]
    played = play(spec.write(tmp_path / "case"), "exact", settings=DRAWS, risk=0.05)
    assert curtailed_mw(played) == pytest.approx(4 + 1.645 * 0.5, abs=2e-3) and holds(played, 0.05)


@pytest.mark.parametrize(("group", "spread_mw"), [("weather", 0.3), ("", math.hypot(0.8, 0.5))])
def test_groups_are_shared_by_name(group, spread_mw, tmp_path):
    """A load of 5 MW beside the park errs by 0.5 MW."""
    spec = park()
    spec.grids["dso"]["buses"][1] |= {"load_mw": 5, "load_profile": "wind"}
    spec.grids["dso"]["lines"][0]["limit_mw"] = 3
    spec.tables["dso/profiles.csv"] = profiles(wind=[1])
    for agent in ("dso", "pool"):
        spec.tables[f"{agent}/errors.csv"] = [{"profile": "wind", "sigma": 0.1, "group": group}]
    played = play(spec.write(tmp_path / "case"), "exact", settings=DRAWS, risk=0.05)
    assert curtailed_mw(played) == pytest.approx(1.645 * spread_mw, abs=0.02)
    assert holds(played, 0.05)


def test_too_few_bids_for_a_margin_are_told(tmp_path):
    played = play(
        park(down_share=0.45).write(tmp_path / "case"), "exact", settings=DRAWS, risk=0.05
    )
    assert (
        played.status == "safe"
        and "too few bids to keep all the margins" in played.summary.warnings[0]
    )
    assert 3.5 < curtailed_mw(played) <= 3.6 and played.summary.unsafe_share > 0.2


def test_the_seed_alone_picks_the_draws(tmp_path):
    case = park().write(tmp_path / "case")
    shares = [
        play(case, scheme, order, settings={"samples": 1500, "seed": seed}).summary.unsafe_share
        for scheme, order, seed in (("exact", 0, 1), ("common", 1, 1), ("exact", 0, 2))
    ]
    assert shares[0] == shares[1] != shares[2]


@pytest.mark.parametrize(("model", "seed"), FEEDERS)
@pytest.mark.parametrize("delivery", ["relative", "cap"])
def test_random_feeders(model, seed, delivery, tmp_path):
    spec = uncertain_feeder(seed, model)
    case = spec.write(tmp_path / "case")
    for risk in ({}, {"risk": 0.05}):
        played = play(case, "exact", settings=DRAWS, delivery=delivery, **risk)
        share = unsafe_share(spec, played, caps=delivery == "cap")
        assert played.status == "safe" and holds(played, share)
    assert share <= 0.06


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_margins_cost_no_more_than_the_best_uniform_one(model, tmp_path):
    """For each feeder, the uniform margin is the least that is as safe as ours."""
    ours = uniform = 0
    for seed in (1, 2, 3, 6):
        spec = uncertain_feeder(seed, model)
        played = play(spec.write(tmp_path / f"{seed}"), "common", risk=0.05)
        share, low, high = unsafe_share(spec, played, 20_000), 0, 0.8
        cost = None
        for step in range(9):
            middle = (low + high) / 2
            narrow = with_uniform_margin(uncertain_feeder(seed, model), middle)
            other = play(narrow.write(tmp_path / f"{seed}-{step}"), "common")
            if other.status == "infeasible":
                high = middle
            elif unsafe_share(spec, other, 20_000) <= share:
                high, cost = middle, other.cost
            else:
                low = middle
        assert played.cost <= cost * 1.001
        ours, uniform = ours + played.cost, uniform + cost
    assert ours < uniform
