"""Columns of profiles.csv that hold a bus's MW or Mvar itself."""

import pytest
from commands import flexrelay
from harness import play
from systems import RESERVES, bid, feeders, profiles

from flexrelay.agents.scaling import scaled_grids
from flexrelay.market.factors import Factor
from flexrelay.scenarios.format.grids import read_grid_series
from flexrelay.scenarios.format.profiles import ProfilesOnDisk
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import InputError, Scenario


def metered(columns, limit_mw=None, **end):
    spec = feeders(0, [*RESERVES, bid("mill", "dso", "end", "up", 9, 500)], 0, limit_mw)
    spec.grids["dso"]["buses"][1] = {"bus": "end", **end}
    spec.tables["dso/profiles.csv"] = profiles(**columns)
    spec.periods = {"count": len(spec.tables["dso/profiles.csv"])}
    return spec


def series(folder):
    return read_grid_series(folder, read_system(folder), "dso")


def test_each_column_is_the_value_itself(tmp_path):
    columns = {"end.load_mw": [3, 5], "END.Load Mvar": [-1, 0], "end.generation_mw": [0.5, 0]}
    case = metered(columns | {"root.imbalance_mw": [0, -2]}).write(tmp_path / "case")
    (_, first), (root, second) = (series(case).at(period).buses for period in (1, 2))
    assert (first.load_mw, first.load_mvar, first.generation_mw) == (3, -1, 0.5)
    assert (second.load_mw, second.load_mvar, second.generation_mw) == (5, 0, 0)
    assert (root.load_mw, root.imbalance_mw) == (-2, -2)
    assert Scenario.load(case).check() == []


def test_what_the_row_states_does_not_follow_the_measured_mw(tmp_path):
    stated = {"load_mvar": 2, "z_load_mw": 0.5, "z_load_mvar": 0.25}
    case = metered({"end.load_mw": [3, 5], "end.i_load_mw": [1, 4]}, **stated).write(tmp_path / "a")
    doubled = scaled_grids(series(case), "dso", read_system(case), [Factor("demand", 2)])
    keys = ("load_mw", "i_load_mw", *stated)
    assert [getattr(series(case).at(2).buses[1], key) for key in keys] == [5, 4, 2, 0.5, 0.25]
    assert [getattr(doubled.at(2).buses[1], key) for key in keys] == [10, 8, 4, 1, 0.5]


def test_a_column_that_a_row_names_stays_a_profile(tmp_path):
    columns = {"root.load_mw": [0.5], "elsewhere.load_mw": [3]}
    end = {"load_mw": 4, "load_profile": "Root.load_mw"}
    end |= {"generation_mw": 2, "generation_profile": "elsewhere.load_mw"}
    case = metered(columns, **end).write(tmp_path / "case")
    assert [(b.load_mw, b.generation_mw) for b in series(case).at(1).buses] == [(0, 0), (2, 6)]
    (note,) = Scenario.load(case).check()
    assert note.endswith("a row names it as a profile, so it is not root's load_mw")


def test_an_error_and_what_happened_are_in_mw(tmp_path):
    """The margin of a risk of 5 % is 1.645 standard deviations."""
    spec = metered({"end.load_mw": [8]}, limit_mw=5)
    spec.tables["dso/errors.csv"] = [{"profile": "end.load_mw", "sigma_abs": 0.8}]
    spec.tables["dso/actual.csv"] = profiles(**{"end.load_mw": [9]})
    played = play(spec.write(tmp_path / "case"), "exact", risk=0.05)
    mill_mw = sum(award.mw for _, award in played.awards() if award.bid == "mill")
    assert mill_mw == pytest.approx(3 + 1.645 * 0.8, abs=0.01)
    assert [*played.table("dso", "flows").flow_mw] == pytest.approx([9 - mill_mw])


def test_a_long_file_and_its_peak_day(tmp_path):
    mw = [1 + hour % 24 / 7 + 50 * (hour == 4000) for hour in range(8760)]
    case = metered({"end.load_mw": mw}).write(tmp_path / "year")
    assert isinstance(series(case).profiles, ProfilesOnDisk)
    assert series(case).at(4001).buses[1].load_mw == mw[4000]
    done = flexrelay("cluster", case, "--days", 2, "--keep-peak", "--out", tmp_path / "days")
    assert done.status == 0 and "day-167 (peak)" in done.out
    days = series(tmp_path / "days")
    assert max(days.at(p).buses[1].load_mw for p in range(1, 49)) == pytest.approx(mw[4000])


@pytest.mark.parametrize(
    ("columns", "end", "message"),
    [
        (["ende.load_mw"], {}, 'column "ende.load_mw": there is no bus "ende" .did you mean "end"'),
        (["end.load_mw"], {"load_mw": 1}, "dso/buses.csv row 3 has a load_mw for this bus too"),
        (["end.load_mvar", "q"], {"reactive_profile": "q"}, "row 3 has a reactive_profile for"),
        (["end.z_load_mw"], {"load_mw": 1}, "it needs a column end.load_mw too"),
        (["end.load_mw", "end.z_load_mw"], {}, 'errors.csv: "end.z_load_mw" is a part of a load'),
    ],
)
def test_a_slip_is_named(columns, end, message, tmp_path):
    spec = metered({column: [1] for column in columns}, **end)
    spec.tables["dso/errors.csv"] = [{"profile": columns[-1], "sigma": 0.1}]
    with pytest.raises(InputError, match=message):
        Scenario.load(spec.write(tmp_path / "case")).check()


@pytest.mark.parametrize(
    ("column", "end", "remark"),
    [
        ("mw", {"load_profile": "mw"}, "row 3: load_profile multiplies load_mw, which is empty"),
        ("end.load_kw", {}, 'column "end.load_kw": nothing uses it'),
        ("end_load_mw", {}, 'column "end_load_mw": nothing uses it'),
    ],
)
def test_a_load_that_is_0_by_mistake_gets_a_note(column, end, remark, tmp_path):
    (note,) = Scenario.load(metered({column: [3]}, **end).write(tmp_path / "case")).check()
    assert remark in note
