"""Seeded properties of the readers: saving changes no value, and damage gives no traceback."""

import contextlib
import csv
import io
import random

import pytest
from systems import bid, feeders, interface, profiles, random_system, workbook
from test_tables import CELLS, read, repack

from flexrelay.market.errors import InputError
from flexrelay.scenarios.format.checking import check_scenario
from flexrelay.scenarios.format.grids import read_grid
from flexrelay.scenarios.format.portfolio import read_portfolio
from flexrelay.scenarios.format.public import read_system
from flexrelay.scenarios.format.transfers import read_transfers

SCRAPS = [
    *(bytes([byte]) for byte in b"\0\t\n\r \"',;|.-=[]{}\\0e\x81\xff"),
    *(b"", b"nan", b"inf", b"1e999", b"9" * 5000, b"1.000", b"sep=;\n", b"\xff\xfe", b"true"),
    *(b"[[agents]]\n", b"[interfaces]\n", b"[" * 2000, b"bus", b"tso", b"\xe2\x80\x9c"),
]


def damaged(data, rng):
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        scrap = rng.choice([*SCRAPS, data[other : other + 40]])
        data = data[:at] + scrap + data[at + rng.choice([0, 0, 1, 3, 30, len(data)]) :]
    return data


def runs_read(case):
    try:
        system = read_system(case)
        zones = {
            (o, bus.name): bus.zone
            for o in system.operators
            for bus in read_grid(case, system, o).buses
        }
        files = [read_portfolio(case, system, fsp) for fsp in system.named("fsp")]
        transfers = [t for mo in system.named("mo") for t in read_transfers(case, mo)]
    except InputError:
        return False
    places = [(o, b.bus) for f in files for bids in f.bids.values() for o, b in bids]
    places += [(asset.operator, asset.bus) for f in files for asset in f.assets]
    plants = [a for f in files for a in f.assets if a.zone and system.market_operator]
    return (
        all(place in zones for place in places)
        and all(zones[plant.operator, plant.bus] == plant.zone for plant in plants)
        and all({t.from_zone, t.to_zone} <= set(zones.values()) for t in transfers)
    )


def days_and_assets():
    spec = feeders(0, [bid("late", "dso", "end", "up", 1, 9, "pool", period=p) for p in (2, 4)])
    for grid in spec.grids.values():
        for bus in grid["buses"]:
            bus |= {"zone": "north", "imbalance_mw": 0.5}
    spec.grids["tso"]["buses"][0]["zone"] = "south"
    spec.grids["dso"]["buses"][1] |= {"load_profile": "homes", "imbalance_profile": "error"}
    steps = [{"above_mw": 1, "penalty": 50}, {"above_mw": 2.5, "penalty": 250}]
    spec.interfaces = [
        interface("dso") | {"impact": 0.25, "subscription": steps},
        interface("dso", dso_bus="end") | {"impact": 0.75},
    ]
    days = [{"name": "calm", "weight": 300}, {"name": "cold", "weight": 65}]
    spec.periods = {"count": 2, "minutes": 720, "days": days}
    own = {
        "battery": {"energy_mwh": 4, "efficiency": 0.9},
        "demand": {"energy_mwh": 1.5},
        "wind": {"profile": "wind", "zone": "north", "up_share": 0.1},
        "generator": {"zone": "north", "min_output_mw": 1, "startup_cost": 20},
    }
    shared = {"operator": "dso", "bus": "end", "capacity_mw": 2.5, "price": 30}
    spec.tables = {
        "dso/profiles.csv": profiles(homes=[1, 0.5, 2, 1.5], error=[0, -1, 0.25, 0]),
        "pool/profiles.csv": profiles(wind=[0, 0.5, 1, 0.25]),
        "pool/assets.csv": [{"asset": k, "kind": k, **shared, **own[k]} for k in own],
        "mo/transfers.csv": [{"from_zone": "north", "to_zone": "south", "limit_mw": 5.5}],
    }
    return spec


@pytest.mark.parametrize(
    "file",
    ["scenario.toml", "dso/buses.csv", "pool/bids.csv", *days_and_assets().tables],
)
def test_check_and_a_run_agree_on_damaged_days_and_assets(tmp_path, file):
    rng, case = random.Random(file), days_and_assets().write(tmp_path / "case")
    assert runs_read(case)
    data = (case / file).read_bytes()
    for _ in range(40):
        (case / file).write_bytes(damaged(data, rng))
        assert runs_read(case) == (not check_scenario(case).faults)


@pytest.mark.parametrize("name", ["assets.CSV", "Bids.csv", "profiles.csv.txt", "assets.xls"])
def test_a_misnamed_optional_table_is_not_passed_over(tmp_path, name):
    case = days_and_assets().write(tmp_path / "case")
    (case / "pool" / f"{name.split('.')[0].lower()}.csv").rename(case / "pool" / name)
    if (case / "pool" / name.lower()).exists() and name != name.lower():
        pytest.skip("this file system ignores case")
    assert not runs_read(case)
    assert f"{name} is there" in check_scenario(case).faults[0]


@pytest.mark.parametrize("seed", range(4))
def test_check_and_a_run_agree_on_damaged_files(tmp_path, seed):
    rng = random.Random(seed)
    case = random_system(seed, ("meshed", "voltage")[seed % 2]).write(tmp_path / "case")
    files = [*sorted(case.glob("*/*.csv")), *[case / "scenario.toml"] * 3]
    for _ in range(40):
        data = (path := rng.choice(files)).read_bytes()
        path.write_bytes(damaged(data, rng))
        assert runs_read(case) == (not check_scenario(case).faults)
        path.write_bytes(data)


def test_a_damaged_workbook_gives_no_traceback(tmp_path):
    rng = random.Random(0)
    data = (path := workbook(tmp_path / "buses.xlsx", Loads=CELLS)).read_bytes()
    for _ in range(40):
        path.write_bytes(data)
        if rng.random() < 0.3:
            path.write_bytes(damaged(data, rng))
        else:
            part = rng.choice([b'<row r="2"', b'r="B2"', b"<v>7</v>", b't="n"', b"1234.5"])
            repack(path, part, damaged(part, rng))
        with contextlib.suppress(InputError):
            read(tmp_path)


def test_no_way_of_saving_changes_a_value(tmp_path):
    rng, accepted = random.Random(0), 0
    for _ in range(300):
        separator, mark, decimals = rng.choice(",;\t"), rng.choice(".,"), rng.randint(1, 4)
        marks = str.maketrans({".": mark, ",": rng.choice(["", "\xa0", ".,".replace(mark, "")])})
        loads = [round(rng.uniform(-9, 9) * 10 ** rng.randint(0, 6), decimals) for _ in range(3)]
        rows = [(f"Süd{i}", f"{mw:,.{decimals}f}".translate(marks)) for i, mw in enumerate(loads)]
        text = io.StringIO()
        csv.writer(text, delimiter=separator).writerows([("Bus", "Load MW"), *rows])
        try:
            got = read(tmp_path, text.getvalue().encode(rng.choice(["utf-8", "utf-16", "cp1252"])))
        except InputError as error:
            assert "is ambiguous" in str(error)
            continue
        assert got == [{"bus": f"Süd{i}", "load_mw": mw} for i, mw in enumerate(loads)]
        accepted += 1
    assert accepted > 280
