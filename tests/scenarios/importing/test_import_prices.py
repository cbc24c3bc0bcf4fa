"""Day-ahead price files in the layouts of ENTSO-E's Transparency Platform and of SMARD."""

from datetime import datetime

import pandas as pd
import pytest
from commands import flexrelay
from harness import play
from systems import RESERVES, bid, day, workbook

from flexrelay.scenarios.format.portfolio import read_portfolio
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import InputError, Scenario, read_prices

SPRING, AUTUMN, BERLIN = "2030-03-31", "2030-10-27", "Europe/Berlin"
OLD = '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"\n'
NEW = '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)",'
NEW += '"Intraday Period (CET/CEST)","Intraday Price (EUR/MWh)"\n'


def made_up(date, minutes=60, zone=BERLIN):
    first = pd.Timestamp(date, tz=zone)
    times = pd.date_range(first, first + pd.DateOffset(days=1), freq=f"{minutes}min")[:-1]
    return pd.Series([-20.5 + 61.25 * i for i in range(len(times))], times)


def spans(series):
    step = series.index[1] - series.index[0]
    return [(start, start + step, price) for start, price in series.items()]


def german(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


def english(time):
    return f"{time:%b} {time.day}, {time.year} {time.hour % 12 or 12}:{time:%M %p}"


def old_entsoe(series):
    rows = []
    for start, end, price in spans(series):
        if f"{start:%F %H:%M %Z}" == f"{SPRING} 03:00 CEST":
            rows.append('"31.03.2030 02:00 - 31.03.2030 03:00","",""\n')
        wall = start.tz_localize(None) + (end - start)
        rows.append(f'"{start:%d.%m.%Y %H:%M} - {wall:%d.%m.%Y %H:%M}","{price:.2f}","EUR"\n')
    return OLD + "".join(rows)


def new_entsoe(series):
    def stamp(time):
        return f"{time:%d/%m/%Y %H:%M:%S}" + f" ({time:%Z})" * (time.hour == 2)

    return NEW + "".join(
        f'"{stamp(start)} - {stamp(end)}","BZN|DE-LU","Sequence Sequence {n}","{price * n}","",""\n'
        for start, end, price in spans(series)
        for n in (2, 1)
    )


def saved_in_one_column(series):
    return "".join('"' + x.replace('"', '""') + '"\n' for x in old_entsoe(series).splitlines())


def smard(header, times, number):
    def text(series):
        rows = (f"{times(a, b)};-;{number(price)};7" for a, b, price in spans(series))
        return "\n".join(["\ufeff" + header, *rows])

    return text


GERMAN = "DE/AT/LU [€/MWh] {0};Deutschland/Luxemburg [€/MWh] {0};Belgien [€/MWh] {0}"
ENGLISH = "Germany/Austria/Luxembourg[€/MWh];Germany/Luxembourg[€/MWh];Belgium[€/MWh]"
LAYOUTS = {
    "old entsoe": old_entsoe,
    "new entsoe": new_entsoe,
    "one column": saved_in_one_column,
    "smard": smard(
        "Datum von;Datum bis;" + GERMAN.format("Originalauflösungen"),
        lambda a, b: f"{a:%d.%m.%Y %H:%M};{b:%d.%m.%Y %H:%M}",
        german,
    ),
    "older smard": smard(
        "Datum;Anfang;Ende;" + GERMAN.format("Berechnete Auflösungen"),
        lambda a, b: f"{a:%d.%m.%Y;%H:%M};{b:%H:%M}",
        german,
    ),
    "oldest smard": smard(
        "Datum;Uhrzeit;Polen[Euro/MWh];Deutschland/Luxemburg[Euro/MWh];Belgien[Euro/MWh]",
        lambda a, _: f"{a:%d.%m.%Y;%H:%M}",
        german,
    ),
    "english smard": smard(
        "Start date;End date;" + ENGLISH.replace("[€/MWh]", " [€/MWh] Original resolutions"),
        lambda a, b: f"{english(a)};{english(b)}",
        "{:,.2f}".format,
    ),
    "old english smard": smard(
        f"Date;Time of day;{ENGLISH}",
        lambda a, _: english(a).replace("2030 ", "2030;"),
        "{:,}".format,
    ),
}


def saved(text, folder):
    (path := folder / "prices.csv").write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("date", "hours"), [(SPRING, 23), (AUTUMN, 25), ("2030-02-01", 24)])
