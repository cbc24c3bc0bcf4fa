"""What a result shows where grids are solved together."""

import math

import pytest
from commands import flexrelay
from harness import play
from reference_joint import disputes
from systems import Spec, bid, interface, line

from flexrelay.study import compare, run, sweep

R_PU, LOAD_MW = 0.2, 10.0


def received_pu(sent_pu, r_pu, load_mw):
    """At the end of a resistance, on a base of 100 MVA."""
    return (sent_pu + math.sqrt(sent_pu**2 - 4 * r_pu * load_mw / 100)) / 2


def two_substations(model, coupled):
    """Two like lines feed one load, each from a substation of its own."""
    lines = [line(at, "end", x_pu=1e-6, r_pu=R_PU) for at in "ab"]
    lines += [line("a", "b", x_pu=0)] * coupled
    buses = [{"bus": "a"}, {"bus": "b"}, {"bus": "end", "load_mw": LOAD_MW}]
    above = [{"bus": "t", "generation_mw": LOAD_MW}, {"bus": "u"}, {"bus": "v"}]
    grids = {
        "tso": {"buses": above, "lines": [line("t", "u"), line("t", "v")]},
        "dso": {"buses": buses, "lines": lines, "grid_model": model},
    }
    ties = [interface("dso", "u", "a"), interface("dso", "v", "b")]
    return Spec(grids, ties, [bid("more", "tso", "t", "up", 5, 50)])


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize(("model", "ac_check"), [("ac", False), ("ac", True), ("dc", True)])
def test_the_ac_flow_is_that_of_all_substations(model, ac_check, coupled, tmp_path):
    case = two_substations(model, coupled).write(tmp_path / "case")
    summary = play(case, "common", settings={"ac_check": ac_check}).summary
    v_pu, check = received_pu(1.0, R_PU / 2, LOAD_MW), summary.ac_check["dso"]
    assert summary.status == "safe" and not summary.warnings
    assert check.ac_v_min_pu == pytest.approx(v_pu, abs=1e-6)
    assert check.ac_flow_mw == pytest.approx(LOAD_MW / v_pu, abs=1e-4)
    assert check.losses_mw == pytest.approx(LOAD_MW / v_pu - LOAD_MW, abs=1e-4)


def test_the_check_holds_each_substation_to_its_limit(tmp_path):
    spec = two_substations("dc", coupled=False)
    spec.interfaces[1]["max_mw"] = 5.01
    summary = play(spec.write(tmp_path / "case"), "common", settings={"ac_check": True}).summary
    (broken,) = summary.ac_check["dso"].violations
    assert summary.status == "safe" and summary.unsafe_under_ac and "bus v" in broken.element
    assert broken.value == pytest.approx(5 / received_pu(1.0, R_PU / 2, LOAD_MW), abs=1e-4)


@pytest.mark.parametrize("above", ["tso", "region"])
def test_an_ac_grid_can_fail_the_check_by_a_linear_childs_losses(above, tmp_path):
    def feeder(model, **end):
        buses = [{"bus": "root", "v_set_pu": 1.0}, {"bus": "end", **end}]
        lines = [line("root", "end", x_pu=1e-6, r_pu=R_PU)]
        return {"buses": buses, "lines": lines, "grid_model": model}

    least_pu = received_pu(1.0, R_PU, LOAD_MW) - 1e-4
    grids = {
        "tso": {"buses": [{"bus": "root"}], "lines": []},
        above: feeder("ac", v_min_pu=least_pu),
    }
    grids["town"] = feeder("lindistflow", load_mw=LOAD_MW)
    ties = [interface("town", "end") | {"parent": above}]
    ties[0]["parent_bus"] = ties[0].pop("tso_bus")
    ties += [interface("region", "root")] * (above != "tso")
    spec = Spec(grids, ties, [bid("more", "tso", "root", "up", 20, 50)])
    summary = play(spec.write(tmp_path / "case"), "common", settings={"ac_check": True}).summary
    drawn_mw = LOAD_MW / received_pu(1.0, R_PU, LOAD_MW)
    (broken,) = summary.ac_check[above].violations
    assert summary.status == "safe" and summary.unsafe_under_ac
    assert broken.value == pytest.approx(received_pu(1.0, R_PU, drawn_mw), abs=1e-6)
    assert f"under AC, in {above} the voltage at bus end" in summary.warnings[0]


