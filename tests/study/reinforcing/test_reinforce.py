"""`reinforce` from end to end, against grids that are edited by hand."""

import contextlib
import copy
import math

import pandas as pd
import pytest
from commands import flexrelay
from reference import common_cost
from systems import bid, feeders, line, profiles, random_system

from flexrelay.study import InputError, Reinforcement, Scenario, reinforce, report, sweep
from flexrelay.study.launch.launcher import server_of
from flexrelay.study.sweeps import workers

# 5 % over 40 years, from a table of capital recovery factors.
RECOVERY = 0.0582782


@pytest.fixture(autouse=True)
def with_one_launcher(launcher, monkeypatch, tmp_path):
    monkeypatch.setattr("flexrelay.study.api.server_of", lambda _: server_of(launcher))
    monkeypatch.setattr(workers, "Launcher", lambda: Shared(launcher))
    monkeypatch.chdir(tmp_path)


class Shared(contextlib.AbstractContextManager):
    """A launcher that outlives each call."""

    def __init__(self, launcher):
        self._launcher = launcher

    def __exit__(self, *_):
        pass

    def close(self):
        pass

    def __getattr__(self, name):
        return getattr(self._launcher, name)


def chain(*limits_mw, relief_mw=20, **keys):
    """10 MW of load behind lines in series. Each MW that they cannot bring costs 100 €."""
    relief = [bid("local", "dso", "end", "up", relief_mw, 100), bid("d", "tso", "t", "down", 20, 0)]
    spec = feeders(0, relief, load_mw=10)
    buses = ["root", *"abcd"[: len(limits_mw) - 1], "end"]
    spec.grids["dso"]["buses"][1:1] = [{"bus": name} for name in buses[1:-1]]
    spec.grids["dso"] |= {"lines": list(map(line, buses, buses[1:], limits_mw)), **keys}
    return spec


def tried(spec, tmp_path, *scheme, **keywords):
    case = tmp_path / "case"
    return reinforce(case if case.exists() else spec.write(case), *scheme, workers=1, **keywords)


def by_name(done, column):
    return dict(zip(done.table["candidate"], done.table[column], strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 12, 4, 6])
def test_it_finds_the_line_that_trying_every_one_by_hand_finds(seed, tmp_path):
    spec = random_system(seed, "meshed")
    savings, before = {}, common_cost(spec)
    for name, grid in spec.grids.items():
        ends = [f"{row['from_bus']}-{row['to_bus']}" for row in grid["lines"]]
        for i, row in enumerate(grid["lines"]):
            number = ends[: i + 1].count(ends[i])
            label = ends[i] + f" (circuit {number})" * (number > 1)
            twin = copy.deepcopy(spec)
            twin.grids[name]["lines"].append(row)
            if (after := common_cost(twin)) is not None:
                savings[f"{name}: {label}"] = before - after
    table = tried(spec, tmp_path).table
    singles = table[table["lines"].isin(savings) & table["saving"].notna()]
    assert list(singles["saving"]) == pytest.approx(
        [savings[x] for x in singles["lines"]], abs=1e-4
    )
    assert 0 < singles["saving"].iloc[0] == pytest.approx(max(savings.values()), abs=1e-4)


def test_lines_in_series_are_also_tried_together(tmp_path):
    done = tried(chain(4, 4.2, 30), tmp_path)
    assert by_name(done, "saving") == pytest.approx({"root-a and a-b": 400, "root-a": 20})
    assert by_name(done, "binds_next")["root-a"] == "dso: line a-b"
    best = done.table.iloc[0]
    assert best["yearly_saving"] == pytest.approx(400 * 8760)
    assert best["break_even_cost"] == pytest.approx(400 * 8760 / RECOVERY, rel=1e-6)
    assert done.table[["cost", "annuity", "net_benefit"]].isna().all(axis=None)
    assert "Only 1 h cleared, and the year is taken to be 8,760 times that" in repr(done)
    assert "Savings do not add up" in done._repr_html_()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_voltage_limit_gives_the_line_with_most_of_the_drop(sign, tmp_path):
    spec = chain(None, None, None, grid_model="lindistflow")
    for row, r_pu in zip(spec.grids["dso"]["lines"], (1.5, 2, 1.25), strict=True):
        row["r_pu"] = r_pu
    if sign < 0:
        spec.grids["dso"]["buses"][-1]["load_mw"] = spec.grids["tso"]["buses"][0][
            "generation_mw"
        ] = -10
        spec.bids = [bid("cut", "dso", "end", "down", 20, -100), bid("u", "tso", "t", "up", 20, 0)]
    room = (1 - 0.9**2 if sign > 0 else 1.1**2 - 1) / 2
    worth = {name: 1e4 * room * (1 / r - 1 / 4.75) for name, r in (("a-b", 3.75), ("both", 3))}
    savings = by_name(tried(spec, tmp_path, "exact"), "saving")
    assert savings == pytest.approx({"a-b": worth["a-b"], "a-b and root-a": worth["both"]})


