"""`flow-based`: the common cost from anonymous rows."""

import itertools

import pytest
from harness import play
from reference import common_cost, is_safe
from reference_cascade import depth, margins, random_cascade
from reference_day import day_cost, faults, random_day
from systems import RESERVES, bid, feeders, random_system, with_more_interfaces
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


def assert_as_common(spec, case):
    played, common = play(case := spec.write(case), "flow-based"), play(case, "common")
    assert (played.status, played.cost) == ("safe", pytest.approx(common.cost))
    assert played.summary.communication.rounds == 2 * depth(spec)
    assert all(abs(at.forecast_error_mw or 0) < 1e-6 for at in played.summary.interfaces)
    for name in spec.grids:
        assert prices(played, name) == pytest.approx(prices(common, name), abs=1e-4)
    return played


@pytest.mark.parametrize("seed", range(8))
def test_several_substations_at_every_level(seed, tmp_path):
    spec = random_cascade(seed, substations=3, minimums=seed % 2)
    played = assert_as_common(spec, tmp_path / "case")
    assert played.cost == pytest.approx(common_cost(spec, margins), abs=1e-4)


def with_outages(seed, share):
    spec = with_more_interfaces(seed)
    for grid in spec.grids.values():
        grid["security"] = "n-1"
        for row in (row for row in grid["lines"] if row.get("limit_mw")):
            row["limit_mw"] *= share
    return spec


@pytest.mark.parametrize("seed", [1, 3, 6, 7])
def test_several_substations_under_outages(seed, tmp_path):
    assert_as_common(with_outages(seed, 1.6), tmp_path / "case")


@pytest.mark.parametrize("seed", range(3))
def test_substations_at_one_bus_of_the_parent(seed, tmp_path):
    """The DSO then knows the split, and sends only the rows that its offers can break."""
    spec = with_more_interfaces(seed)
    for at in spec.interfaces:
        at["tso_bus"] = spec.interfaces[0]["tso_bus"]
    assert_as_common(spec, tmp_path / "case")


def test_an_overload_that_no_split_relieves_is_named(tmp_path):
    reason = play(with_outages(2, 1.6).write(tmp_path / "case"), "flow-based").summary.reason
    assert "in dso0, line dso0-bus3-dso0-bus2, with line dso0-bus0-dso0-bus2 out, stays" in reason
