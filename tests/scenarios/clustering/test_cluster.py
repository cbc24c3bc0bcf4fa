"""`flexrelay cluster`."""

import csv
import random
import tomllib

import pytest
from commands import edit, flexrelay
from harness import play
from systems import bid, feeders, profiles, write_rows

from flexrelay.market.periods import Periods, RepresentativeDay
from flexrelay.scenarios.clustering.choose_days import choose_days
from flexrelay.scenarios.format.public import read_system

HOMES = {"a": [1, 1.5], "b": [2, 3], "c": [2.5, 4]}
KINDS = "aabacabaabaacb"


def fortnight(kinds=KINDS):
    spec = feeders(
        0, [bid("local", "dso", "end", "up", 3, 10), bid("far", "tso", "t", "up", 9, 99)]
    )
    spec.grids["dso"]["buses"][1]["load_profile"] = "homes"
    spec.periods = {"count": 2 * len(kinds), "minutes": 720}
    spec.tables = {"dso/profiles.csv": profiles(homes=[v for k in kinds for v in HOMES[k]])}
    return spec


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_three_kinds_of_day_give_their_weights_and_the_full_cost(tmp_path):
    spec, out = fortnight(), tmp_path / "out"
    evenings = [2 * day for day, kind in enumerate(KINDS, 1) if kind == "c"]
    spec.bids += [bid("evening", "tso", "t", "up", 1, 5, period=p) for p in evenings]
    case = spec.write(tmp_path / "case")
    done = flexrelay("cluster", case, "--days", 3, "--out", out)
    days = (
        RepresentativeDay("day-1", 8),
        RepresentativeDay("day-3", 4),
        RepresentativeDay("day-5", 2),
    )
    assert (read_system(out).name, read_system(out).periods) == ("out", Periods(2, 720, days))
    assert [row["period"] for row in rows(out / "fsp/bids.csv")] == ["", "", "6"]
    stand_ins = [int(row["representative_day"]) for row in rows(out / "representative_days.csv")]
    assert stand_ins == [KINDS.index(kind) + 1 for kind in KINDS]
    assert "1-2, 4, 6, 8-9, 11-12" in done.out and "bids by period" in done.err
    assert (out / "dso/buses.csv").read_bytes() == (case / "dso/buses.csv").read_bytes()
    assert play(out, "common").cost == pytest.approx(play(case, "common").cost)


def test_days_that_follow_each_other_keep_their_names_and_carry_no_charge(tmp_path):
    spec = fortnight()
    days = [{"name": f"[{i}] May", "weight": 1} for i in range(1, len(KINDS) + 1)]
    spec.periods = {"count": 2, "minutes": 720, "days": days}
    case, out = spec.write(tmp_path / "case"), tmp_path / "out"
    edit(case / "scenario.toml", "count = 2", "# days = []\ncarry_charge = true\ncount = 2")
    assert flexrelay("cluster", case, "--days", 3, "--out", out).status == 0
    kept = (("[1] May", 8), ("[3] May", 4), ("[5] May", 2))
    assert read_system(out).periods == Periods(2, 720, tuple(RepresentativeDay(*d) for d in kept))
    assert play(out, "common").cost == pytest.approx(play(case, "common").cost)


def test_the_errors_and_the_peak_day(tmp_path):
    case = fortnight("aaabc").write(tmp_path / "case")
    # The year sums to 19 and peaks at 4; b is nearest its mean, (1.5, 2.3): 25 and 3.
    done = flexrelay("cluster", case, "--days", 1, "--out", tmp_path / "one")
    assert ["dso/homes", "31.58", "-25.00"] in map(str.split, done.out.splitlines())
    flexrelay("cluster", case, "--days", 2, "--keep-peak", "--out", case / "within")
    assert read_system(case / "within").periods.days == (
        RepresentativeDay("day-1", 4),
        RepresentativeDay("day-5", 1),
    )
    assert not (case / "within" / "within").exists()


