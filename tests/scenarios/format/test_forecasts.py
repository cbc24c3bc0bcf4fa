"""`actual.csv` and `errors.csv`, as they are read, checked, clustered and packed."""

import pandas as pd
import pytest
from commands import edit, flexrelay
from systems import bid, feeders

from flexrelay.scenarios.format.checking import check_scenario
from flexrelay.scenarios.format.forecasts import ForecastError
from flexrelay.scenarios.format.grids import read_grid_series
from flexrelay.scenarios.format.portfolio import read_portfolio
from flexrelay.scenarios.format.public import read_system
from flexrelay.scenarios.tables.sheets import long_file
from flexrelay.study.launch.bundles import make_bundles
from flexrelay.study.plans.parcels import files_of

FILES = {
    "fsp/assets.csv": "asset,kind,operator,bus,capacity_mw,price,profile\n"
    "park,wind,dso,end,1,5,wind\n",
    "fsp/fleets.csv": "fleet,kind,operator,bus,count,price,power_kw,profile\n"
    "pumps,heat_pump,dso,end,2,5,3,cold\n",
    "fsp/errors.csv": "profile,sigma,sigma_abs,group\nWind,0.1,,North\ncold,,0.02,\n",
    "dso/errors.csv": "profile,sigma,group\nhomes,0.05,north\ncold,0.1,\n",
}


def write(path, **columns):
    table = pd.DataFrame(columns).rename(lambda i: i + 1).rename_axis("period")
    table.to_excel(path) if path.suffix == ".xlsx" else table.to_csv(path)


def scenario(folder, days=3):
    """The first day differs from the others, and what happened counts the periods."""
    spec, size = feeders(0, [bid("far", "tso", "t", "up", 9, 99)]), 2 * days
    spec.grids["dso"]["buses"][1] |= {"load_profile": "homes"}
    spec.grids["dso"]["lines"][0] |= {"limit_profile": "cold"}
    spec.periods = {"count": 2, "minutes": 720}
    spec.periods["days"] = [{"name": f"d{day}", "weight": 1} for day in range(days)]
    case, shape = spec.write(folder), [0.2, 0.3] + [0.5] * (size - 2)
    for name, text in FILES.items():
        (case / name).write_text(text)
    write(case / "dso/profiles.csv", homes=shape, cold=1)
    write(case / "fsp/profiles.csv", wind=shape, cold=1, spare=1)
    write(case / "dso/actual.csv", Homes=range(1, size + 1))
    write(case / "fsp/actual.csv", wind=[period / 1e4 for period in range(1, size + 1)])
    return case


@pytest.fixture
def case(tmp_path):
    return scenario(tmp_path / "case")


def read(case):
    system = read_system(case)
    return read_grid_series(case, system, "dso"), read_portfolio(case, system, "fsp")


def test_named_groups_are_shared_and_the_others_are_not(case):
    grid, fsp = (agent.forecast.errors for agent in read(case))
    assert (grid["homes"], fsp["wind"]) == (
        ForecastError("north", 0.05),
        ForecastError("north", 0.1),
    )
    assert grid["cold"].group != fsp["cold"].group and fsp["cold"].spread(1) == 0.02
    assert (check_scenario(case).faults, check_scenario(case).notes) == ([], [])


@pytest.mark.parametrize("form", ["csv", "xlsx", "long"])
def test_what_happened_follows_the_clustered_days(tmp_path, form):
    case, out = scenario(tmp_path / "case", 3000 if form == "long" else 3), tmp_path / "out"
    assert bool(long_file(case / "fsp", "actual.csv")) == (form == "long")
    for path in [*case.glob("*/actual.csv"), *case.glob("*/errors.csv")] * (form == "xlsx"):
        pd.read_csv(path).to_excel(path.with_suffix(".xlsx"), index=False)
        path.unlink()
    before, _ = read(case)
    assert [grid.at(4).buses[1].load_mw for grid in (before, before.actual)] == [0.5, 4]
    write(case / "dso/profiles.csv", homes=[1] * (len(before.profiles["homes"]) - 1) + [2], cold=1)
    done = flexrelay("cluster", case, "--days", 3, "--out", out)
    assert "actual.csv keeps only the chosen days" in done.err
    grid, fsp = read(out)
    last = len(before.forecast.actual["homes"])
    periods = [1, 2, 3, 4, last - 1, last]
    assert list(grid.forecast.actual["homes"]) == periods
    assert list(fsp.forecast.actual["wind"]) == [period / 1e4 for period in periods]
    assert grid.forecast.errors == before.forecast.errors