@pytest.mark.parametrize("minutes", [15, 60])
def test_each_layout(layout, date, hours, minutes, tmp_path):
    series = made_up(date, minutes)
    found = read_prices(saved(LAYOUTS[layout](series), tmp_path), "DE-LU")
    assert [x.timestamp() for x in found.index] == [x.timestamp() for x in series.index]
    assert [*found] == [*series]
    assert len(found) * minutes == hours * 60 and found.index[0].hour == 0


def test_a_zone_with_one_auction(tmp_path):
    row = '"01/02/2030 00:00:00 - 01/02/2030 00:15:00","BZN|NO1","Without sequence","9.5","",""'
    assert [*read_prices(saved(NEW + row, tmp_path), "no1")] == [9.5]


def test_utc(tmp_path):
    series = made_up(AUTUMN, zone="UTC")
    found = read_prices(saved(old_entsoe(series).replace("CET/CEST", "UTC"), tmp_path))
    assert found.to_dict() == series.to_dict() and str(found.index.tz) == "UTC"


def test_smards_workbook(tmp_path):
    rows = [["Großhandelspreise"], [], ["Auflösung: Stunde"], []]
    rows += [["Datum von", "Datum bis", "Österreich [€/MWh]", "DE/AT/LU [€/MWh]"]]
    rows += [["01.02.2030 00:00", "01.02.2030 01:00", 12.5, "-"]]
    rows += [[datetime(2030, 2, 1, 1), datetime(2030, 2, 1, 2), "-1.234,50"]]
    workbook(tmp_path / "smard.xlsx", Preise=rows)
    found = read_prices(tmp_path / "smard.xlsx")
    assert found.to_dict() == dict(zip(made_up("2030-02-01").index, [12.5, -1234.5], strict=False))


def listed(*rows):
    return OLD + "".join(f'"01.10.2030 {a} - 01.10.2030 {b}","{x}","EUR"\n' for a, b, x in rows)


def test_hours_that_give_way_to_quarters(tmp_path):
    text = listed(("00:00", "01:00", 5), ("01:00", "01:15", 6), ("01:15", "01:30", 7))
    assert [*read_prices(saved(text, tmp_path))] == [5, 5, 5, 5, 6, 7]


def test_a_missing_price_is_no_zero(tmp_path):
    prices = ("-", 5, "n/e", 0, "N/A")
    text = listed(*((f"0{hour}:00", f"0{hour + 1}:00", x) for hour, x in enumerate(prices)))
    with pytest.warns(UserWarning, match="no price from 2030-10-01 02:00.02:00 until .* 03:00"):
        found = read_prices(saved(text, tmp_path))
    assert {time.hour: price for time, price in found.items()} == {1: 5, 3: 0}


def test_another_sequence_or_zone(tmp_path):
    series = made_up(SPRING)
    assert [*read_prices(saved(new_entsoe(series), tmp_path), sequence=2)] == [*series * 2]
    assert {*read_prices(saved(LAYOUTS["smard"](series), tmp_path), "belgium")} == {7}


@pytest.mark.parametrize(
    ("text", "zone", "message"),
    [
        ("", None, "this is no export of day-ahead prices"),
        ("Datum von;Datum bis;Biomasse [MWh]\n", None, "this is no export of day-ahead prices"),
        (listed(("00:00", "01:00", "-")), None, "it holds no price"),
        (listed(("00:00", "01:00", 1)), "FR", 'unknown zone "FR"'),
        (listed(("00:00", "01:00", "x")), None, 'row 2: the price "x" is not a number'),
        (
            listed(("00:00", "01:00", 1)).replace('"EUR"', '"PLN"'),
            None,
            "row 2: the price is in PLN",
        ),
        (listed(("00:00", "01:00", 1), ("00:00", "01:00", 2)), None, "row 3: row 2 has another"),
        (listed(("25:00", "26:00", 1)), None, "row 2: .* is not a valid date"),
        (LAYOUTS["smard"](made_up(SPRING)), None, "name one of Deutschland/Luxemburg, Belgien$"),
        (LAYOUTS["smard"](made_up(SPRING))[:-9], "BE", "row 24: the header has 5 cells"),
        ("Datum;Polen [€/MWh]\n01.01.2030;1\n02.01.2030;2", None, "over an hour apart"),
        (new_entsoe(made_up(SPRING)).replace("ence 1", "ence 3"), None, "1, only of 2 and 3"),
        (new_entsoe(made_up(SPRING)).replace("ence 2", "ence B"), None, 'row 2: "Sequence Seq'),
    ],
    ids=range(13),
)
def test_a_fault_is_named(text, zone, message, tmp_path):
    with pytest.raises(InputError, match=f"^prices.csv.*{message}"):
        read_prices(saved(text, tmp_path), zone)


