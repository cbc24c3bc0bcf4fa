"""Runs through the days on which the clocks change."""

import pandas as pd
import pytest
from commands import flexrelay

from flexrelay.study import InputError, Result, Scenario, report, run, sweep

ZONE = "Europe/Berlin"


def town(first, last, **tables):
    """Its line takes 2 MW, and its load is 3 MW from 18:00 to 19:00 by the clock, and else 1 MW."""
    times = pd.date_range(first, f"{last} 23:00", freq="h", tz=ZONE)
    use = pd.DataFrame({"use": [3 if time.hour == 18 else 1 for time in times]}, times)
    own = Scenario("town")
    own.add_tso(buses=[{"bus": 1, "generation_mw": 1, "generation_profile": "use"}], profiles=use)
    buses = {"bus": ["a", "b"], "load_mw": [0, 1], "load_profile": [None, "use"]}
    lines = [{"from_bus": "a", "to_bus": "b", "x_pu": 0.1, "limit_mw": 2}]
    own.add_dso("town", buses=buses, lines=lines, profiles=use.tz_convert("UTC"))
    own.connect("town", tso_bus=1, dso_bus="a", min_mw=-9, max_mw=9)
    bids = {"bid": ["mill", "less", "more"], "operator": ["town", "tso", "tso"], "bus": ["b", 1, 1]}
    bids |= {"direction": ["up", "down", "up"], "volume_mw": 5, "price": [40, 10, 11]}
    own.add_fsp("pool", bids=bids, **tables)
    return own, times


BATTERY = {
    "asset": "store",
    "kind": "battery",
    "operator": "town",
    "bus": "b",
    "capacity_mw": 1,
    "price": 12,
}
BATTERY |= {"energy_mwh": 1, "initial_mwh": 0, "down_price": 10}


@pytest.mark.parametrize(
    ("first", "last"),
    [
        ("2026-03-29",) * 2,
        ("2026-10-25",) * 2,
        ("2026-03-29", "2026-03-30"),
        ("2026-10-24", "2026-10-26"),
    ],
)
def test_days_of_23_and_25_hours_clear(first, last, launcher):
    own, times = town(first, last, assets=[BATTERY])
    days = len({*times.date})
    # The battery charges for 11 - 10 €, and covers the peak for 12 - 10 €.
    for scheme, options in (("common", {}), ("exact", {"piece": 1000})):
        result = run(own, scheme, launcher=launcher, **options)
        assert result.status == "safe" and result.total_cost == pytest.approx(3 * days, abs=1e-4)
    assert result.periods.time.tolist() == times.tolist()
    given = result.activations.query("asset == 'store' and direction == 'up'")
    assert given.time.dt.hour.tolist() == [18] * days
    for options in (
        {"piece": 1000},
        {"piece": 7},
        {"clock": "simulated", "deadline": 60, "piece": 1000},
    ):
        myopic = run(own, "exact", launcher=launcher, one_by_one=True, **options)
        assert myopic.to_dict()["one_by_one"]
        assert myopic.status == "safe" and myopic.periods.weight_h.sum() == len(times)


def test_a_car_keeps_to_the_clock(launcher):
    car = {
        "fleet": "cars",
        "kind": "car",
        "operator": "town",
        "bus": "b",
        "count": 1,
        "price": 500,
        "power_kw": 100,
    }
    car |= {"energy_kwh": 100, "arrival_h": 20, "departure_h": 23}
    for first, last in (("2026-03-28", "2026-03-30"), ("2026-10-24", "2026-10-26")):
        result = run(town(first, last, fleets=[car])[0], "exact", launcher=launcher)
        assert result.activations.query("bid == 'more'").time.dt.hour.tolist() == [20] * 3


def test_results_traces_and_reports_show_the_clock(launcher, tmp_path):
    own, times = town("2026-10-25", "2026-10-25")
    own["town", "profiles"] = (
        own["town", "profiles"]
        .resample("30min")
        .ffill()
        .reindex(pd.date_range(times[0], periods=50, freq="30min"), method="ffill")
    )
    run(own, "exact", out=tmp_path / "out", launcher=launcher)
    result = Result(tmp_path / "out")
    assert "town/profiles.csv: its rows are 30 minutes apart" in result.warnings[0]
    assert "25 periods from 2026-10-25 00:00" in repr(result)
    assert result.private_table("town", "flows").time.tolist() == times.tolist()
    assert result.period_at("25.10.2026 18:30") == result.period_at(times[19]) == 20
    with pytest.raises(InputError, match="comes twice"):
        result.period_at("2026-10-25 02:00")
    assert "period 4 (2026-10-25 02:00 CET)" in flexrelay("trace", result.folder, "--period", 4).out
    page = report(result.folder).read_text()
    assert "time on 2026-10-25 (Europe/Berlin)" in page and "period 20 (2026-10-25 18:00)" in page


@pytest.mark.parametrize("split", [True, False])
def test_clustering_keeps_each_days_own_clock(split, launcher, tmp_path):
    own, times = town("2026-10-23", "2026-10-27")
    own["town", "profiles"].loc["2026-10-25 17:00Z", "use"] = 4
    own["pool", "profiles"] = pd.DataFrame({"flat": 1}, times)
    own["pool", "bids"]["price_profile"] = "flat"
    own["pool", "bids"]["available_if"] = ["not mill@-1", None, None]
    if not split:
        own.public["periods"] = {"count": len(times), "start": times[0], "timezone": ZONE}
    arguments = ("--days", 2, "--keep-peak", "--out", tmp_path / "days")
    done = flexrelay("cluster", own.save(tmp_path / "year"), *arguments)
    assert done.status == 0, done.err
    result = run(tmp_path / "days", "common", launcher=launcher)
    assert result.periods.time.dt.day.value_counts()[25] == 25
    assert result.total_cost == pytest.approx(4 * 30 + 70)


def test_a_factor_finds_a_line_by_its_name(tmp_path):
    own = town("2026-10-25", "2026-10-25")[0]
    own["town", "lines"]["name"] = "Mill Road"
    factor = {"name": "x", "on": "limit", "operator": "town", "line": "Mill Road", "values": [1.25]}
    study = {"grid": [{"case": [own], "scheme": "common"}], "factors": [factor]}
    assert sweep(study, out=tmp_path / "out", workers=1).table.total_cost[0] == pytest.approx(15)


def test_a_series_gives_what_the_periods_leave_open():
    times = pd.date_range("2026-10-24", "2026-10-26 23:00", freq="h", tz=ZONE)
    frame = pd.DataFrame({"farm.p_mw": 1.0}, times.strftime("%d.%m.%Y %H:%M"))
    for start, days in ((None, 3), ("25.10.2026 00:00", 2)):
        own = Scenario("x", start=start, timezone=ZONE)
        own.add_tso(buses=[{"bus": "farm"}], profiles=frame)
        assert len(own.public["periods"]["days"]) == days
    assert 'column "farm.p_mw": nothing uses it' in run(own, "common").warnings[-1]
    with pytest.raises(InputError, match="give their timezone"):
        Scenario("x").add_tso(profiles=frame)
