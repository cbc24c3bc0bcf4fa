"""`--settlement cleared` and `--counter-activation no`."""

import itertools

import pytest
from commands import flexrelay
from harness import play
from reference_cascade import random_cascade
from reference_day import random_day
from reference_ties import enumerated_cost, faults, with_ties
from systems import RESERVES, bid, day, feeders, random_system
from systems_ac import random_ac_system
from systems_cascade import BIDS, chain

from flexrelay.market.errors import InputError
from flexrelay.protocols.catalogue import built_in
from flexrelay.study import Result, compare, report, run

KINDS = ("radial", "meshed", "voltage")


def at_tso(name, direction, mw, price, **more):
    return bid(name, "tso", "t", direction, mw, price, **more)


def paid(played):
    return {award.bid: award.cleared_price for _, award in played.awards()}


def test_an_uplift_and_a_bid_rejected_in_the_money(tmp_path, launcher):
    bids = [
        at_tso("cheap", "up", 3, 10),
        at_tso("block", "up", 4, 30, min_mw=4),
        at_tso("huge", "up", 50, 5, min_mw=50),
        at_tso("dear", "up", 9, 100),
    ]
    case, out = feeders(6, bids).write(tmp_path / "case"), tmp_path / "run"
    done = flexrelay(
        "run", case, "-s", "common", "--settlement", "cleared", "--out", out, launcher=launcher
    )
    assert "80.00 € of uplifts; 1 bid is rejected" in " ".join(done.out.split())
    result = Result(out)
    rows = result.activations.set_index("bid")[["mw", "cleared_price", "uplift", "payment"]]
    assert rows.T.to_dict("list") == {"cheap": [2, 10, 0, 20], "block": [4, 10, 80, 120]}
    assert result.total_cost == result.fsps.revenue.sum() == 140
    assert result.rejected[["bid", "cleared_price"]].values.tolist() == [["huge", 10]]
    assert 'data-name="rejected in the money"' in report(out).read_text("utf-8")


@pytest.mark.parametrize("minimum", [0, 2])
@pytest.mark.parametrize(("direction", "price"), [("up", 20), ("down", 10)])
def test_of_the_prices_that_fit_the_last_accepted_bids(minimum, direction, price, tmp_path):
    others = {"up": (10, 90), "down": (20, -90)}[direction]
    bids = [at_tso(f"at{p}", direction, 2, p, min_mw=minimum) for p in (price, *others)]
    case = feeders(4 if direction == "up" else -4, bids).write(tmp_path / "case")
    assert set(paid(play(case, "common", settlement="cleared")).values()) == {price}


@pytest.mark.parametrize("scheme", ["common", "flow-based", "exact", "benders", "idealized"])
def test_each_bus_has_its_own_price(scheme, tmp_path):
    played = play(chain(6, BIDS).write(tmp_path / "case"), scheme, settlement="cleared")
    assert paid(played) == pytest.approx({"cheap": 10, "near": 20, "middle": 100, "reserve": 100})
    assert played.cost == pytest.approx(180)
    assert played.summary.fsps["fsp"].revenue == pytest.approx(250)


@pytest.mark.parametrize("scheme", ["common", "flow-based", "exact", "sequential"])
def test_a_dsos_indivisible_bids_set_the_price(scheme, tmp_path):
    bids = [bid(f"at{p}", "dso", "end", "up", 1, p, min_mw=1) for p in (10, 40, 60)]
    case = feeders(2, [*bids, *RESERVES]).write(tmp_path / "case")
    assert paid(play(case, scheme, settlement="cleared")) == {"at10": 40, "at40": 40}


def test_a_bid_that_was_not_available_was_not_rejected(tmp_path):
    bids = [at_tso("never", "up", 1, 5, available_if="never@-1"), *RESERVES]
    played = play(day([1, 1], bids=bids).write(tmp_path / "case"), "common", settlement="cleared")
    assert played.cost == 200 and not played.summary.rejected


def test_each_layer_has_its_own_price(tmp_path):
    spec = chain(6, BIDS)
    spec.grids["high"]["lines"][0]["limit_mw"] = 1.5
    played = play(spec.write(tmp_path / "case"), "envelope", settlement="cleared")
    cheap = {a.buyer: a.cleared_price for _, a in played.awards() if a.bid == "cheap"}
    assert cheap == {"high": 10, "": 100}
    assert played.summary.operators["high"].net_cost == pytest.approx(5)