def test_a_check_with_no_solution_names_the_grid_once(tmp_path):
    spec = two_substations("dc", coupled=False)
    for row in spec.grids["dso"]["lines"]:
        row["r_pu"] = 50
    summary = play(spec.write(tmp_path / "case"), "common", settings={"ac_check": True}).summary
    assert summary.status == "safe" and summary.unsafe_under_ac
    assert summary.warnings == ["the AC power flow of dso has no solution; check r_pu and base_mva"]


def test_an_ac_tso_has_figures_like_a_dsos(tmp_path):
    spec = two_substations("ac", coupled=False)
    spec.grids["tso"]["grid_model"] = "ac"
    spec.grids["tso"]["buses"][0] |= {"v_set_pu": 1.0, "q_min_mvar": -9, "q_max_mvar": 9}
    for row in spec.grids["tso"]["lines"]:
        row |= {"r_pu": 0.1, "ratio_min": 0.95, "ratio_max": 1.05}
    played = play(case := spec.write(tmp_path / "case"), "common")
    summary, found = played.summary, disputes(case, played)
    assert not found.broken and found.flow_mw < 1e-3 and found.voltage_pu < 1e-5
    assert list(summary.ac_check) == ["tso", "dso"] and summary.unsafe_under_ac is None
    losses_mw = sum(check.losses_mw for check in summary.ac_check.values())
    assert losses_mw == pytest.approx(summary.fsps["fsp"].up_mwh, abs=1e-3)
    assert summary.ac_check["tso"].ac_v_max_pu == played.table("tso", "voltages").v_pu.max()
    assert [(tap.dso, tap.tap) for tap in summary.controls.taps] == [("tso", "t-u"), ("tso", "t-v")]
    assert summary.controls.mvarh["tso"] > 0


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_the_power_flows_rounds_are_shown_only_if_there_are_any(model, launcher, tmp_path):
    case, is_joint = two_substations(model, False).write(tmp_path / "case"), model == "ac"
    result = run(case, "sequential", launcher=launcher, out=tmp_path / "run")
    answers = (result.folder / "messages.jsonl").read_text().count('"PortState"')
    assert result.communication.get("power_flow_rounds", 0) == 2 * answers
    assert result.communication["rounds"] == 2 and bool(answers) == is_joint
    assert ("power_flow_rounds" in (result.folder / "result.json").read_text()) == is_joint
    assert (f"together took {2 * answers} more rounds" in result._repr_html_()) == is_joint
    compared = compare(case, schemes="sequential", launcher=launcher, out=tmp_path / "compared")
    assert ("power-" in repr(compared)) == is_joint
    grid = {"case": str(case), "scheme": "sequential"}
    swept = sweep({"grid": grid}, out=tmp_path / "swept", workers=1)
    for table in (compared.table, swept.table):
        counts = table.query("scheme == 'sequential'").get("power_flow_rounds", [0])
        assert list(counts) == [2 * answers]
    for folder in ("run", "compared", "swept"):
        assert flexrelay("report", tmp_path / folder).status == 0
        page = (tmp_path / folder / "report.html").read_text("utf-8")
        assert ("power-flow rounds" in page) == is_joint


def test_the_trace_puts_announced_voltages_before_the_market(launcher, tmp_path):
    case = two_substations("ac", False).write(tmp_path / "case")
    result = run(case, "fragmented", launcher=launcher)
    before, after = flexrelay("trace", result.folder).out.split("\nround 1\n")
    assert "PortState" in before and "PortState" in after.partition("after the market")[2]


def test_a_search_that_is_cut_short_names_the_limit_that_was_set():
    summary = play("three-levels", "exact", max_iterations=6).summary
    assert summary.status == "safe" and summary.converged is False
    assert "exact cut its search short to end on a safe dispatch within 6 " in summary.warnings[0]
