"""Blocks, resting times and longest durations, by hand and against an independent model."""

from itertools import chain

import pytest
import reference_cascade
from harness import play
from msgspec.structs import replace
from reference_blocks import faults, least_cost, with_blocks
from reference_ties import LEAST_MW
from systems import RESERVES, bid, day, random_system
from systems_ac import random_ac_system

from flexrelay.agents.strategies import AtCost, Learning, MarkUp
from flexrelay.market.errors import RunError
from flexrelay.market.factors import Factor
from flexrelay.protocols.steps import bidding
from flexrelay.study import run

LAYERED = ("sequential", "three-layer", "fragmented", "filtering", "envelope", "prequalification")
OTHERS = ("idealized", "centralized", "multilevel", "aggregation")


def block(name, *prices, first=1, mw=1, operator="dso", **more):
    """A price of None leaves a period out."""
    bus = "t" if operator == "tso" else "end"
    return [
        bid(name, operator, bus, "up", mw, price, "plant", period=period, block=name, **more)
        for period, price in enumerate(prices, first)
        if price is not None
    ]


def case_of(folder, needs, *blocks, **periods):
    return day(needs, bids=[*RESERVES, *chain(*blocks)], **periods).write(folder / "case")


def sold(played, name):
    mw = {}
    for period, _, _, award in played.awards_by_period():
        if award.bid == name:
            mw[period] = round(mw.get(period, 0) + award.mw, 6)
    return mw


@pytest.mark.parametrize("scheme", ["common", "exact", "flow-based", "envelope"])
@pytest.mark.parametrize("operator", ["tso", "dso"])
def test_an_exclusive_group_of_blocks_holds_over_the_day(scheme, operator, tmp_path):
    more = {"mw": 10, "operator": operator, "exclusive": "plan"}
    case = case_of(
        tmp_path, [10, 10], block("early", 20, 90, **more), block("late", 80, 20, **more)
    )
    assert play(case, scheme).cost == pytest.approx(1000)


@pytest.mark.parametrize(("one_by_one", "cost"), [(False, 200 + 20), (True, 60 + 200)])
def test_blocks_with_no_period_in_common_exclude_each_other(one_by_one, cost, tmp_path):
    plans = block("a", 30, None, 30, exclusive="g"), block("b", None, 10, None, 10, exclusive="g")
    played = play(case_of(tmp_path, [1] * 4, *plans), "common", one_by_one=one_by_one)
    assert played.cost == pytest.approx(cost)


def test_each_day_has_its_own_share_and_choice(tmp_path):
    rows = [
        bid(name, "dso", "end", "up", mw, price, "plant", block=name, exclusive="g")
        for name, mw, price in (("small", 1, 10), ("large", 4, 20))
    ]
    days = [{"name": name, "weight": 1} for name in "xy"]
    played = play(case_of(tmp_path, [1, 1, 3, 3], rows, count=2, days=days), "common")
    assert (sold(played, "small"), sold(played, "large")) == ({1: 1, 2: 1}, {3: 3, 4: 3})


@pytest.mark.parametrize("scheme", ["common", "exact", "envelope"])
@pytest.mark.parametrize("count", [1, 2])
def test_a_block_within_one_period(scheme, count, tmp_path):
    rows = [*block("a", 10, mw=3), block("a", -5)[0] | {"bid": "back", "direction": "down"}]
    played = play(case_of(tmp_path, [1, 0][:count], rows), scheme)
    assert (sold(played, "a"), sold(played, "back")) == ({1: 1.5}, {1: 0.5})


def drawn(kind, seed, whole, **more):
    if kind == "cascade":
        spec = reference_cascade.random_cascade(seed, levels=2, reserves=True)
        spec.margins = reference_cascade.margins
    else:
        spec = random_system(seed, kind)
    return with_blocks(spec, seed, whole, **more)


@pytest.mark.parametrize("scheme", ["common", "flow-based"])
@pytest.mark.parametrize(
    ("kind", "seed", "days"),
    [("radial", 0, 1), ("radial", 1, 1), ("radial", 1, 2), ("meshed", 1, 1), ("cascade", 1, 1)],
)
def test_the_least_cost_is_the_independent_models(scheme, kind, seed, days, tmp_path):
    spec = drawn(kind, seed, True, days=days, count=6 - days)
    played = play(spec.write(tmp_path / "case"), scheme)
    assert not faults(spec, played)
    assert least_cost(spec) - 1e-4 <= played.cost <= least_cost(spec, LEAST_MW) + 1e-4