SYSTEMS = {
    "groups": lambda: with_ties(random_system(2, "meshed"), 2),
    "divisible": lambda: random_system(3, "voltage"),
    "cascade": lambda: random_cascade(1, 2, reserves=True),
    "storage": lambda: random_day(1),
    "ac": lambda: random_ac_system(0, "currents"),
}


@pytest.mark.parametrize("kind", SYSTEMS)
@pytest.mark.slow
def test_no_bid_loses_money_and_payments_balance(kind, tmp_path):
    case = SYSTEMS[kind]().write(tmp_path / "case")
    for scheme in built_in().keys() - ({"benders", "admm"} if kind == "storage" else set()):
        try:
            played = play(case, scheme, settlement="cleared")
        except InputError:
            with pytest.raises(InputError):
                play(case, scheme)
            continue
        summary, payments = played.summary, 0.0
        assert played.cost == pytest.approx(play(case, scheme).cost)
        for period, _, _, award in played.awards_by_period():
            way, hours = 1 if award.direction == "up" else -1, summary.periods[period - 1].weight_h
            payment = way * award.mw * award.cleared_price + award.uplift
            assert payment >= way * award.mw * award.price - 1e-9
            payments += hours * payment
        assert sum(own.revenue for own in summary.fsps.values()) == pytest.approx(payments)
        assert sum(own.net_cost for own in summary.operators.values()) == pytest.approx(payments)


@pytest.mark.parametrize("scheme", ["common", "flow-based", "fragmented", "envelope", "multilevel"])
def test_no_bid_clears_against_a_surplus(scheme, tmp_path):
    bids = [at_tso("u", "up", 10, 20), at_tso("d1", "down", 5, 45), at_tso("d2", "down", 10, 30)]
    case = feeders(-4, bids).write(tmp_path / "case")
    assert play(case, scheme).cost == pytest.approx(-295)
    assert play(case, scheme, counter_activation="no").cost == pytest.approx(-180)


def test_a_limit_may_still_need_some(tmp_path):
    bids = [bid("relief", "dso", "end", "up", 5, 20), at_tso("d", "down", 9, 45)]
    case = feeders(-4, bids, limit_mw=0.5).write(tmp_path / "case")
    assert play(case, "common", counter_activation=False).cost == pytest.approx(10 - 4.5 * 45)


@pytest.mark.parametrize(("periods", "seed"), list(itertools.product([1, 3], range(4))))
def test_the_least_volume_comes_before_the_least_cost(periods, seed, tmp_path):
    spec = with_ties(random_system(seed, KINDS[seed % 3]), seed, periods, 5 - periods)
    for each in spec.bids:
        each["price"] += 60 * (each["direction"] == "down")
    case, best = spec.write(tmp_path / "case"), enumerated_cost(spec, counter_activation=False)
    for scheme in ("common", "flow-based"):
        played = play(case, scheme, counter_activation="no")
        assert played.cost == pytest.approx(best, abs=1e-3)
        assert best is None or not faults(spec, played)


@pytest.mark.parametrize("seed", range(4))
def test_one_way_under_ac(seed, tmp_path):
    case = random_ac_system(seed, "overvoltage").write(tmp_path / "case")
    free, one_way = (play(case, "common", counter_activation=rule) for rule in ("yes", "no"))
    assert one_way.status == "safe" and one_way.cost >= free.cost - 0.05
    volumes = [sum(award.mw for _, award in each.awards()) for each in (free, one_way)]
    assert volumes[1] <= 1.02 * volumes[0]


@pytest.mark.parametrize(
    ("scheme", "options", "words"),
    [
        ("exact", {}, "the TSO sees none of the DSOs' bids"),
        ("common", {"procurement": "separate"}, "needs both directions"),
        ("common", {"non_served_price": 999}, "would rather leave load unserved"),
        ("envelope", {"pricing": "optimal"}, "curves that mix both directions"),
    ],
)
def test_where_one_way_has_no_meaning(scheme, options, words):
    with pytest.raises(InputError, match=words):
        play("pjm5", scheme, counter_activation="no", **options)


def test_a_comparison_has_a_benchmark_under_the_same_rules(tmp_path, launcher):
    case = feeders(1, RESERVES).write(tmp_path / "case")
    rules = {"counter_activation": "no", "settlement": "cleared"}
    compared = compare(case, schemes=["flow-based"], launcher=launcher, **rules)
    assert compared.table.scheme.tolist() == ["common", "flow-based"]
    assert compared.result("common").options.items() >= rules.items()
    assert not run(case, "common", launcher=launcher).options.keys() & rules.keys()