def test_a_bid_follows_the_prices_through_a_day_of_25_hours(tmp_path):
    prices = read_prices(saved(new_entsoe(made_up(AUTUMN)), tmp_path))
    own = Scenario("spot")
    own.add_tso(buses=[{"bus": "t", "load_mw": 1}])
    row = {"bid": "b", "operator": "tso", "bus": "t", "direction": "up", "volume_mw": 1, "price": 1}
    own.add_fsp("fsp", bids=[row | {"price_profile": "price"}], profiles=prices)
    assert play(own.save(tmp_path / "case"), "common").cost == pytest.approx(made_up(AUTUMN).sum())


def case_with(folder, table=None, minutes=60, **clock):
    """Two hours, from 00:00 on the 1st of February."""
    clock = {"start": "2030-02-01 00:00", "timezone": BERLIN, "minutes": minutes} | clock
    bids = [*RESERVES, bid("b", "dso", "end", "up", 1, 1, "pool")]
    case = day([0] * (120 // minutes), bids=bids, **clock).write(folder / "case")
    if table:
        (case / "pool" / "profiles.csv").write_text(table, encoding="utf-8")
    return case


def add(case, *more, date="2030-02-01"):
    file = saved(new_entsoe(made_up(date, 15)), case.parent)
    return flexrelay("prices", file, "--into", case / "pool", *more)


HOURLY = [71.375, 316.375]
"""The means of the first two hours' quarters."""


@pytest.mark.parametrize(
    ("table", "minutes", "sun", "prices"),
    [
        (None, 60, None, HOURLY),
        ("period,sun\n2,0.5\n1,0.25\n", 60, [0.25, 0.5], HOURLY),
        ("time,sun\n2030-01-31T23:00Z,0.25\n2030-02-01T00:00Z,0.5\n", 60, [0.25, 0.5], HOURLY),
        (
            "Datum;Uhrzeit;sun\n01.02.2030;00:00;0,25\n01.02.2030;01:00;0,5\n",
            15,
            [0.25] * 4 + [0.5] * 4,
            [*made_up("2030-02-01", 15)[:8]],
        ),
        (",sun\n2030-02-01 00:00,0\n2030-02-01 01:00,1\n", 30, [0, 0, 1, 1], [10.125, 132.625]),
    ],
)
def test_the_command_adds_a_column(table, minutes, sun, prices, tmp_path):
    case = case_with(tmp_path, table, minutes)
    done = add(case)
    assert (done.status, done.err) == (0, "") and "96 prices of DE-LU" in done.out
    found = read_portfolio(case, read_system(case), "pool").profiles
    assert found["price"][: len(prices)] == pytest.approx(prices) and found.get("sun") == sun


def test_the_other_cells_stay_as_they_were_typed(tmp_path):
    case = case_with(tmp_path, "Süd\nperiod;sun;note\n1;0,250;1.5\n2;5e-1;\n")
    assert add(case, "--column", "spot").status == 0
    assert (case / "pool" / "profiles.csv").read_text("utf-8-sig").splitlines() == [
        "Süd",
        "period;sun;note;time;spot",
        "1;0,250;1.5;2030-02-01 00:00:00+01:00;71,375",
        "2;5e-1;;2030-02-01 01:00:00+01:00;316,375",
    ]


@pytest.mark.parametrize(
    ("more", "date", "clock", "message"),
    [
        (["--column", "SUN"], "2030-02-01", {}, 'it has a column "SUN"'),
        (["--column", "note"], "2030-02-01", {}, "cannot be a profile's name"),
        ([], "2030-02-02", {}, "no price for 2030-02-01 00:00+01:00"),
        ([], "2030-02-01", {"timezone": ""}, 'timezone = "Europe/Brussels"'),
    ],
)
def test_a_refusal_leaves_the_file_alone(more, date, clock, message, tmp_path):
    case = case_with(tmp_path, table := "period,sun\n1,0\n2,1\n", **clock)
    done = add(case, *more, date=date)
    assert done.status == 2 and message in done.err
    assert (case / "pool" / "profiles.csv").read_text() == table