def test_the_choice_is_seeded_and_blind_to_units():
    rng = random.Random(0)
    load, sun = ([rng.random() for _ in range(365 * 4)] for _ in range(2))
    chosen = choose_days({"load": load, "sun": sun}, 4, 6, seed=1)
    assert chosen == choose_days({"load": [1024 * v for v in load], "sun": sun}, 4, 6, seed=1)
    assert sorted(day for each in chosen for day in each.members) == list(range(1, 366))
    assert all(each.day in each.members for each in chosen)


@pytest.mark.parametrize(
    "periods",
    [
        "[periods]\ncount = 28 # mine\nminutes = 720",
        "periods.count = 28 # mine\nperiods.minutes = 720",
        "periods = { count = 2_8, minutes = 720 } # mine",
    ],
)
def test_comments_stay_however_the_periods_are_written(periods, tmp_path):
    public = fortnight().write(tmp_path / "case") / "scenario.toml"
    edit(public, "[periods]\ncount = 28\nminutes = 720\n", "")
    edit(public, "[agents.tso]", f"# count = 7\n{periods}\n[agents.tso]")
    flexrelay("cluster", public, "--days", 3, "--out", tmp_path / "out")
    text = (tmp_path / "out/scenario.toml").read_text()
    assert "# mine" in text and "# count = 7\n" in text
    assert len(read_system(tmp_path / "out").periods.all) == 6


def test_a_single_table(tmp_path):
    write_rows(table := tmp_path / "year.csv", profiles(sun=[9, 0] * 3, use=[1, 2, 1, 2, 1, 5]), [])
    command = ("cluster", table, "--days", 2, "--out", out := tmp_path / "out", "--keep-peak")
    assert "--periods-per-day" in flexrelay(*command).err
    assert "whole days of 4" in flexrelay(*command, "--periods-per-day", 4).err
    assert "--load" in flexrelay(*command, "--periods-per-day", 2).err
    done = flexrelay(*command, "--periods-per-day", 2, "--load", "use")
    assert [float(row["use"]) for row in rows(out / "profiles.csv")] == [1, 2, 1, 5]
    days = [{"name": "day-1", "weight": 2}, {"name": "day-3", "weight": 1}]
    assert (text := (out / "periods.toml").read_text()) in done.out
    assert tomllib.loads(text) == {"periods": {"count": 2, "minutes": 720, "days": days}}


def without_profiles(spec):
    del spec.grids["dso"]["buses"][1]["load_profile"], spec.tables["dso/profiles.csv"]


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (None, [15], "more than the 14"),
        (None, [4], "--days 3 already gives them exactly"),
        (None, [1, "--keep-peak"], "--days 2 or more"),
        (None, [2, "--periods-per-day", 2], "are for a table"),
        (without_profiles, [2], "no agent has a profile"),
        (lambda s: s.periods.update(minutes=60), [2], "whole days of 24 periods"),
        (lambda s: s.periods.update(minutes=700), [2], "do not fill a day"),
        (lambda s: s.periods.update(days=[{"name": "a", "weight": 2}]), [2], "already has"),
        (lambda s: s.periods.update(days=[{"name": "a", "weight": 1}]), [2], "days to be whole"),
        (lambda s: s.periods.update(days=[]), [2], "only count and minutes"),
        (lambda s: s.tables["dso/profiles.csv"].pop(), [2], "period 28 has no row"),
    ],
)
def test_refusals(change, options, words, tmp_path):
    spec = fortnight()
    if change:
        change(spec)
    case, out = spec.write(tmp_path / "case"), tmp_path / "out"
    done = flexrelay("cluster", case, "--out", out, "--days", *options)
    assert done.status == 2 and words in done.err
    assert not list(out.glob("*"))


@pytest.mark.parametrize(
    "written", ['name = """a "year\\\n""""', "name = '''\nyear'''", '# name = "\nNAME = "year"']
)
def test_the_copy_gets_its_own_name_however_the_old_one_is_written(written, tmp_path):
    case = fortnight().write(tmp_path / "case")
    edit(case / "scenario.toml", 'name = "test"', written)
    edit(case / "scenario.toml", "[periods]\ncount", "[Periods]\nCount")
    assert flexrelay("cluster", case, "--days", 3, "--out", tmp_path / "few").status == 0
    assert read_system(tmp_path / "few").name == "few"