@pytest.mark.parametrize("scheme", ["exact", "benders", "admm"])
@pytest.mark.parametrize(("kind", "seed"), [("radial", 0), ("radial", 1), ("meshed", 1)])
def test_divisible_blocks_are_convex(scheme, kind, seed, tmp_path):
    spec = drawn(kind, seed, False)
    played = play(spec.write(tmp_path / "case"), scheme)
    assert not faults(spec, played)
    assert played.cost == pytest.approx(least_cost(spec), rel=1e-3)


MARKETS = [
    *((scheme, {}) for scheme in ("exact", *LAYERED, *OTHERS)),
    ("envelope", {"bidding": "reprice", "layer2_markup": 5}),
    ("envelope", {"pricing": "midpoint", "entry_threshold": 0.3}),
    ("common", {"procurement": "separate", "min_bid": 0.3}),
]


@pytest.mark.parametrize(
    ("scheme", "options", "one_by_one"),
    [
        *((*market, one_by_one) for market in MARKETS for one_by_one in (False, True)),
        ("envelope", {"bidding": "parallel", "split": 0.3}, False),
    ],
)
def test_no_scheme_breaks_a_block(scheme, options, one_by_one, tmp_path):
    spec = drawn("radial", 3, True)
    played = play(spec.write(tmp_path / "case"), scheme, one_by_one=one_by_one, **options)
    assert any("-b" in award.bid and "bid" not in award.bid for _, award in played.awards())
    assert not faults(spec, played, grid=played.status == "safe")
    assert played.status == "unsafe" or played.cost >= least_cost(spec) - 1e-4


@pytest.mark.parametrize(
    "scheme",
    ["common", "envelope", "flow-based", "admm", pytest.param("pq-region", marks=pytest.mark.slow)],
)
def test_blocks_under_ac(scheme, tmp_path):
    spec = with_blocks(random_ac_system(0, "currents"), 0, whole=False, count=3)
    played = play(spec.write(tmp_path / "case"), scheme)
    assert played.status == "safe" and not faults(spec, played, grid=False)
    assert any("-b" in award.bid and "bid" not in award.bid for _, award in played.awards())


def congested(folder, *blocks):
    """The DSO needs 0.25 MW in each of two periods, and the TSO 1 MW."""
    spec = day([1, 1], bids=[*RESERVES, *chain(*blocks)])
    spec.grids["dso"]["lines"][0]["limit_mw"] = 0.75
    return spec.write(folder / "case")


@pytest.mark.parametrize("one_by_one", [False, True])
def test_what_layer_1_takes_binds_layer_2(one_by_one, tmp_path):
    plans = block("a", 10, 10, mw=0.5, exclusive="g"), block("b", 11, 11, exclusive="g")
    played = play(congested(tmp_path, *plans), "envelope", one_by_one=one_by_one)
    assert (sold(played, "a"), sold(played, "b")) == ({1: 0.5, 2: 0.5}, {})
    costs = {name: own.activation_cost for name, own in played.summary.operators.items()}
    assert costs == pytest.approx({"dso": 5, "tso": 5 + 100})


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize(
    ("options", "cost"),
    [
        ({"bidding": "reprice", "layer2_markup": 20}, 0.25 * 40 + 0.75 * 48),
        ({"bidding": "parallel", "layer1_markup": 10}, 0.25 * 44 + 0.75 * 200),
    ],
)
def test_every_row_has_its_layers_price(options, cost, one_by_one, tmp_path):
    case = congested(tmp_path, block("a", 10, 30))
    assert play(case, "envelope", one_by_one=one_by_one, **options).cost == pytest.approx(cost)


@pytest.mark.parametrize(("min_mw", "mw"), [(0, {1: 1, 2: 3}), (3.5, {})])
def test_a_trimmed_row_holds_its_block_back(min_mw, mw, tmp_path):
    rows = [*block("a", 10, mw=2), *block("a", 10, first=2, mw=6, min_mw=min_mw)]
    spec = day([2, 6], bids=[*RESERVES, *rows])
    spec.grids["dso"]["lines"][0]["limit_mw"] = 2
    assert sold(play(spec.write(tmp_path / "case"), "envelope"), "a") == mw


