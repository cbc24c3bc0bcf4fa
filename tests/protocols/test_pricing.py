"""Lind's chapter 4: interface prices and settlement."""

import numpy as np
import pytest
from harness import play
from systems import bid, feeders, random_system, scaled_copy

from flexrelay.market.errors import UnsupportedError

LINDS_RANGE = {"pricing": "strategic", "price_range": (-1000, 0)}


def test_published_common_market_of_pjm5():
    played = play("pjm5", "common")
    (interface,) = played.summary.interfaces
    assert (round(interface.price, 2), interface.flow_mw) == (-18.54, 8)
    assert round(played.table("tso", "nodal_prices").set_index("bus").price["T2"], 2) == -18.54
    assert list(played.table("dso1", "nodal_prices").bus) == ["S1", "D1002", "D1003"]


@pytest.mark.parametrize(
    ("options", "price", "net_cost"),
    [({"pricing": "optimal"}, -18.54, 14811.37), (LINDS_RANGE, -30, 14788.45)],
)
def test_published_net_cost_of_the_pjm5_tso(options, price, net_cost):
    summary = play("pjm5", "fragmented", **options).summary
    assert round(summary.interfaces[0].price, 2) == price
    assert round(summary.operators["tso"].net_cost, 2) == net_cost


def test_published_net_costs_of_bus102(tmp_path):
    case = scaled_copy("bus102", tmp_path / "case", dso_down_volumes=0.45, tso_down_prices=3.5)
    operators = play(case, "fragmented", **LINDS_RANGE).summary.operators
    assert [round(cost.net_cost, 2) for cost in operators.values()] == [
        -290.10,
        204.50,
        0,
        527.10,
        0,
    ]


@pytest.mark.parametrize("seed", range(10))
def test_payments_sum_to_zero_and_fsps_are_paid_as_bid(seed, tmp_path):
    spec = random_system(seed, "meshed")
    case, prices = spec.write(tmp_path / "case"), {row["bid"]: row["price"] for row in spec.bids}
    variants = [("fragmented", "strategic"), ("fragmented", "cap-floor"), ("idealized", "optimal")]
    for scheme, pricing in [*variants, ("three-layer", "midpoint")]:
        played = play(case, scheme, pricing=pricing)
        operators, fsps = played.summary.operators.values(), played.summary.fsps.values()
        assert sum(cost.interface_payment for cost in operators) == pytest.approx(0, abs=1e-6)
        assert sum(paid.revenue for paid in fsps) == pytest.approx(played.cost, abs=1e-6)
        assert all(award.price == prices[award.bid] for _, award in played.awards())


@pytest.mark.parametrize("seed", range(6))
def test_no_fixed_price_serves_the_tso_better_than_the_strategic_one(seed, tmp_path):
    spec = random_system(seed, "voltage")
    case, rng = spec.write(tmp_path / "case"), np.random.default_rng(seed)
    leading = play(case, "fragmented", pricing="strategic", price_range=(-50, 150)).summary
    for _ in range(15):
        near = {i.dso: np.clip(i.price + rng.normal(0, 10), -50, 150) for i in leading.interfaces}
        fixed = play(case, "fragmented", pricing="fixed", price=near).summary
        assert leading.operators["tso"].net_cost <= fixed.operators["tso"].net_cost + 1e-5


def test_cap_floor_is_a_band_around_the_mean_down_price(tmp_path):
    bids = [bid("local", "dso", "end", "down", 1, -10), bid("far", "tso", "t", "down", 3, -50)]
    played = play(feeders(-2, bids).write(tmp_path / "case"), "fragmented", pricing="cap-floor")
    # The mean is -40, so the TSO must pay at least 20 where 10 would have done.
    assert played.summary.interfaces[0].price == -20
    assert played.bodies("DownSums") == [{"volume_mw": 1, "value": -10}]


def test_cap_floor_needs_down_bids(tmp_path):
    case = feeders(1, [bid("up", "tso", "t", "up", 3, 50)]).write(tmp_path / "case")
    with pytest.raises(UnsupportedError, match="use --pricing strategic"):
        play(case, "fragmented", pricing="cap-floor")
