"""Each activation's asset and bus."""

import pytest
from systems import RESERVES, asset, bid, day, line, profiles
from systems_controls import reactive_day
from systems_fleets import fleet
from systems_uncertain import park

from flexrelay.study import run


def origins(rows):
    return {(row.bid, row.asset, row.bus) for row in rows.itertuples()}


def two_buses():
    """The plain bid `mill-up` looks like an asset's, and moves from one bus to the other."""
    bids = [
        bid("mill-up", "dso", bus, "up", 1, 1, period=period)
        for period, bus in enumerate(["end", "007", "end"], start=1)
    ]
    bids.append(bid("steady", "dso", "007", "up", 1, 2))
    spec = day([3, 3, 3], asset("generator", 1, 3, asset="NA", bus="007"), bids=[*RESERVES, *bids])
    spec.grids["dso"]["buses"].append({"bus": "007"})
    spec.grids["dso"]["lines"].append(line("end", "007"))
    return spec


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        ("common", {}),
        ("exact", {"piece": 1}),
        ("sequential", {"bidding": "parallel"}),
        ("envelope", {"one_by_one": True, "repeat": 2, "piece": 1}),
    ],
)
def test_assets_and_plain_bids(scheme, options, launcher, tmp_path):
    rows = run(two_buses().write(tmp_path / "a"), scheme, launcher=launcher, **options).activations
    assert list(rows)[-2:] == ["asset", "bus"]
    rows = rows[rows.operator == "dso"]
    assert origins(rows[rows.bid != "mill-up"]) == {("steady", "", "007"), ("NA-up", "NA", "007")}
    mill = rows[rows.bid == "mill-up"].drop_duplicates("period")
    assert mill[["asset", "bus"]].values.tolist() == [["", "end"], ["", "007"], ["", "end"]]


def test_reactive_bids(launcher, tmp_path):
    rows = run(reactive_day([0.1]).write(tmp_path / "a"), "exact", launcher=launcher).activations
    assert origins(rows[rows.mvar > 0]) == {
        ("battery-mvar-up", "battery", "end"),
        ("bank", "", "end"),
    }


def test_a_bid_that_clears_only_in_real_time(launcher, tmp_path):
    spec = park(actual=8)
    spec.tables["pool/profiles.csv"] = profiles(wind=[0.0])
    rows = run(spec.write(tmp_path / "a"), "exact", real_time=True, launcher=launcher).activations
    rows = rows[rows.fsp == "pool"]
    assert origins(rows) == {("wind-down", "wind", "end")} and {*rows.stage} == {"real-time"}


def test_pools_and_their_rebounds(launcher, tmp_path):
    spec = day([0.05, 0, 0, 0], minutes=360)
    cars = fleet("car", 20, fleet="cars#1@home", arrival_h=0, departure_h=12)
    spec.tables["homes/fleets.csv"] = [cars]
    rows = run(spec.write(tmp_path / "a"), "exact", one_by_one=True, launcher=launcher).activations
    rows = rows[rows.fsp == "homes"]
    assert {*zip(rows.asset, rows.bus, strict=True)} == {("cars#1@home", "end")}
    assert {*rows["product"]} == {"", "rebound"}


def test_the_later_rows_of_a_block(launcher, tmp_path):
    block = [bid("long", "dso", "end", "up", 1, 1, period=p, block="b") for p in (1, 2)]
    case = day([1, 1], bids=[*RESERVES, *block]).write(tmp_path / "a")
    rows = run(case, "exact", one_by_one=True, piece=1, launcher=launcher).activations
    assert rows[["product", "asset", "bus"]].values.tolist() == [
        ["", "", "end"],
        ["block", "", "end"],
    ]


def test_with_a_clock_every_table_ends_with_the_time(launcher, tmp_path):
    clock = {"start": "2030-10-27 02:00+02:00", "timezone": "Europe/Berlin"}
    spec = day([1, 1], asset("generator", 1, 3), **clock)
    spec.tables["tso/actual.csv"] = profiles(need=[1, 2])
    spec.tables["homes/fleets.csv"] = [fleet("home_battery", 2)]
    result = run(spec.write(tmp_path / "a"), "exact", real_time=True, launcher=launcher)
    stamps = {"1": "2030-10-27 02:00:00+02:00", "2": "2030-10-27 02:00:00+01:00"}
    files = [result.folder / "activations.csv", *result.folder.glob("*/*.csv")]
    assert {"flows", "planned_flows", "devices", "real_time_awards"} <= {x.stem for x in files}
    for file in files:
        header, *rows = (text.split(",") for text in file.read_text().splitlines())
        assert header[-1] == "time" and [row[-1] for row in rows] == [stamps[x[0]] for x in rows]
    assert result.activations.time.iloc[-1].isoformat(" ") == stamps["2"]