def test_under_n_1_the_line_that_is_lost_is_tried_too(tmp_path):
    spec = chain(4, security="n-1")
    spec.grids["dso"]["buses"].append({"bus": "mid"})
    spec.grids["dso"]["lines"] += [line("root", "mid", 50), line("mid", "end")]
    spec.grids["dso"]["lines"][2]["equipment"] = "never"
    savings = by_name(tried(spec, tmp_path), "saving")
    # With one of two circuits to mid out, the direct line carries two thirds.
    assert savings["root-mid"] == pytest.approx(200) and savings["root-end"] == pytest.approx(200)


def test_a_candidate_that_makes_it_feasible_comes_first_and_shows_no_saving(tmp_path):
    done = tried(chain(4, 5, relief_mw=3), tmp_path)
    assert done.base.status == "infeasible"
    assert list(done.table["status"]) == ["safe", "infeasible", "infeasible"]
    assert list(done.table["makes_safe"]) == [True, False, False]
    assert done.table["total_cost"][0] == pytest.approx(200) and done.table["saving"].isna().all()
    assert "infeasible. Reinforcing root-a and a-end makes it safe." in repr(done)
    assert "makes it safe" in report(done.folder).read_text("utf-8")


def test_an_unsafe_run_shows_no_saving(tmp_path):
    spec = chain(11, 12)
    spec.grids["tso"]["buses"][0]["generation_mw"] = 18
    spec.bids = [bid("more", "dso", "end", "down", 8, 30), bid("d", "tso", "t", "down", 20, 0)]
    done = tried(spec, tmp_path, "sequential")
    assert done.base.status == "unsafe" and done.table["saving"].isna().all()
    verdicts = {"root-a and a-end": "safe", "root-a": "unsafe", "a-end": "unsafe"}
    assert list(by_name(done, "status").items()) == list(verdicts.items())


def test_without_real_time_the_saving_and_its_verdict_are_of_the_forecast(tmp_path):
    spec = chain(4)
    spec.grids["dso"]["buses"][-1]["load_profile"] = "use"
    spec.tables = {"dso/profiles.csv": profiles(use=[1]), "dso/actual.csv": profiles(use=[1.1])}
    done = tried(spec, tmp_path)
    assert by_name(done, "status") == {"root-end": "safe, as forecast"}
    assert by_name(done, "saving") == pytest.approx({"root-end": 400})
    assert "What happened was unsafe in 2 of 2 runs" in repr(done)


def test_without_congestion_there_is_nothing_to_try(tmp_path):
    done = flexrelay("reinforce", chain(30).write(tmp_path / "case"), "--out", "out")
    assert done.status == 0 and "nothing to try" in " ".join(done.out.split())
    assert Reinforcement("out").table.empty and "nothing to try" in report("out").read_text("utf-8")


def test_costs_rank_by_net_benefit_and_change_without_a_new_run(tmp_path, monkeypatch):
    spec = chain(4, 7)
    spec.periods = {"days": [{"name": "busy", "weight": 2760}, {"name": "calm", "weight": 6000}]}
    spec.tables = {"dso/profiles.csv": profiles(cool=[1, 3])}
    spec.grids["dso"]["lines"] = [x | {"limit_profile": "cool"} for x in spec.grids["dso"]["lines"]]
    scenario = Scenario.load(spec.write(tmp_path / "case"))
    offers = pd.DataFrame(
        {
            "candidate": [None, "both", "both", None],
            "line": ["root-a", "root-a", "end-a", "a-end"],
            "cost": [1e6, 1e6, 9e6, None],
        }
    )
    done = reinforce(scenario, candidates=offers, workers=1)
    assert list(done.table["candidate"]) == ["root-a", "both", "a-end"]
    assert list(done.table["yearly_saving"]) == pytest.approx([300 * 2760, 400 * 2760, 0])
    net = [300 * 2760 - 1e6 * RECOVERY, 400 * 2760 - 1e7 * RECOVERY, math.nan]
    assert list(done.table["net_benefit"]) == pytest.approx(net, rel=1e-5, nan_ok=True)
    assert "Only 2 h cleared, and the weights make a year of that" in repr(done)

    monkeypatch.setattr(workers, "run", None)
    monkeypatch.setattr("flexrelay.study.reinforcing.running.run", None)
    terms = {"interest": 0, "lifetime": 20, "upkeep": 0.01, "per_year": 0.5}
    again = reinforce(scenario, candidates=offers.assign(cost=[1e7, 1e7, 0, 1]), **terms)
    assert again.folder == done.folder and "Buy: no candidate earns its annuity" in repr(again)
    assert by_name(again, "net_benefit") == pytest.approx(
        {"a-end": -0.06, "both": 200 * 2760 - 6e5, "root-a": 150 * 2760 - 6e5}
    )
    assert list(pd.read_csv(done.folder / "reinforce.csv")["cost"]) == [1, 1e7, 1e7]


