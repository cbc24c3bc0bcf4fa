"""Seeded properties of the readers: saving changes no value, and damage gives no traceback."""

import contextlib
import csv
import io
import random

import pytest
from systems import random_system
from test_tables import CELLS, read, repack, workbook

from flexrelay.market.errors import InputError
from flexrelay.scenarios.checking import check_scenario
from flexrelay.scenarios.grids import read_grid
from flexrelay.scenarios.portfolio import read_portfolio
from flexrelay.scenarios.public import read_system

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
        buses = {
            o: {bus.name for bus in read_grid(case, system, o).buses} for o in system.operators
        }
        files = [read_portfolio(case, system, fsp) for fsp in system.named("fsp")]
    except InputError:
        return False
    return all(b.bus in buses[o] for f in files for bids in f.bids.values() for o, b in bids)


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
