"""`flow-based`: the common cost from anonymous rows."""

import itertools

import pytest
from harness import play
from reference import common_cost, is_safe
from reference_cascade import depth, random_cascade
from reference_day import day_cost, faults, random_day
from systems import RESERVES, bid, feeders, random_system
from systems_outages import secured

from flexrelay.study import run

BIDS = [
    *(bid(f"far-{price}", "dso", "end", "up", 2, price) for price in (10, 20)),
    bid("near", "dso", "root", "up", 1, 30),
    *RESERVES,
]


def prices(played, name):
    return played.table(name, "nodal_prices").set_index("bus").price.to_dict()


def test_a_row_for_the_one_limit_that_can_bind(tmp_path):
    played = play(feeders(5, BIDS).write(tmp_path / "case"), "flow-based")
    assert played.bodies("LimitRows") == [{"rows": [{"uses": {"0": 1, "1": 1}, "room": 3}]}]
    assert (played.cost, played.summary.communication.rounds) == (pytest.approx(170), 2)
    assert prices(played, "dso") == pytest.approx({"root": 100, "end": 20})


@pytest.mark.parametrize(
    ("kind", "seed"), list(itertools.product(["meshed", "voltage", "outages"], range(5)))
)
def test_random_systems(kind, seed, tmp_path):
    spec = random_system(
        seed, kind.replace("outages", "meshed"), minimums=seed % 2 and kind != "outages"
    )
    spec = secured(spec, seed) if kind == "outages" else spec
    played, best = play(spec.write(tmp_path / "case"), "flow-based"), common_cost(spec)
    assert played.cost == pytest.approx(best, abs=1e-4)
    assert best is None or is_safe(spec, played)


@pytest.mark.parametrize("seed", range(6))
def test_a_cascade_has_the_common_markets_prices(seed, tmp_path):
    spec = random_cascade(seed)
    case = spec.write(tmp_path / "case")
    played, common = play(case, "flow-based"), play(case, "common")
    assert played.summary.communication.rounds == 2 * depth(spec)
    assert played.cost == pytest.approx(common.cost)
    for name in spec.grids:
        assert prices(played, name) == pytest.approx(prices(common, name), abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_day_with_batteries(seed, tmp_path):
    spec = random_day(seed, "voltage", negative=seed % 2)
    played = play(spec.write(tmp_path / "case"), "flow-based")
    assert played.summary.communication.rounds == 2 and not faults(spec, played)
    assert played.cost == pytest.approx(day_cost(spec), abs=1e-3)


def test_an_overload_that_no_bid_relieves_is_named(tmp_path):
    case = feeders(1, BIDS[2:], limit_mw=0.5).write(tmp_path / "case")
    assert "line root-end stays 0.5 MW over" in play(case, "flow-based").summary.reason


@pytest.mark.parametrize(
    ("scheme", "learnt"),
    [
        ("common", [1, 3, 2]),
        ("flow-based", [1, 2, 0]),
        ("exact", [0, 0, 2]),
        ("envelope", [0, 0, 0]),
    ],
)
def test_what_the_audit_counts_of_the_grid(scheme, learnt, launcher, tmp_path):
    result = run(feeders(5, BIDS).write(tmp_path / "case"), scheme, launcher=launcher)
    assert result.grid_recovery.values.tolist() == [["dso", "tso", *learnt]]
