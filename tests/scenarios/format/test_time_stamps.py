"""Time stamps in series, judged by pandas' calendar."""

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from flexrelay.market.periods import Periods
from flexrelay.scenarios.format.bids import scan_bids
from flexrelay.scenarios.format.calendar import keys_of, periods_at, scan_periods
from flexrelay.scenarios.format.profiles import scan_profiles
from flexrelay.scenarios.tables.faults import Faults

BERLIN = {"timezone": "Europe/Berlin"}


def periods(**keys):
    faults = Faults()
    found = scan_periods(keys, faults)
    assert faults.lines == []
    return found


def read(folder, text, time):
    """The profile `x`, the faults and the warnings."""
    (folder / "profiles.csv").write_text(text, "utf-8")
    faults = Faults()
    return list(scan_profiles(folder, time, faults).get("x", ())), faults.lines, faults.warnings


def rows(stamps, header="time,x"):
    return header + "".join(f'\n"{stamp}",{i}' for i, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    "zone", ["Europe/Berlin", "America/Santiago", "Australia/Lord_Howe", "UTC"]
)
def test_a_year_has_the_times_and_days_of_pandas(zone):
    times = pd.date_range("2025-01-01", "2026-01-01", freq="30min", tz=zone, inclusive="left")
    year = periods(count=48, minutes=30, days=365, start="2025-01-01", timezone=zone)
    assert [year.stamp(period) for period in year.all] == list(map(str, times))
    assert [year.days[year.block(p)].name for p in year.all] == list(times.strftime("%Y-%m-%d"))
    assert periods_at(list(times.to_pydatetime())) == year == periods(**keys_of(year))
    unsplit = periods(count=len(times), minutes=30, start="2025-01-01", timezone=zone)
    assert [unsplit.calendar_day(p)[1] + 1 for p in year.all] == list(times.dayofyear)


@pytest.mark.parametrize("span", [0, 1, 5, 24, 48, 96])
@pytest.mark.parametrize("start", ["2026-03-27", "2026-10-24"])
def test_pieces_and_batches_hold_each_period_once_and_in_its_days_order(start, span):
    time, first, seen = periods(count=24, days=4, start=start, **BERLIN), 1, []
    while piece := time.piece(first, span):
        assert 0 < span < 24 or not (time.place(piece.start) or time.place(piece.stop))
        for batch in time.stages(piece, one_by_one=True):
            assert len({time.block(period) for period in batch}) == len(batch)
            assert all(not time.place(period) or period - 1 in seen for period in batch)
            seen += batch
        first = piece.stop
    assert sorted(seen) == list(time.all)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M", "%d.%m.%y %H:%M Uhr"),
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%a, %d %b %Y %H:%M %Z", "%d. %B %Y, %H.%M"),
        "%d.%m.%Y %H:%M - 01.01.2030 00:00",
    ],
)
@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2026-10-25", 25)])
def test_stamps_as_people_save_them(spelling, day, hours, tmp_path):
    time = periods(count=24, days=1, start=day, **BERLIN)
    stamps = pd.date_range(day, periods=hours, freq="h", tz="Europe/Berlin").strftime(spelling)
    stamps = [own.replace("March", "März").replace("October", "octobre") for own in stamps]
    assert read(tmp_path, rows(stamps), time) == (list(range(hours)), [], [])
    assert read(tmp_path, rows(stamps[::-1], ",x"), time) == (list(range(hours))[::-1], [], [])


def test_utc_a_date_apart_from_its_time_and_a_workbook(tmp_path):
    time = periods(count=2, start="2026-07-01 02:00", **BERLIN)
    assert read(tmp_path, rows(["2026-07-01T00:00Z", "2026-07-01T01:00Z"]), time)[0] == [0, 1]
    apart = "Datum;Uhrzeit;x\n01.07.2026;02:00;0,5\n01.07.2026;03:00;1,5"
    assert read(tmp_path, apart, time) == ([0.5, 1.5], [], [])
    metered = "Datum;von;bis;x\n25.10.2026;2A:00;2B:00;1\n25.10.2026;2B:00;03:00;2"
    autumn = periods(count=2, start="2026-10-25 02:00+02:00", **BERLIN)
    assert read(tmp_path, metered, autumn) == ([1, 2], [], [])
    (tmp_path / "profiles.csv").unlink()
    sheet = (book := Workbook()).active
    for row in (
        (None, "x"),
        *zip(pd.date_range("2026-07-01 02:00", periods=2, freq="h"), (7, 8), strict=True),
    ):
        sheet.append(row)
    book.save(tmp_path / "profiles.xlsx")
    assert scan_profiles(tmp_path, time, Faults()) == {"x": [7, 8]}