@pytest.mark.parametrize(
    ("file", "columns", "fault"),
    [
        ("fsp/actual.csv", {"wind": 1.2}, 'period 1: "wind" is 1.2, but an asset\'s share'),
        ("fsp/actual.xlsx", {"COLD": -0.1}, 'period 1: "COLD" is -0.1, but a heat pump\'s share'),
        ("dso/actual.csv", {"cold": -1}, 'period 1: "cold" is -1, but a factor on a rating'),
        ("dso/actual.csv", {"home": 1}, 'column "home": profiles.csv has no such column'),
    ],
)
def test_what_happened_keeps_the_forecasts_rules(case, file, columns, fault):
    (case / file).with_suffix(".csv").unlink()
    write(case / file, **{name: [value] * 6 for name, value in columns.items()})
    (found,) = check_scenario(case).faults
    assert found.startswith(f"{file} {fault}")


def test_a_long_file_keeps_them_too(tmp_path):
    case = scenario(tmp_path / "case", 3000)
    write(case / "fsp/actual.csv", cold=[0.123456789] * 5000 + [1.5] * 1000)
    (fault,) = check_scenario(case).faults
    assert fault.startswith('fsp/actual.csv period 5001: "cold" is 1.5')


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        ("wind,10,", "row 2: sigma is 10, but is a share"),
        ("wind,-0.1,", "row 2: sigma -0.1 is negative"),
        ("wind,,", "row 2: sigma is empty"),
        ("wnd,0.1,", 'row 2: profile "wnd" is not a column of profiles.csv'),
        ("wind,0.1,\nWIND,0.2,", 'row 3: "wind" is already in row 2'),
    ],
)
def test_faulty_errors_are_named(case, rows, fault):
    (case / "fsp/errors.csv").write_text(f"profile,sigma,group\n{rows}\n")
    (found,) = check_scenario(case).faults
    assert found.startswith(f"fsp/errors.csv {fault}")


def test_an_error_that_nothing_uses_gets_a_note(case):
    (case / "fsp/errors.csv").write_text("profile,sigma\nspare,0.1\ncold,0.1\n")
    write(case / "fsp/actual.csv", spare=[7] * 6)
    remark = 'nothing uses the profile "spare", so its error changes nothing'
    assert check_scenario(case).notes == [f"fsp/{x}.csv: {remark}" for x in ("errors", "actual")]


def test_check_counts_the_groups_and_notes_two_that_look_alike(case):
    assert (
        "errors     4 profiles in 3 groups\nactual     2 profiles" in flexrelay("check", case).out
    )
    edit(case / "fsp/errors.csv", "North", "North.")
    (note,) = check_scenario(case).notes
    assert note.startswith("""fsp/errors.csv: the group "north." errs apart from dso's "north";""")


def test_bundles_and_parcels_carry_each_agents_own(case, tmp_path):
    own = [f"{agent}/{file}.csv" for agent in ("dso", "fsp") for file in ("actual", "errors")]
    assert {f"case/{file}" for file in own} <= files_of(case, ()).keys()
    make_bundles(case, out := tmp_path / "bundles")
    found = [*out.rglob("actual.csv"), *out.rglob("errors.csv")]
    assert sorted(p.relative_to(out).as_posix() for p in found) == [f"{f[:3]}/{f}" for f in own]
    assert check_scenario(out / "fsp", bundle=True).faults == []
