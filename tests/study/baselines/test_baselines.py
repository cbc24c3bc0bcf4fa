"""Baselines worked out on paper, and the readings that they come from."""

import json
from datetime import date, datetime, timedelta

import openpyxl
import pytest
from commands import edit, flexrelay

from flexrelay.study import InputError, baseline

# MW from 16:00, 17:00, 18:00 and 19:00 in March 2030. The 16th and 17th are a weekend.
LOAD = {
    11: (2, 4, 6, 50),
    12: (4, 10, 12, 1),
    13: (3, 6, 8, 1),
    14: (6, 14, 16, 1),
    15: (1, 2, 1, 1),
    16: (9, 30, 30, 1),
    17: (9, 40, 40, 1),
    18: (7, 5, 6, 9),
}
ROWS = [(datetime(2030, 3, d, 16 + h), mw) for d, day in LOAD.items() for h, mw in enumerate(day)]
START, END = "2030-03-18 17:00", "2030-03-18 19:00"
HIGH = {"x": 2, "y": 5}
ADDED, SCALED = ({**HIGH, "adjust": kind, "window": 60} for kind in ("additive", "multiplicative"))


@pytest.fixture
def write(tmp_path):
    def table(rows=ROWS, header="time,load_mw"):
        path = tmp_path / "readings.csv"
        path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
        return path

    return table


def high(path, **options):
    return list(baseline(path, "high", START, END, **HIGH, **options).baseline_mw)


@pytest.mark.parametrize(
    ("method", "options", "expected"),
    [
        ("high", HIGH, [12, 14]),  # the 12th and 14th
        ("low", HIGH, [3, 3.5]),  # the 11th and 15th
        ("mid", {"x": 3, "y": 5}, [20 / 3, 26 / 3]),  # the 11th to 13th
        ("high", {**HIGH, "days": "all"}, [35, 35]),
        ("high", {"x": 2, "y": 4, "exclude": "2030-03-14"}, [8, 10]),
        ("rolling", {"x": 2}, [8, 8.5]),
        ("rolling", {"x": 2, "decay": 0.5}, [(2 + 7) / 1.5, (1 + 8) / 1.5]),
        ("rolling", {"x": 1, "days": "same-weekday"}, [4, 6]),
        ("mbma", {}, [7, 7]),
        ("mbma", {"after": True}, [8, 8]),
        # From 16:00 the two high days average 5 MW, and the event's day has 7.
        ("high", ADDED, [14, 16]),
        ("high", {**ADDED, "cap": 0.2}, [13, 15]),
        ("high", SCALED, [16.8, 19.6]),
        ("high", {**SCALED, "cap": 0.25}, [15, 17.5]),
    ],
)
def test_on_paper(write, method, options, expected):
    table = baseline(write(), method, START, END, **options)
    assert list(table.baseline_mw) == pytest.approx(expected)
    assert list(table.delivered_mwh) == pytest.approx([expected[0] - 5, expected[1] - 6])


def test_ranking_by_the_whole_day(write):
    known = dict(ROWS)
    hours = [datetime(2030, 3, 11) + timedelta(hours=h) for h in range(8 * 24)]
    assert high(write([(t, known.get(t, 0)) for t in hours]), rank="day") == [9, 11]


def test_energy_of_quarter_hours_stamped_at_their_end(write):
    rows = [("2030-03-18", "23:30", 500), ("2030-03-18", "23:45", 9), ("2030-03-18", "24:00", 125)]
    path = write(rows, "date,time,load_kwh")
    table = baseline(path, "mbma", "2030-03-18 23:45", "2030-03-19", gap=15, stamped_at_end=True)
    assert list(table.iloc[0])[1:] == [2, 0.5, 1.5, 0.375]


@pytest.mark.parametrize("form", ["%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M:%S"])
def test_spellings(write, form):
    assert high(write([(t.strftime(form), mw) for t, mw in reversed(ROWS)])) == [12, 14]


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [("date", "time", "load_mw"), *((t.date(), t.time(), mw) for t, mw in ROWS)]:
        book.active.append(row)
    book.save(tmp_path / "readings.xlsx")
    assert high(tmp_path / "readings.xlsx") == [12, 14]


def test_ambiguous_dates(write):
    path = write([("03/04/2030 16:00", 3), ("03/04/2030 17:00", 1)])
    event = path, "mbma", "2030-04-03 17:00", "2030-04-03 18:00"
    with pytest.raises(InputError, match=r"row 2: .*--date-order"):
        baseline(*event)
    assert list(baseline(*event, date_order="dmy").delivered_mw) == [2]


def test_incomplete_day(write):
    edit(path := write(), "03-15 17:00:00,2", "03-15 17:00:00,")
    with pytest.warns(UserWarning, match="passed over.*2030-03-15"):
        table = baseline(path, "rolling", START, END, x=1)
    assert table.attrs["used_days"] == [date(2030, 3, 14)]


def test_meters(write):
    path = write([(*row, meter) for row in ROWS for meter in "ab"], "time,load_mw,meter")
    with pytest.raises(InputError, match="2 meters"):
        high(path)
    assert high(path, meter="a") == [12, 14]
    assert high(path, meter=["a", "b"]) == [24, 28]


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M%z"])
def test_clocks_going_back(write, form):
    summer = [datetime.fromisoformat("2030-10-26T00:00+02") + timedelta(hours=h) for h in range(27)]
    winter = [datetime.fromisoformat("2030-10-27T02:00+01") + timedelta(hours=h) for h in range(9)]
    path = write([(t.strftime(form), t.hour) for t in summer + winter])
    morning, zone = ("2030-10-27 08:00", "2030-10-27 09:00"), "Europe/Madrid"
    with pytest.raises(InputError, match=r"row 29: .*--timezone"):
        baseline(path, "rolling", *morning, x=1)
    assert list(baseline(path, "rolling", *morning, x=1, timezone=zone).baseline_mw) == [8]
    with pytest.raises(InputError, match="clock change"):
        baseline(path, "mbma", "2030-10-27 01:00", "2030-10-27 04:00", timezone=zone)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("mbma", {"x": 2}, "--x does not apply"),
        ("rolling", HIGH, "--y does not apply"),
        ("high", {**HIGH, "cap": 0.0}, "only with --adjust"),
        ("high", {"x": 2, "y": 6}, "needs 6 eligible days"),
        ("mid", HIGH, "must be even"),
        ("mbma", {"window": 90}, "cuts through"),
        ("mbma", {"window": 120}, "needs a reading from 2030-03-18 15:00"),
    ],
)
def test_refusals(write, method, options, message):
    with pytest.raises(InputError, match=message):
        baseline(write(), method, START, END, **options)


def test_command(write, tmp_path):
    words = "baseline", write(), "--method", "high", "--start", START, "--end", END, "--x", 2
    assert "Delivered: 15.000 MWh" in flexrelay(*words, "--y", 5).out
    done = flexrelay(*words, "--y", 5, "--json", "--out", tmp_path / "out")
    assert json.loads(done.out)["used_days"] == ["2030-03-12", "2030-03-14"]
    assert "17:00:00,12.0,5.0,7.0,7.0" in (tmp_path / "out/baseline.csv").read_text()
    assert flexrelay(*words).status == 2
