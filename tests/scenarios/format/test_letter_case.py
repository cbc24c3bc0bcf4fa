"""Letter case does not matter where only one name fits."""

import pytest
from commands import edit, flexrelay
from harness import play
from systems import asset, day

from flexrelay.market.errors import meant
from flexrelay.study import InputError, compare
from flexrelay.study.plans.plan import make_plan
from flexrelay.study.sweeps.points import read_study


def test_names_that_differ_only_in_case_stay_apart():
    assert [meant(word, ["Ab", "aB", "c"]) for word in ("Ab", "ab", "C")] == ["Ab", "ab", "c"]
    with pytest.raises(InputError, match='unknown DSO "DSO1"'):
        make_plan("pjm5", "fragmented", {"pricing": "fixed", "price": {"dso1": 1, "DSO1": 2}})


def test_in_a_scenario(tmp_path):
    case = day([1, 3], asset("battery", 5, 8, energy_mwh=4)).write(tmp_path / "case")
    cost = play(case, "common").cost
    edit(case / "scenario.toml", 'role = "tso"', 'Role = "TSO"\ngrid_model = "DC"')
    edit(case / "scenario.toml", 'dso = "dso"', 'dso = "Dso"')
    edit(case / "fsp" / "bids.csv", ",tso,", ",TSO,")
    edit(case / "pool" / "assets.csv", ",dso,", ",DSO,")
    edit(case / "tso" / "buses.csv", "need", "Need")
    assert flexrelay("check", case).status == 0 and play(case, "common").cost == cost


def test_in_options():
    def plan(spell):
        options = {
            "pricing": spell("fixed"),
            "price": {spell("dso1"): 3},
            "link": {spell("tso:dso1"): {spell("latency"): 1}},
            "strategy": {spell("fsp-tso"): spell("markup:5")},
            "factors": [
                {
                    "on": spell("price"),
                    "operator": spell("dso1"),
                    "direction": spell("up"),
                    "value": 2,
                }
            ],
        }
        return make_plan(spell("pjm5"), spell("fragmented"), options)

    assert plan(str.upper) == plan(str.lower)


def test_in_a_study():
    def points(spell):
        grid = {"case": "pjm5", "scheme": "common", "procurement": "separate"}
        figure = {"kind": "line", "x": "case", "y": "total_cost"}
        grid, figure = ({spell(k): spell(v) for k, v in each.items()} for each in (grid, figure))
        study, listed = read_study({spell("grid"): grid, "figures": [figure | {"title": "Cost"}]})
        return study.figures, listed

    assert points(str.upper) == points(str.lower)


def test_in_a_comparison_and_its_runs(launcher):
    compared = compare("pjm5", schemes=["Common", "EXACT", "exact"], launcher=launcher)
    assert list(compared.table.scheme) == ["common", "exact"]
    result = compared.result("Exact", "PJM5")
    assert len(result.private_table("DSO1", "Flows")) == 2
    for command in ("audit", "replay", "trace"):
        done = flexrelay(command, result.folder, "--agent", "DSO1", launcher=launcher)
        assert done.status == 0 and "dso1" in done.out
