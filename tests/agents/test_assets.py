"""An FSP's assets and strategies."""

import random

import numpy as np
import pytest
from commands import flexrelay
from harness import play
from scipy.optimize import Bounds, LinearConstraint, milp
from systems import asset, bid, day, profiles

from flexrelay.agents.strategies import Learning, MarkUp
from flexrelay.market.errors import InputError
from flexrelay.protocols.catalogue import built_in
from flexrelay.study import run


def left(played):
    return list(played.table("pool", "assets").energy_left_mwh)


def test_a_battery_on_paper(tmp_path):
    # 5 MWh taken in store 4, and those give back 3.2.
    battery = asset("battery", 5, 8, energy_mwh=4, initial_mwh=0, efficiency=0.64)
    case = day([-6, 4], battery).write(tmp_path / "case")
    for scheme in ("common", "multilevel", "exact"):
        played = play(case, scheme)
        assert played.cost == pytest.approx(5 * 8 + 100 + 3.2 * 8 + 0.8 * 100)
        assert left(played) == pytest.approx([4, 0])


def test_a_battery_cannot_burn_energy_by_going_both_ways(tmp_path):
    battery = asset("battery", 5, 1, energy_mwh=4, initial_mwh=4, efficiency=0.25)
    assert play(day([-1], battery).write(tmp_path / "case"), "common").cost == pytest.approx(100)


def test_foresight_saves_the_energy_for_the_dear_period(tmp_path):
    bids = [bid("up", "tso", "t", "up", 9, price, period=p) for p, price in ((1, 20), (2, 100))]
    case = day([1, 1], asset("demand", 1, 10, energy_mwh=1), bids=bids).write(tmp_path / "case")
    together, one_by_one = play(case, "common"), play(case, "exact", one_by_one=True)
    assert (together.cost, together.summary.communication.rounds) == (20 + 10, 2)
    assert (one_by_one.cost, one_by_one.summary.communication.rounds) == (10 + 100, 4)


@pytest.mark.parametrize("scheme", ["common", "exact"])
def test_limits_start_anew_each_day(scheme, tmp_path):
    demand = day([1] * 4, asset("demand", 1, 10, energy_mwh=12), minutes=720)
    assert play(demand.write(tmp_path / "long"), scheme).cost == pytest.approx(24 * 110)
    days = [{"name": name, "weight": 1} for name in "ab"]
    battery = day([1] * 4, asset("battery", 5, 10, energy_mwh=4, final_mwh=1), count=2, days=days)
    assert play(battery.write(tmp_path / "two"), scheme).cost == pytest.approx(2 * 110)


def test_layer_2_gets_only_the_energy_that_layer_1_leaves(tmp_path):
    spec = day([2, 0], asset("battery", 5, 10, energy_mwh=3, initial_mwh=3))
    spec.grids["dso"]["buses"][1]["load_profile"] = "homes"
    spec.grids["dso"]["lines"][0]["limit_mw"] = 2
    spec.tables["dso/profiles.csv"] = profiles(homes=[1, 4])
    played = play(spec.write(tmp_path / "case"), "multilevel")
    # The DSO needs 2 MWh in period 2, so the TSO gets 1 in period 1, and reserves for the rest.
    assert (played.status, played.cost) == ("safe", pytest.approx(30 + 200))
    assert "battery" not in str(played.bodies("ForwardedBids"))


def test_energy_that_does_not_last_is_named(tmp_path):
    case = day([1, 1], asset("demand", 1, 10, energy_mwh=1), bids=[]).write(tmp_path / "case")
    assert "energy limits do not last" in play(case, "common").summary.reason


def test_plants_bid_around_their_schedule(tmp_path):
    wind = asset("wind", 10, 1, profile="breeze", up_share=0.05, down_share=0.5)
    spec = day([4, 4], wind, asset("generator", 8, 40, schedule_mw=5, min_output_mw=2))
    spec.tables["pool/profiles.csv"] = profiles(breeze=[0.4, 1])
    ((first, second),) = play(spec.write(tmp_path / "case"), "common").bodies("Bids", "pool")
    assert [(b["name"], b["volume_mw"], b["price"]) for b in first["bids"]] == [
        *(
            ("wind-up", 0.2, 1),
            ("wind-down", 2, -1),
            ("generator-up", 3, 40),
            ("generator-down", 3, 40),
        )
    ]
    assert [injection["mw"] for injection in second["schedule"]] == [10, 5]
    assert "wind-up" not in [b["name"] for b in second["bids"]]


def test_a_generator_is_not_sent_up_and_down_at_one_price(tmp_path):
    plant = asset("generator", 100, 20, schedule_mw=50)
    played = play(day([51, 48], plant).write(tmp_path / "case"), "common")
    assert [(a.bid, round(a.mw, 6)) for _, a in played.awards()] == [
        ("generator-up", 1),
        ("generator-down", 2),
    ]


