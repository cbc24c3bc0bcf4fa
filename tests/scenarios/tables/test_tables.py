"""A table gives the clean file's rows however it was saved, or a message naming the cause."""

import datetime
import os
import random
import zipfile

import pandas as pd
import pytest
from systems import workbook

from flexrelay.market.errors import InputError, did_you_mean
from flexrelay.scenarios.format.grids import BUS_COLUMNS
from flexrelay.scenarios.tables import sheets, size_caps, workbooks
from flexrelay.scenarios.tables.faults import Faults
from flexrelay.scenarios.tables.table import scan_table
from flexrelay.scenarios.tables.writing import append_columns, write_table

CLEAN = "bus,load_mw,load_mvar\n7,1234.5,-0.25\nSüd 2,2,\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
CELLS = [["Bus", "Load (MW)", "load_mvar"], [7, 1234.5, -0.25], ["Süd 2", "2", None]]
ROWS = [{"bus": "7", "load_mw": 1234.5, "load_mvar": -0.25}, {"bus": "Süd 2", "load_mw": 2}]


def read(folder, content=None):
    if content is not None:
        data = content.encode() if isinstance(content, str) else content
        (folder / "buses.csv").write_bytes(data)
    faults = Faults()
    rows = scan_table(folder, "buses.csv", BUS_COLUMNS, faults).rows
    faults.raise_any()
    return [row.cells for row in rows]


def refusal(folder, content=None):
    with pytest.raises(InputError) as caught:
        read(folder, content)
    return str(caught.value)


def repack(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    changed = {name: data.replace(old, new) for name, data in members.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in changed.items():
            archive.writestr(name, data)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", "),
        CLEAN.replace("\n", ",,\r\n,,,,\r\n"),
        CLEAN.replace("bus,load_mw", " BUS ,load (MW)"),
        CLEAN.replace("7,", "7.0,"),
        CLEAN.replace("-", "\N{MINUS SIGN}").replace("d 2", "d\xa02"),
        CLEAN.replace("ü", "u\u0308"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        "".join(f",{row}\n" for row in CLEAN.splitlines()),
        '"North" feeder; loads, winter 2030\n\n' + CLEAN,
        CLEAN.replace("\n", ",Remarks\n"),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        SEMICOLONS.replace("7;1234", "7,0;1.234"),
        SEMICOLONS.replace("1234", "1\u202f234"),
    ],
)
def test_saved_another_way(tmp_path, content):
    assert read(tmp_path, content) == ROWS


@pytest.mark.parametrize(
    ("separator", "first", "second", "value"),
    [
        (",", "1.234", "2", 1.234),
        (";", "1,234", "2", 1.234),
        (";", "1.234", "0.5", 1.234),
        (";", "1.234", "2.000,5", 1234),
        ("\t", "1,234", "0,5", 1.234),
        (";", "1.234", "2", None),
        (";", "1.234", "0,5", None),
        (",", '"1,234"', "0.5", None),
        ("\t", "1,234", "2", None),
        ("\t", "1.234", "2", None),
    ],
)
def test_decimals_or_thousands(tmp_path, separator, first, second, value):
    content = f"bus|load_mw\na|{first}\nb|{second}\n".replace("|", separator)
    if value is None:
        assert "is ambiguous" in refusal(tmp_path, content)
    else:
        assert read(tmp_path, content)[0]["load_mw"] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('Title\n\nbus,load_mw\n"a\nb",1\n\nc,x\n', 'row 6: load_mw "x" is not a number'),
        ("sep=;\nbus;load_mw\na;x\n", "row 2: load_mw"),
        ("bus;load_mw\na;0,5\nb;0.5\n", "different decimal marks"),
        ("bus,load_mw,load_mvar\na,1,5,\n", "decimal comma needs quotes"),
        ("bus,load_mw,load_mvar\na,1\n", "2 cells, but the header has 3"),
        ("a,1\nbus,load_mw\nb,2\n", "row 1: this looks like data"),
        ("bus,,load_mw\na,5,1\n", "column B has a value, but no name"),
        ("bus,load (kW)\na,1\n", 'unknown column "load (kW)"'),
        ("bus,load_mw,Load MW\na,1,2\n", "appears twice"),
        ('bus,load_mw\na,1\n"b,2\n', "row 3: not valid CSV"),
        ("bus\n\u041f\u0435\u0440\u043c\u044c\n".encode("cp1251"), "code page"),
        ("bus\nBiałystok\n".encode("cp1250"), "code page"),
        ("bus\nSüd\n".encode() + "Süd 2\n".encode("cp1252"), "row 3: the encoding is mixed"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", ".xls workbook"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        ("\n,,\n", "the file is empty"),
    ],
)
def test_refused(tmp_path, content, message):
    assert message in refusal(tmp_path, content)


