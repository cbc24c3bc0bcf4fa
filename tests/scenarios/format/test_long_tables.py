"""Long tables stay on disk, and read just as the general reader reads them."""

import csv
import io
import json
import os
import random
import tracemalloc

import pytest
from commands import flexrelay
from systems import bid, feeders, profiles

from flexrelay.agents.scaling import scaled_portfolio
from flexrelay.market.errors import InputError
from flexrelay.market.factors import Factor
from flexrelay.market.grids.grid import Bus, Grid
from flexrelay.scenarios.format.checking import check_scenario
from flexrelay.scenarios.format.grids import GridSeries, read_grid_series
from flexrelay.scenarios.format.long_bids import LongBids
from flexrelay.scenarios.format.long_profiles import LongProfiles
from flexrelay.scenarios.format.portfolio import read_portfolio
from flexrelay.scenarios.format.profiles import factor
from flexrelay.scenarios.format.public import read_system
from flexrelay.scenarios.tables import long_table, row_index, sheets

PERIODS = 12
SCRAPS = [
    *(bytes([byte]) for byte in b"\0\t\n\r \"',;|.-+=0189e_\x01\x1a\x81\xe4"),
    *(b"", b"nan", b"inf", b"1e999", b".0", b".000", b",000", b'""', b"\r\n", b"\n\n", b"\xc2\xa0"),
    *(b"\xef\xbb\xbf", b"\xe2\x88\x92", b"period", b"sun", b"store-up", b"b1", b"\xd9\xa1"),
]
CELLS = [
    *("", " ", "0", "-0", "-1", "13", "1", "2.0", "2,0", "1.5", "1e3", "2e9", "1_0", " 3 ", "nan"),
    *("1.234", "1,234", "1 234", "2,000.5", "2.000,5", "\u22121", "UP", "sideways", "DSO", "mars"),
    *("b1", "b2 ", "always", "store", "store-down", "'=1", "7.0", "a\nb", 'a"b', "a;b", "Süd"),
]


def scenario(folder, count=PERIODS):
    spec = feeders(0, [bid("far", "tso", "t", "up", 9, 99, "pool")])
    spec.periods = {"count": count}
    shared = {"operator": "dso", "bus": "end", "capacity_mw": 1, "price": 30}
    spec.tables = {
        "pool/assets.csv": [{"asset": "store", "kind": "solar", "profile": "sun", **shared}],
        "pool/profiles.csv": profiles(sun=[0.5] * count),
    }
    return spec.write(folder)


def random_bids(rng):
    def row(name, period):
        spelling = rng.choice(["DSO", "dSo"]) + " " * rng.choice([0, 1, 5, 6, 14])
        operator, bus = rng.choice([("dso", "end"), (spelling, "end"), ("tso", "t")])
        bus = bus if rng.random() < 0.998 else "nowhere"
        volume = round(rng.uniform(1, 9), rng.randint(0, 4))
        return {"bid": name, "operator": operator, "bus": bus, "volume_mw": volume} | {
            "direction": rng.choice(["up", "down", "Up"]),
            "price": rng.uniform(-1, 1) * 10 ** rng.randint(-6, 6),
            "min_mw": rng.choice(["", 0, 0.5]),
            "period": period,
        }

    names = ["b1", "b2", "Süd", "a long name", "'=1"]
    rows = [row(n, p) for p in range(1, PERIODS + 1) for n in rng.sample(names, rng.randint(0, 5))]
    return rows + [row("always", "")] * rng.randint(0, 1)


def random_profiles(rng):
    return [
        {"period": p, "sun": round(rng.random(), rng.randint(1, 5)), "Ünd": rng.uniform(-9e3, 9e3)}
        for p in range(1, PERIODS + 1)
    ]


def saved(rows, rng):
    """In some dialect, and half of the time with a slip."""
    separator, mark = rng.choice([*[",."] * 5, ";,", ";,", ";.", "\t.", "\t,", "|.", ",,"])
    header = [name for name in rows[0] if name != "min_mw" or rng.random() < 0.5]
    header += rng.choice([[], [], ["Note"], [""]])
    rng.shuffle(header)
    if rng.random() < 0.5:
        rng.shuffle(rows)
    if rng.random() < 0.2:
        rows = [row | {"period": row["period"] and float(row["period"])} for row in rows]
    body = [[str(row.get(name, "")).replace(".", mark) for name in header] for row in rows]
    if rng.random() < 0.35:
        rng.choice(body)[rng.randrange(len(header))] = rng.choice(CELLS)
    for _ in range(rng.choice([0, 0, 3])):
        body.insert(rng.randint(0, len(body)), [""] * rng.choice([0, 2, len(header)]))
    titles = rng.choice([[], [], [], [], [["A title"], []], [["Two\nlines"]]])
    text = io.StringIO()
    text.write(rng.choice(["", "", f"sep={separator}\n"]))
    ending = rng.choice([*["\n", "\r\n"] * 5, "\r"])
    writer = csv.writer(text, delimiter=separator, lineterminator=ending)
    writer.writerows([*titles, header, *body])
    written = text.getvalue().removesuffix(rng.choice(["", ending]))
    for word in rng.choice([(), ("dso", "b1", "sun")]):
        written = written.replace(word, f'"{word}"')
    data = written.encode(rng.choice([*["utf-8"] * 12, "utf-8-sig", "utf-16", "cp1252"]), "replace")
    if rng.random() < 0.25:
        at = rng.choice([len(data), *[rng.randrange(len(data))] * 9])
        data = data[:at] + rng.choice(SCRAPS) + data[at + rng.choice([0, 0, 1, 3]) :]
    return data


