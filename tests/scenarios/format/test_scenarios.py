"""Each fault in a scenario is named with its file, row and cause."""

import pytest
from commands import edit
from harness import play
from systems import bid, feeders, workbook

from flexrelay.market.errors import InputError

BIDS = [bid("a", "dso", "end", "up", 2, 10), bid("b", "tso", "t", "up", 3, 50)]
LINE = "root,end,0.1,2.0"


@pytest.fixture
def case(tmp_path):
    return feeders(1, BIDS).write(tmp_path / "case")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "dso/lines.csv",
            ",end,",
            ",emd,",
            'row 2: to_bus "emd" is not in buses.csv (did you mean "end"?)',
        ),
        ("dso/lines.csv", ",end,", ",root,", 'row 2: the line runs from bus "root" to itself'),
        ("dso/lines.csv", "2.0", "-2", "row 2: limit_mw -2 is negative"),
        ("dso/lines.csv", "limit_mw", "limit_mv", 'row 1: unknown column "limit_mv" (did you'),
        ("dso/lines.csv", LINE, f"{LINE}\nend,root,0,\nroot,end,0,", "row 4: x_pu is 0 on every"),
        ("dso/buses.csv", "1.0", "NaN", 'row 3: load_mw "NaN" is not a number'),
        ("dso/buses.csv", "1.0", "1e30", "row 3: load_mw 1e30 is beyond the limit"),
        ("dso/buses.csv", "end,1.0", "end,1\nend,2", 'row 4: bus "end" is already in row 3'),
        ("dso/buses.csv", "end,1.0", "end,1\nfar,2", 'row 4: bus "far" is an island'),
        ("dso/buses.csv", "end,1.0", "end,1,5", "row 3: 3 cells, but the header has 2"),
        ("fsp/bids.csv", ",end,", ",ends,", 'row 2: bus "ends" is not in dso/buses.csv (did you'),
        ("fsp/bids.csv", "b,tso", "a,tso", 'row 3: bid "a" is already in fsp/bids.csv row 2'),
        ("fsp/bids.csv", "b,tso", "b,ts0", 'row 3: unknown operator "ts0"'),
        ("fsp/bids.csv", "up,2", "upp,2", 'row 2: unknown direction "upp"'),
        ("fsp/bids.csv", "up,2", "up,-2", "row 2: volume_mw -2 is negative"),
        ("fsp/bids.csv", ",50", ",", "row 3: price is empty"),
        ("scenario.toml", "format = 1", "format = 9", ": format 9 is not one that this"),
        ("scenario.toml", "min_mw", "minmw", '[[interfaces]] number 1: unknown key "minmw" (did'),
        ("scenario.toml", '"root"', '"rot"', 'interface of dso: dso_bus "rot" is not in dso/buses'),
        ("scenario.toml", "agents.fsp", 'agents."../fsp"', "[agents.../fsp]: a name is also a"),
        ("scenario.toml", 'role = "fsp"', 'role = "tso"', ": exactly one agent must have role"),
        ("scenario.toml", "max_mw = 100", "max_mw = nan", "[[interfaces]] number 1: max_mw must"),
        ("scenario.toml", "name =", "name", ": Expected '=' after a key"),
    ],
)
def test_fault(case, file, old, new, message):
    edit(case / file, old, new)
    with pytest.raises(InputError) as caught:
        play(case, "common")
    assert f"{file} {message}".replace(" : ", ": ") in str(caught.value)


def test_a_loop_is_refused_under_lindistflow(case):
    edit(case / "scenario.toml", 'role = "dso"', 'role = "dso"\ngrid_model = "lindistflow"')
    edit(case / "dso/lines.csv", LINE, f"{LINE}\n{LINE}")
    with pytest.raises(InputError, match="row 3: this line closes a loop"):
        play(case, "common")


def test_a_missing_file_is_named(case):
    (case / "dso/lines.csv").unlink()
    with pytest.raises(InputError, match=r"dso/lines\.csv: the file is missing"):
        play(case, "common")


def test_a_bid_at_an_unknown_bus_names_the_workbook_that_lacks_it(case):
    (case / "dso/buses.csv").unlink()
    workbook(case / "dso/buses.xlsx", buses=[["bus", "load_mw"], ["root", 0], ["end", 1]])
    edit(case / "fsp/bids.csv", ",end,", ",ends,")
    with pytest.raises(InputError, match=r'bus "ends" is not in dso/buses\.xlsx'):
        play(case, "common")
