"""The day-ahead market, worked out on paper."""

import pytest
from commands import flexrelay
from harness import play
from systems import Spec, line, profiles

from flexrelay.market.clearing.day_ahead import Unit, ZonalPeriod, clear_day_ahead
from flexrelay.market.errors import InfeasibleError, InputError
from flexrelay.study import run


def outputs(demands_mw, **base):
    units = {
        ("f", "base"): Unit("base", "z", 100, 10, **base),
        ("f", "peak"): Unit("peak", "z", 100, 50),
    }
    day = {i: ZonalPeriod(units, {"z": mw}) for i, mw in enumerate(demands_mw, 1)}
    cleared = clear_day_ahead(day, [], hours=1).values()
    return [round(c.output_mw["f", "base"], 6) for c in cleared], sum(c.cost for c in cleared)


def test_minimum_output_start_up_cost_and_minimum_up_time():
    demand = [10, 60, 10]
    assert outputs(demand, min_output_mw=40) == ([0, 60, 0], pytest.approx(1600))
    # Running in period 2 saves 60 × 40 = 2,400.
    assert outputs(demand, min_output_mw=40, startup_cost=2000) == ([0, 60, 0], pytest.approx(3600))
    assert outputs(demand, min_output_mw=40, startup_cost=2500) == ([0, 0, 0], pytest.approx(4000))
    assert outputs(demand, min_output_mw=40, min_up_periods=2)[0] == [0, 0, 0]
    assert outputs([10, 60, 45, 10], min_output_mw=40, min_up_periods=2)[0] == [0, 60, 45, 0]


def test_a_shortage_names_the_zone_and_the_period():
    with pytest.raises(InfeasibleError, match="in period 2, zone z lacks 50 MW"):
        outputs([10, 250])


def two_zones():
    """The zones may trade 60 MW, but the line between them carries only 50."""
    buses = [
        {"bus": "n", "zone": "north"},
        {"bus": "s", "zone": "south", "load_mw": 100, "load_profile": "city"},
    ]
    plants = [
        {"asset": name, "kind": "generator", "operator": "tso", "bus": zone[0], "zone": zone}
        | {"capacity_mw": 200, "price": price, "down_price": -price}
        for name, zone, price in (("hydro", "north", 10), ("gas", "south", 50))
    ]
    tables = {
        "tso/profiles.csv": profiles(city=[0.4, 1]),
        "plants/assets.csv": plants,
        "mo/transfers.csv": [{"from_zone": "north", "to_zone": "south", "limit_mw": 60}],
    }
    return Spec(
        {"tso": {"buses": buses, "lines": [line("n", "s", 50)]}}, [], [], {"count": 2}, tables
    )


def test_the_dispatch_sets_the_base_injections_and_the_room(launcher, tmp_path):
    result = run(two_zones().write(tmp_path / "case"), "common", launcher=launcher)
    assert list(result.private_table("mo", "dispatch").mw) == [40, 0, 60, 40]
    assert list(result.private_table("mo", "zonal_prices").price) == [10, 10, 10, 50]
    assert result.to_dict()["day_ahead_cost"] == 400 + 600 + 2000
    assert result.total_cost == pytest.approx(10 * (10 + 50))
    (bids,) = result.messages.query("type == 'Bids'").body
    assert [b["volume_mw"] for b in bids[1]["bids"]] == [140, 60, 160, 40]
    told = str(result.messages.query("receiver == 'mo'").body.tolist())
    assert "north" in told and "'n'" not in told and "bus" not in told
    assert flexrelay("replay", result.folder, launcher=launcher).out.count(": same") == 3


@pytest.mark.parametrize(
    ("file", "change", "words"),
    [
        (
            "plants/assets.csv",
            {"zone": "south"},
            'row 2: tso/buses.csv has bus "n" in zone "north"',
        ),
        ("plants/assets.csv", {"zone": ""}, "a plant needs its zone"),
        ("mo/transfers.csv", {"to_zone": "sout"}, 'did you mean "south"'),
    ],
)
def test_faults(file, change, words, tmp_path):
    (spec := two_zones()).tables[file][0].update(change)
    with pytest.raises(InputError, match=words):
        play(spec.write(tmp_path / "case"), "common")
    assert flexrelay("check", tmp_path / "case").status == 2