def reading(case, checked=False):
    """All that an agent learns, to the sign of a zero, and whether a table stayed on disk."""
    system = read_system(case)
    try:
        held = read_portfolio(case, system, "pool", checked=checked)
    except InputError as error:
        return str(error), False
    cheap = scaled_portfolio(held, system, [Factor("price", 0.5, "dso")])
    periods = [None, *system.periods.all, PERIODS + 1]
    facts = (
        [(held.bids.get(period, ()), cheap.bids.get(period, ())) for period in periods],
        (len(held.bids), sorted(held.bids, key=str), held.operators, sorted(held.places().items())),
        {name: list(values) for name, values in held.profiles.items()},
    )
    return repr(facts), isinstance(held.bids, LongBids) or isinstance(held.profiles, LongProfiles)


def compare_readers(case, file, seed, monkeypatch):
    """Whether the file stayed on disk."""
    rng = random.Random(f"{file} {seed}")
    rows = random_bids(rng) if file == "bids.csv" else random_profiles(rng)
    (case / "pool" / file).write_bytes(data := saved(rows, rng))
    (expected, _), findings = reading(case), check_scenario(case)
    with monkeypatch.context() as patch:
        patch.setattr(sheets, "LONG_BYTES", 160)
        patch.setattr(long_table, "_TOP_ROWS", rng.choice([6, 100]))
        patch.setattr(long_table, "_WINDOW_PERIODS", rng.choice([1, 5, 96]))
        patch.setattr(row_index, "_BLOCK_BYTES", rng.choice([1, 200, 2**18]))
        patch.setattr(row_index, "_GAP_BYTES", rng.choice([0, 2**14]))
        got, on_disk = reading(case)
        assert got == expected, data
        assert check_scenario(case) == findings, data
        if not findings.faults:
            assert reading(case, checked=True)[0] == expected, data
    return on_disk


@pytest.mark.parametrize("file", ["bids.csv", "profiles.csv"])
def test_random_tables_read_as_by_the_general_reader(tmp_path, file, monkeypatch):
    case = scenario(tmp_path / "case")
    on_disk = [compare_readers(case, file, seed, monkeypatch) for seed in range(120)]
    assert 25 < sum(on_disk) < 100


def long_scenario(folder, days):
    """Bid `n` of period `p` has the price p + n / 100. The rows run backwards, bid by bid."""
    case, periods = scenario(folder, 24 * days), range(24 * days, 0, -1)
    rows = (f"b{n},dso,end,up,1,{p + n / 100},{p}\n" for n in range(20) for p in periods)
    header = "bid,operator,bus,direction,volume_mw,price,period\n"
    (case / "pool/bids.csv").write_text(header + "".join(rows))
    rows = (f"{p},{1 / p},{p / 7},{p / 9},{p / 11},{p / 13}\n" for p in periods)
    (case / "pool/profiles.csv").write_text("period,sun,a,b,c,d\n" + "".join(rows))
    return case


@pytest.mark.parametrize("checked", [False, True])
def test_an_agent_may_start_in_the_middle_and_go_back(tmp_path, checked):
    case = long_scenario(tmp_path / "case", 40)
    held = read_portfolio(case, read_system(case), "pool", checked=checked)
    assert isinstance(held.bids, LongBids) and isinstance(held.profiles, LongProfiles)
    for period in (500, 960, 1, 96, 97):
        assert [b.price for _, b in held.bids[period]] == [period + n / 100 for n in range(20)]
        assert factor(held.profiles, "sun", period) == 1 / period
    assert held.profiles["a"][-2:] == [959 / 7, 960 / 7]
    assert held.places()["b1"] == "pool/bids.csv row 962"