def test_names_read_back_as_written(tmp_path):
    names = ["=1+1", "-x", "@a", "'=b", "'c", "1.10", "1.1", "007", "7", "1.000", "-3"]
    write_table(tmp_path / "buses.csv", ["bus"], [[name] for name in names])
    assert [row["bus"] for row in read(tmp_path)] == names


@pytest.mark.parametrize("file", ["buses.xlsx", "buses.csv"])
def test_a_workbook_under_either_name(tmp_path, file):
    workbook(tmp_path / file, "A1:C1", Loads=[["Title"], [], *CELLS])
    assert read(tmp_path) == ROWS


def test_a_workbook_beside_its_csv_is_ambiguous(tmp_path):
    workbook(tmp_path / "buses.xlsx", Loads=CELLS)
    assert "keep one" in refusal(tmp_path, CLEAN)


def test_of_several_sheets_only_the_named_one_is_read(tmp_path):
    workbook(tmp_path / "buses.xlsx", Winter=CELLS[:2], Summer=CELLS)
    assert "several sheets (Winter, Summer)" in refusal(tmp_path)
    workbook(tmp_path / "buses.xlsx", Winter=CELLS[:2], Buses=CELLS)
    assert read(tmp_path) == ROWS


@pytest.mark.parametrize(
    ("row", "merge", "message"),
    [
        (["a", "=1+1"], None, "load_mw is a formula with no saved result"),
        (["a", datetime.date(2030, 5, 1)], None, "load_mw is a date"),
        ([datetime.date(2030, 1, 2), 1], None, "bus is a date"),
        (["a", "#DIV/0!"], None, "load_mw holds the spreadsheet error"),
        (["a", True], None, 'load_mw "TRUE" is not a number'),
        ([1.1, 1], None, "bus 1.1 is stored as a number"),
        (["a", 1], "B3:B4", "load_mw is a merged cell"),
    ],
)
def test_unusable_cell(tmp_path, row, merge, message):
    workbook(tmp_path / "buses.xlsx", merge, Loads=[CELLS[0], [], row, ["b"]])
    assert f"buses.xlsx row 3: {message}" in refusal(tmp_path)


def test_a_formula_counts_only_once_it_was_calculated(tmp_path):
    path = workbook(tmp_path / "buses.xlsx", Loads=[CELLS[0], ["a", "=1+1"]])
    for empty in (b"<v></v>", b"<v/>", b"<v />"):
        repack(path, empty, b"<v>2</v>")
    assert "no saved result" in refusal(tmp_path)
    repack(path, b'fullCalcOnLoad="1"', b"")
    assert read(tmp_path) == [{"bus": "a", "load_mw": 2}]


def test_a_sheet_is_read_past_the_range_that_it_declares(tmp_path):
    repack(workbook(tmp_path / "buses.xlsx", Loads=CELLS), b'"A1:C3"', b'"A1:B2"')
    assert read(tmp_path) == ROWS


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_ROWS", 2)
    assert "limit of 2 rows" in refusal(tmp_path, CLEAN)
    os.truncate(tmp_path / "buses.csv", size_caps.MAX_FILE_BYTES + 1)
    assert "the limit is 256 MiB" in refusal(tmp_path)
    monkeypatch.setattr(workbooks, "MAX_UNPACKED_BYTES", 2**20)
    repack(
        workbook(tmp_path / "buses.csv", Loads=CELLS), b"<sheetData", b" " * 2**20 + b"<sheetData"
    )
    assert "unpacks to more than" in refusal(tmp_path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "buses.csv")
    assert "not a file" in refusal(tmp_path)


def test_hints():
    names = [f"bus{i}" for i in range(100_000)]
    assert '"bus54321"' in did_you_mean("bsu54321", names)
    assert not did_you_mean("elsewhere", names)
    assert "encodings differ" in did_you_mean(
        "Třinec".encode("cp1250").decode("cp1252"), ["Třinec"]
    )


def test_appended_columns_read_as_written_rows(tmp_path):
    rng = random.Random(0)
    numbers = [rng.uniform(-1, 1) * 10 ** rng.randint(-15, 9) for _ in range(500)]
    columns = {
        "=name": [rng.choice(["a,b", 'a "b"', "-x", "null", "a\nb", "", None]) for _ in numbers],
        "number": [None if i % 7 == 0 else -0.0 if i == 1 else x for i, x in enumerate(numbers)],
        "mixed": [rng.choice([1, 2.5, float("inf"), None, True]) for _ in numbers],
        "endless": [rng.choice([float("inf"), 0.1, None]) for _ in numbers],
        "count": list(range(500)),
    }
    write_table(tmp_path / "rows.csv", list(columns), zip(*columns.values(), strict=True))
    for part in (slice(0), slice(200), slice(200, None)):
        append_columns(tmp_path / "columns.csv", {k: v[part] for k, v in columns.items()})
    ours, theirs = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("columns", "rows"))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-15, atol=1.1e-12)
    assert "-0.0," not in (tmp_path / "columns.csv").read_text()