def test_a_row_below_the_entry_threshold_keeps_its_block_out(tmp_path):
    case = case_of(tmp_path, [2, 1], block("a", 10, mw=2), block("a", 10, first=2))
    assert sold(play(case, "sequential"), "a") == {1: 2, 2: 1}
    assert sold(play(case, "sequential", entry_threshold=1.5), "a") == {}


class Shy(AtCost):
    def offer(self, bid):
        return None if bid.price == 11 else replace(bid, volume_mw=0.5) if bid.price == 21 else bid


def test_a_strategy_that_withholds_a_row_withholds_its_block(tmp_path):
    case = case_of(tmp_path, [2, 2], block("a", 10, 11), block("b", 20, 21))
    played = play(case, "common", strategy=Shy)
    assert (sold(played, "a"), sold(played, "b")) == ({}, {1: 0.5, 2: 0.5})


def test_a_unit_rests_though_a_strategy_withholds_a_part(tmp_path):
    more = {"multipart": "m", "technical_link": "u", "max_duration_minutes": 60}
    rows = [bid(f"p{price}", "dso", "end", "up", 1, price, **more) for price in (11, 12)]
    assert sold(play(case_of(tmp_path, [1, 1], rows), "common", strategy=Shy), "p12") == {}


@pytest.mark.parametrize(("strategy", "cost"), [(MarkUp, 44), (Learning, 10 + 31.5)])
def test_strategies_price_every_row(strategy, cost, tmp_path):
    """Each in its own period, so `learning` adds 5 % to the second after the first has cleared."""
    played = play(case_of(tmp_path, [1, 1], block("a", 10, 30)), "common", strategy=strategy)
    assert played.cost == pytest.approx(cost)


def test_a_factor_scales_a_block(tmp_path):
    case = case_of(tmp_path, [1, 1], block("a", 10, mw=2), block("a", 30, first=2))
    played = play(case, "common", settings={"factors": [Factor("volume", 0.25, "dso")]})
    assert sold(played, "a") == {1: 0.5, 2: 0.25}


def test_one_by_one_a_later_rows_minimum_counts(tmp_path):
    case = case_of(tmp_path, [0.1, 1], block("a", 10), block("a", 10, first=2, min_mw=1))
    assert sold(play(case, "common", one_by_one=True), "a") == {}


def test_one_by_one_a_block_that_might_break_is_not_offered(tmp_path):
    other = bid("x", "dso", "end", "up", 1, 5, "plant", period=1)
    rows = [other, *block("a", 10), *block("a", 10, first=2, unavailable_if="x@-1")]
    played = play(case_of(tmp_path, [2, 1], rows), "common", one_by_one=True)
    assert sold(played, "a") == {}
    assert any('block "a" of plant could not be offered' in w for w in played.summary.warnings)


def test_a_block_that_its_condition_bars_is_not_rejected(tmp_path):
    other = bid("x", "dso", "end", "up", 3, 5, "plant", period=1)
    rows = [other, *block("a", 50), *block("a", 50, first=2, unavailable_if="x@-1")]
    played = play(case_of(tmp_path, [4, 1], rows), "common", settlement="cleared")
    assert sold(played, "x") and not [*played.ledgers[0].rejected()]


def test_an_operator_that_breaks_a_block_is_caught(monkeypatch, tmp_path):
    monkeypatch.setattr(bidding.Book, "links", property(lambda _: [], lambda *_: None), False)
    with pytest.raises(RunError, match='the awards break the block "a" from period 1'):
        play(case_of(tmp_path, [1, 1], block("a", 10, 900)), "common")


def test_blocks_and_rests_outlast_pieces_that_other_processes_play(launcher, tmp_path):
    unit = bid("u", "dso", "end", "up", 1, 5, max_duration_minutes=60, resting_minutes=180)
    plans = block("a", 10, 20, 30, exclusive="g"), block("b", 10, first=5, exclusive="g")
    case = case_of(tmp_path, [2] * 5, [unit], *plans)
    how = {"one_by_one": True, "settlement": "cleared", "launcher": launcher}
    result = run(case, "envelope", piece=1, **how)
    rows = result.activations
    assert [*rows[rows.bid == "u"].period] == [1, 5]
    assert [*rows[rows.bid == "a"]["product"].fillna("")] == ["", "block", "block"]
    assert result.total_cost == pytest.approx(2 * 5 + 60 + 5 * 100)