@pytest.mark.parametrize(
    ("step", "minutes", "word"), [(15, 60, "averaged"), (60, 15, "held"), (10, 15, "averaged")]
)
def test_other_steps_are_averaged_or_held_as_in_pandas(step, minutes, word, tmp_path):
    times = pd.date_range("2026-10-24", "2026-10-27", freq=f"{step}min", tz="Europe/Berlin")
    series = pd.Series(np.random.default_rng(1).random(len(times)), times, name="x")
    time = periods(count=1440 // minutes, minutes=minutes, days=1, start="2026-10-25", **BERLIN)
    values, faults, warnings = read(tmp_path, series.tz_localize(None).to_csv(), time)
    right = series.resample("5min").ffill().resample(f"{minutes}min").mean()["2026-10-25"]
    assert values == pytest.approx(right.tolist(), abs=1e-12) and not faults
    assert word in warnings[0] and "outside the scenario's time" in warnings[-1]


def at(*times, day="2026-03-04"):
    return [f"{day} {own}" for own in times]


@pytest.mark.parametrize(
    ("keys", "stamps", "fault"),
    [
        (
            {},
            at("00:00", "01:00", "03:00"),
            "row 3: 2026-03-04 02:00, in period 3, has no value: a gap",
        ),
        ({}, at("01:00", "02:00", "03:00"), "a stamp is the start of its row's time"),
        (
            {},
            at("00:00", "01:00"),
            "row 3: 2026-03-04 02:00, in period 3, has no value: the series ends",
        ),
        ({}, at("00:00", "00:15", "00:45", "01:00"), "00:30, in period 1, has no value"),
        ({}, at("00:00", "01:00", "01:00"), "row 4: an earlier row is of 2026-03-04 01:00 too"),
        (
            {},
            at("00:00", "01:00", "02:00", day="04/03/2026"),
            "may have the day or the month first",
        ),
        ({}, at("00:00Z", "01:00Z", "02:00Z"), "has a zone, and the scenario has none"),
        ({}, ["46085.5"], "is not a date and time"),
        ({"start": ""}, at("00:00", "01:00"), 'a start, such as "2026-03-04 00:00"'),
        (
            BERLIN,
            at("01:00", "02:00", day="2026-03-29"),
            'row 3: "2026-03-29 02:00" does not exist',
        ),
        (BERLIN, at("01:00", "02:00", "03:00", day="2026-10-25"), "the file has it only once"),
        (
            BERLIN,
            at("02:00", "02:00", "02:30", "02:30", day="2026-10-25"),
            "not in the order of time",
        ),
    ],
)
def test_a_fault_of_the_stamps_is_told_once_with_its_cause(keys, stamps, fault, tmp_path):
    (found,) = read(tmp_path, rows(stamps), periods(**{"count": 3, "start": "2026-03-04"} | keys))[
        1
    ]
    assert fault in found and "profiles.csv row" in found


def test_the_advice_on_the_order_of_dates_works(tmp_path):
    for order, day in (("dmy", "04/03/2026"), ("MDY", "03/04/26")):
        time = periods(count=2, start="2026-03-04", date_order=order)
        assert read(tmp_path, rows(at("00:00", "01:00", day=day)), time) == ([0, 1], [], [])


@pytest.mark.parametrize("count", [2, 3000])
def test_a_time_beside_the_period_must_agree_and_a_profile_may_be_called_time(count, tmp_path):
    times = pd.date_range("2026-03-04", periods=count, freq="h")
    frame = pd.DataFrame({"period": range(1, count + 1), "time": times, "x": 0.25})
    time = periods(count=count, start="2026-03-04")
    for own in (time, Periods(count)):
        assert read(tmp_path, frame.to_csv(index=False), own) == ([0.25] * count, [], [])
        assert list(scan_profiles(tmp_path, own, Faults(), checked=True)["x"]) == [0.25] * count
    (fault,) = read(tmp_path, frame.assign(time=times.shift()).to_csv(index=False), time)[1]
    assert "row 2: period 1 starts at 2026-03-04 00:00:00, not at" in fault
    read(tmp_path, frame.assign(time=0.5).to_csv(index=False), time)
    assert scan_profiles(tmp_path, time, Faults())["time"][1] == 0.5


def test_bids_by_time(tmp_path):
    def bids(*named):
        lines = (f"\n{name},tso,1,up,1,5,{time}" for name, time in named)
        (tmp_path / "bids.csv").write_text(
            "bid,operator,bus,direction,volume_mw,price,time" + "".join(lines)
        )
        time, faults = periods(count=24, days=1, start="2026-10-25", **BERLIN), Faults()
        found = scan_bids(tmp_path, ["tso"], time, faults, {})
        return [row.cells.get("period") for row in found], " ".join(faults.lines + faults.warnings)

    twice = "2026-10-25 02:00"
    named = ("a", twice), ("b", twice), ("a", twice), ("b", twice), ("c", ""), ("d", f"{twice} CET")
    assert bids(*named) == ([3, 3, 4, 4, None, 4], "")
    assert "comes twice" in bids(("a", twice), ("b", twice))[1]
    assert "is not the start of a period" in bids(("a", "2026-10-25 05:30"))[1]
    assert "its start alone" in bids(("a", "2026-10-25 05:00 - 09:00"))[1]
    assert "no bid's time is in the scenario" in bids(("a", "2025-10-25 05:00"))[1]
    found, warning = bids(("a", "2026-10-25 23:00"), ("a", "2026-10-26 00:00"))
    assert found == [25] and "1 of its rows lie outside" in warning


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"start": "2026-01-01", "timezone": "Europe/Berln"}, 'did you mean "Europe/Berlin"'),
        ({"start": "2026-01-01", "timezone": "../etc"}, "unknown timezone"),
        (BERLIN, "the clock needs a start"),
        ({"start": "2026-10-25 02:30"} | BERLIN, "comes twice"),
        ({"start": "2026-03-29", "days": 1, "count": 12, "minutes": 120} | BERLIN, "do not fill"),
        ({"start": "2026-01-02", "days": [{"name": "2026-01-01", "weight": 1}]}, "but the day"),
        ({"days": 7}, "needs a start"),
        ({"start": "2026-01-01", "days": 0}, "count must be"),
        ({"start": "soon"}, "is not a date"),
    ],
)
def test_a_faulty_clock_is_named(keys, fault):
    scan_periods(keys, faults := Faults())
    assert len(faults.lines) == 1 and fault in faults.lines[0]


def test_the_columns_of_buses_that_differ_in_a_point_stay_apart(tmp_path):
    (tmp_path / "profiles.csv").write_text("period,1.1.load_mw,11.load_mw\n1,2,3")
    assert scan_profiles(tmp_path, Periods(), Faults()) == {"1.1.load_mw": [2], "11.load_mw": [3]}
