"""`flexrelay check`, and a whole scenario as Windows programs save it."""

import csv
import json

import pytest
from commands import edit, finish, flexrelay, start
from harness import play
from systems import bid, feeders, workbook

from flexrelay.scenarios.format import grids, public
from flexrelay.scenarios.format.locate import bundled_cases

BIDS = [bid("a", "dso", "end", "up", 2, 10), bid("b", "tso", "t", "up", 3, 50)]


@pytest.fixture
def case(tmp_path):
    return feeders(1, BIDS).write(tmp_path / "case")


def findings(case):
    finished = flexrelay("check", case, "--json")
    found = json.loads(finished.out)
    assert finished.status == (2 if found["faults"] else 0)
    return found


def rename_root(case, in_buses, in_lines, in_public):
    edit(case / "dso/buses.csv", "root", in_buses)
    edit(case / "dso/lines.csv", "root", in_lines)
    edit(case / "scenario.toml", '"root"', in_public)


@pytest.mark.parametrize("name", bundled_cases())
def test_bundled_cases_are_sound(name):
    assert findings(name)["faults"] == []


def test_summary(case):
    finished = flexrelay("check", case)
    assert finished.status == 0
    assert " ".join(finished.out.split()) == (
        "test: no faults agents 1 TSO, 1 DSO, 1 FSP buses 3 lines 1 bids 2 "
        "imbalance 1.000 MW (load less generation)"
    )


def test_each_fault_is_listed_once(case):
    edit(case / "scenario.toml", "min_mw", "min_mw = 0\nminmw")
    (case / "tso/lines.csv").unlink()
    edit(case / "dso/buses.csv", "end,1.0", "end,x\nfar,1")
    edit(case / "dso/lines.csv", "limit_mw", "limit_mv")
    edit(case / "dso/lines.csv", "0.1", "NaN")
    edit(case / "fsp/bids.csv", "end,up,2", "ends,upp,-2")
    expected = [
        *('key "minmw"', "tso/lines.csv: the file is missing", 'load_mw "x"', 'column "limit_mv"'),
        *('x_pu "NaN"', '"far" is an island', "-2 is negative", '"upp"', '"ends" is not in dso/'),
    ]
    for part, fault in zip(expected, findings(case)["faults"], strict=True):
        assert part in fault
    finished = flexrelay("check", case)
    assert (finished.status, finished.out) == (2, "")
    assert finished.err.endswith("9 faults found\n")


def test_no_fault_is_left_off(case):
    with (case / "fsp/bids.csv").open("a") as file:
        file.writelines(f"c{i},dso,nowhere,up,1,1\n" for i in range(50))
    assert len(findings(case)["faults"]) == 50


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"test"', "“test”", "curly quotes"),
        ("max_mw = 100", "max_mw = 1,5", "decimal point"),
        ('role = "dso"', 'role = "dos"', 'unknown role "dos"'),
        ('role = "tso"', 'rol = "tso"', 'unknown key "rol"'),
    ],
)
def test_tables_are_checked_despite_the_public_file(case, old, new, message):
    edit(case / "scenario.toml", old, new)
    edit(case / "fsp/bids.csv", ",end,", ",ends,")
    faults = findings(case)["faults"]
    assert message in faults[0]
    assert [fault[:18] for fault in faults if "scenario.toml" not in fault] == [
        "fsp/bids.csv row 2"
    ]


def test_a_folder_that_no_agent_owns_is_noted(case):
    edit(case / "scenario.toml", '[agents.fsp]\nrole = "fsp"', "")
    assert "a run ignores this folder" in findings(case)["notes"][0]


def test_a_bundle_is_checked_as_far_as_it_goes(case, tmp_path):
    assert flexrelay("keys", case, "--out", tmp_path / "keys").status == 0
    found = findings(tmp_path / "keys/dso")
    assert (found["faults"], found["unchecked"]) == ([], ["tso", "fsp"])
    assert (found["buses"], found["imbalance_mw"]) == (2, None)
    edit(tmp_path / "keys/fsp/fsp/bids.csv", "up,2", "up,-2")
    assert len(findings(tmp_path / "keys/fsp")["faults"]) == 1


def test_limits_on_agents_and_buses(case, monkeypatch):
    monkeypatch.setattr(public, "MAX_AGENTS", 2)
    monkeypatch.setattr(grids, "MAX_BUSES", 1)
    agents, buses = findings(case)["faults"]
    assert "3 agents are more than the limit" in agents
    assert "dso/buses.csv: the table has more than the limit" in buses


@pytest.mark.parametrize("names", [("7", "7.0", "7.0"), ("7.0", "7", '"7.00"'), ("1.10",) * 3])
def test_one_bus_in_several_spellings(case, names):
    rename_root(case, *names)
    edit(case / "fsp/bids.csv", "end", names[1])
    assert play(case, "common").cost == pytest.approx(10)


def test_distinct_numeric_names_stay_apart(case):
    rename_root(case, "1.10", "1.1", "1.1")
    assert len(findings(case)["faults"]) == 2
    edit(case / "dso/buses.csv", "end,", "1.1,")
    assert '"1.10" and "1.1" are distinct' in findings(case)["notes"][0]


def test_a_row_of_totals_is_not_taken_for_load(case):
    edit(case / "dso/buses.csv", "end,1.0", "end,1.0\nTotal,1.0")
    assert '"Total" is an island' in findings(case)["faults"][0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_names_match_across_encodings(case, encoding):
    rename_root(case, "Süd", "Süd", '"Süd"')
    for path in (case / "scenario.toml", case / "dso/lines.csv"):
        path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    assert findings(case)["faults"] == []


def test_confined_agents_read_workbooks(case, tmp_path):
    for path in list(case.glob("*/*.csv")):
        workbook(path.with_suffix(".xlsx"), Data=list(csv.reader(path.read_text().splitlines())))
        path.unlink()
    finished = finish(start("run", case, "--scheme", "exact", "--json", "--out", tmp_path / "run"))
    assert finished.status == 0, finished.err
    assert json.loads(finished.out)["total_cost"] == pytest.approx(10)