def random_day(seed):
    rng = random.Random(seed)
    needs, prices = [round(rng.uniform(-4, 4), 2) for _ in range(8)], rng.sample(range(20, 200), 16)
    bids = [
        bid(way, "tso", "t", way, 20, sign * prices.pop(), period=period)
        for period in range(1, 9)
        for way, sign in (("up", 1), ("down", -1))
    ]
    battery = asset("battery", 3, 5, energy_mwh=4, initial_mwh=2, final_mwh=1, efficiency=0.81)
    spec = day(needs, battery, asset("demand", 2, 12, energy_mwh=3), bids=bids, minutes=30)
    spec.grids["dso"]["lines"][0]["limit_mw"] = 2.5
    return spec, needs


@pytest.mark.parametrize("seed", range(8))
def test_the_common_market_with_storage_agrees_with_an_independent_formulation(seed, tmp_path):
    spec, needs = random_day(seed)
    one, none, so_far = np.eye(8), np.zeros((8, 8)), 0.5 * np.tri(8)
    # Columns: discharge, charge, shed, reserve up, reserve down, and whether it is charging.
    rows = [
        ([one, -one, one, one, -one, none], needs, needs),
        ([-one, one, -one, none, none, none], -2.5 - 1, 2.5 - 1),
        ([-so_far / 0.9, so_far * 0.9, none, none, none, none], [-2] * 7 + [-1], 2),
        ([none, none, so_far, none, none, none], 0, 3),
        ([one, none, none, none, none, 3 * one], 0, 3),
        ([none, one, none, none, none, -3 * one], -3, 0),
    ]
    reserves = [
        abs(b["price"]) for way in ("up", "down") for b in spec.bids if b["direction"] == way
    ]
    solved = milp(
        0.5 * np.array([5] * 16 + [12] * 8 + reserves + [0] * 8),
        constraints=[LinearConstraint(np.hstack(blocks), low, high) for blocks, low, high in rows],
        bounds=Bounds(0, np.repeat([3, 3, 2, 20, 20, 1], 8)),
        integrality=np.repeat([0, 0, 0, 0, 0, 1], 8),
        options={"mip_rel_gap": 0},
    )
    assert play(spec.write(tmp_path / "case"), "common").cost == pytest.approx(solved.fun, abs=1e-5)


@pytest.mark.parametrize("scheme", built_in())
def test_no_award_leaves_an_asset_unable_to_deliver(scheme, tmp_path):
    for seed in range(2):
        played = play(random_day(seed)[0].write(tmp_path / str(seed)), scheme)
        charge_mwh, shed_mwh = [2.0] * 8, 0.0
        for period, _, _, award in played.awards_by_period():
            shed_mwh += award.mw / 2 * (award.bid == "demand-up")
            step = {"battery-up": -0.5 / 0.9, "battery-down": 0.5 * 0.9}.get(
                award.bid, 0
            ) * award.mw
            charge_mwh[period - 1 :] = [mwh + step for mwh in charge_mwh[period - 1 :]]
        assert min(charge_mwh) > -1e-6 and max(charge_mwh) < 4 + 1e-6 and charge_mwh[-1] > 1 - 1e-6
        # Together the assets could overload the line, so `filtering` drops the dearer one.
        assert shed_mwh < 3 + 1e-6 and (shed_mwh > 0 or scheme in ("fragmented", "filtering"))


def test_a_mark_up_and_learning(launcher, tmp_path):
    case = day([1] * 5, asset("demand", 1, 90)).write(tmp_path / "case")
    assert play(case, "exact", strategy=MarkUp).cost == pytest.approx(5 * 99)
    options = {"strategy": {"pool": "learning:10"}, "launcher": launcher}
    result = run(case, "common", **options)
    # At 108 it loses to the reserve, and steps back.
    assert list(result.periods.total_cost) == pytest.approx([90, 99, 100, 99, 100])
    assert flexrelay("replay", result.folder, launcher=launcher).status == 0
    assert Learning.learns() and not MarkUp.learns()


@pytest.mark.parametrize(
    ("faulty", "words"),
    [
        (asset("battery", 1, 1), "row 2: a battery needs energy_mwh"),
        (asset("battery", 1, 1, energy_mwh=1, efficiency=80), "efficiency is a fraction"),
        (asset("battery", 1, 1, energy_mwh=1, initial_mwh=2), "initial_mwh 2 is above energy_mwh"),
        (asset("wind", 1, 1, energy_mwh=1), "energy_mwh means nothing for a wind asset"),
        (asset("batery", 1, 1), 'did you mean "battery"'),
        (asset("solar", 1, 1, profile="sun"), 'profile "sun" is not a column'),
        (asset("demand", 1, 1, bus="far"), 'pool/assets.csv row 2: bus "far" is not in dso/buses'),
    ],
)
def test_faults(faulty, words, tmp_path):
    case = day([1], faulty).write(tmp_path / "case")
    with pytest.raises(InputError, match=words):
        play(case, "common")
    assert flexrelay("check", case).status == 2


def test_a_battery_that_would_earn_by_going_both_ways_rests_and_has_no_cuts(tmp_path):
    case = day([0, 0], asset("battery", 1, 10, down_price=30, energy_mwh=2)).write(
        tmp_path / "case"
    )
    assert play(case, "common").cost == 0
    assert play(case, "exact").cost == pytest.approx(0, abs=1e-6)
    with pytest.raises(InputError, match="can go only one way"):
        play(case, "benders")