def test_it_resumes_and_keeps_a_folder_from_other_runs(tmp_path):
    def stop(done, total, doing):
        if doing.startswith("sweeping") and done == 2:
            raise KeyboardInterrupt

    spec, both = chain(4, 7), {"candidates": ["root-a", "a-end"], "out": "out"}
    with pytest.raises(KeyboardInterrupt):
        tried(spec, tmp_path, progress=stop, **both)
    assert list(Reinforcement("out").table["status"]) == ["safe", "not run yet"]
    assert "yet to finish" in report("out").read_text("utf-8")
    assert list(tried(spec, tmp_path, **both).table["saving"]) == pytest.approx([300, 0])
    assert len((tmp_path / "out/points.jsonl").read_text().splitlines()) == 3
    with pytest.raises(InputError, match="holds runs of other candidates, options or data"):
        tried(spec, tmp_path, candidates=["root-a"], out="out")
    with pytest.raises(InputError, match="holds a sweep of other points"):
        sweep({"grid": {"case": "pjm5", "scheme": "common"}}, out="out")


def test_a_fault_in_the_bids_leaves_the_folder_free(tmp_path):
    spec = chain(4)
    spec.bids[0]["bus"] = "nowhere"
    with pytest.raises(InputError, match="nowhere"):
        tried(spec, tmp_path, out="out")
    assert not any((tmp_path / "out").iterdir())


def test_days_that_need_each_other_still_take_workers(tmp_path):
    spec = chain(4)
    spec.periods = {"count": 2, "carry_charge": True}
    spec.periods["days"] = [{"name": name, "weight": 1} for name in "ab"]
    battery = {"asset": "b", "kind": "battery", "operator": "dso", "bus": "root", "price": 500}
    spec.tables = {"pool/assets.csv": [battery | {"capacity_mw": 1, "energy_mwh": 2}]}
    done = reinforce(spec.write(tmp_path / "case"), workers=2)
    assert by_name(done, "saving") == pytest.approx({"root-end": 4 * 400})


def test_the_command_takes_a_table_and_options_and_its_page_escapes_names(tmp_path):
    spec = chain(4, 7)
    spec.grids["dso"]["lines"][0]["name"] = "<script>x"
    (tmp_path / "offers.csv").write_text("Line;Cost\n<script>x;1.500.000,50\na-end;20\n")
    flags = ["--candidates", "offers.csv", "-s", "fragmented", "--pricing", "none"]
    case = spec.write(tmp_path / "case")
    done = flexrelay("reinforce", case, *flags, "--per-year", 1000, "--out", "out", "--workers", 1)
    answer = "Reinforce: <script>x saves 300,000 € a year, for an annuity of 87,417 €."
    assert done.status == 0 and answer in " ".join(done.out.split())
    page = report("out", figures="svg").read_text("utf-8")
    assert "&lt;script&gt;x saves" in page and "<script>x" not in page
    assert (tmp_path / "out/figures/savings.svg").exists()


@pytest.mark.slow
def test_on_a_cluster(cluster, tmp_path):
    case = chain(4, 7).write(tmp_path / "case")
    done = reinforce(case, top=1, scheduler=cluster[0])
    assert by_name(done, "saving") == pytest.approx({"root-a": 300})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"interest": 5}, "--interest must be a fraction from 0 to 0.3, such as 0.05"),
        ({"lifetime": math.nan}, "--lifetime must be a number of years"),
        ({"per_year": 9000}, "at most 8,784, as the case stands for 1 h"),
        ({"top": 0}, "--top must be a whole number"),
        ({"top": 2, "candidates": ["root-a"]}, "--top has no meaning with --candidates"),
        ({"pricing": "midpoint"}, "--pricing"),
        ({"candidates": "none.csv"}, "none.csv: the file is missing"),
        ({"candidates": []}, "no candidate below the header"),
        ({"candidates": ["root-a", "a-ned"]}, r'row 3: .* "a-ned" \(did you mean "a-end"'),
        ({"candidates": ["root-a", "a-root"]}, 'row 3: "root-a" is already in row 2'),
        ({"candidates": {"line": ["root-a"], "cost": -1}}, "row 2: cost -1 is negative"),
        ({"candidates": {"line": ["root-a"], "circuits": 1.5}}, "from 1 to 10, not 1.5"),
        ({"candidates": {"line": ["root-a"], "operator": "tso"}}, 'tso has no line "root-a"'),
        ({"candidates": {"from_bus": ["root"]}}, "both from_bus and to_bus"),
        ({"candidates": {"line": ["root-a"] * 2, "candidate": "x"}}, "row 2 already adds"),
        (
            {"candidates": {"line": ["root-a", "a-end"], "candidate": "x", "cost": [1, None]}},
            "row 3: it has no cost, but another row of its candidate has",
        ),
    ],
)
def test_bad_input_is_refused_before_anything_runs(keywords, message, tmp_path):
    with pytest.raises(InputError, match=message):
        tried(chain(4, 7), tmp_path, **keywords)
    assert not (tmp_path / "runs").exists()


def test_a_line_of_two_operators_needs_its_operator(tmp_path):
    with pytest.raises(InputError, match='east and west each have a line "root-end"; give its'):
        tried(feeders(0, [], names=("east", "west")), tmp_path, candidates=["root-end"])