def test_memory_grows_only_by_the_index(tmp_path, monkeypatch):
    monkeypatch.setattr(long_table, "_KEPT_BYTES", 0)
    monkeypatch.setattr(row_index, "_BLOCK_BYTES", 2**14)

    def peak_bytes(days):
        case = long_scenario(tmp_path / str(days), days)
        system = read_system(case)
        tracemalloc.start()
        held = read_portfolio(case, system, "pool")
        assert all(held.bids[p] and factor(held.profiles, "a", p) for p in system.periods.all)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    shorter = peak_bytes(40)
    assert peak_bytes(80) - shorter < 12 * 40 * 24 * 21


@pytest.mark.parametrize("file", ["bids.csv", "profiles.csv"])
@pytest.mark.parametrize("change", ["edited", "replaced", "removed"])
def test_a_file_that_changes_under_an_agent_is_an_error(tmp_path, file, change):
    case = long_scenario(tmp_path / "case", 40)
    path = case / "pool" / file
    os.utime(path, (0, 0))
    held = read_portfolio(case, read_system(case), "pool")
    other = path.read_bytes().replace(b"7", b"8")
    if change != "edited":
        path.rename(tmp_path / "old")
    if change != "removed":
        path.write_bytes(other)
    with pytest.raises(InputError, match=f"pool/{file}: the file changed while it was in use"):
        held.bids.get(700, ()), factor(held.profiles, "sun", 700)


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("b3,dso,end,up,1,5,960", 'bid "b3" is already in pool/bids.csv row 2882'),
        ("b3,dso,end,up,1,5,", 'bid "b3" is already in pool/bids.csv row 2882'),
        ("new,dso,gone,up,1,5,7", 'bus "gone" is not in dso/buses.csv'),
        ("new,dso,end,up,1,5,961", "period 961 is not one of the scenario's, 1 to 960"),
    ],
)
def test_a_fault_in_the_last_row_is_found(tmp_path, row, fault):
    case = long_scenario(tmp_path / "case", 40)
    with (case / "pool/bids.csv").open("a") as file:
        file.write(row)
    assert check_scenario(case).faults == [f"pool/bids.csv row 19202: {fault}"]


def test_long_tables_are_clustered_as_short_ones_are(tmp_path, monkeypatch):
    case = long_scenario(tmp_path / "case", 40)
    first = flexrelay("cluster", case, "--days", 3, "--out", tmp_path / "a/out")
    monkeypatch.setattr(sheets, "LONG_BYTES", 2**30)
    assert flexrelay("cluster", case, "--days", 3, "--out", tmp_path / "b/out").status == 0
    assert first.status == 0
    for file in ("scenario.toml", "pool/bids.csv", "pool/profiles.csv"):
        assert (tmp_path / "a/out" / file).read_text() == (tmp_path / "b/out" / file).read_text()


def test_confined_agents_clear_from_tables_on_disk(tmp_path):
    padding = {"note": "x" * 3000}
    offers = [bid("b", "tso", "t", "up", 9, 10 * p, period=p) | padding for p in range(1, 25)]
    spec = feeders(0, offers)
    spec.periods = {"count": 24}
    spec.grids["tso"]["buses"][0] |= {"imbalance_mw": 1, "imbalance_profile": "need"}
    spec.tables = {"tso/profiles.csv": [row | padding for row in profiles(need=[0.5, 1] * 12)]}
    case = spec.write(tmp_path / "case")
    system = read_system(case)
    assert isinstance(read_grid_series(case, system, "tso").profiles, LongProfiles)
    assert isinstance(read_portfolio(case, system, "fsp").bids, LongBids)
    assert flexrelay("run", case, "--scheme", "common", "--out", tmp_path / "run").status == 0
    cost = json.loads((tmp_path / "run/result.json").read_text())["total_cost"]
    assert cost == pytest.approx(sum(10 * p * (0.5 if p % 2 else 1) for p in range(1, 25)))


def test_a_grid_in_a_period_has_each_profile_on_its_own_part():
    parts = {"z_load_mw": 1.0, "i_load_mvar": 0.5}
    buses = (
        Bus("fixed", 1.0, 2.0, 3.0),
        Bus("own", 4.0, 2.0, 1.0, imbalance_mw=0.5, zone="north"),
        Bus("parts", 4.0, 2.0, 1.0, imbalance_mw=0.25, **parts),
    )
    names = [("", "", "", ""), ("a", "b", "c", "d"), ("a", "", "", "")]
    factors = {"a": [0, 2.0], "b": [0, 3.0], "c": [0, -5.0], "d": [0, 7.0]}
    assert GridSeries(Grid(buses, ()), names, factors, "buses.csv").at(2).buses == (
        buses[0],
        Bus("own", 5.5, 6.0, 7.0, imbalance_mw=-2.5, zone="north"),
        Bus("parts", 8.25, 2.0, 2.0, imbalance_mw=0.25, z_load_mw=2.0, i_load_mvar=1.0),
    )
