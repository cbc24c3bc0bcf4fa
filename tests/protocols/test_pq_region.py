"""`pq-region`, against IPOPT and a power flow on the merged grid, and against `exact`."""

import shutil

import pytest
from harness import play
from reference_joint import disputes, least_cost
from systems import Spec, bid
from systems_mixed import mixed

from flexrelay.broker.port_vetting import PortWatch
from flexrelay.market.regions.questions import Questions
from flexrelay.market.regions.region import Delivery
from flexrelay.protocols.messages import SetPoint
from flexrelay.protocols.schemes.pq_region import FlowRegion
from flexrelay.scenarios.format.locate import locate
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import report, run
from flexrelay.study.reports.page import Page
from flexrelay.study.reports.regions import regions_chart
from flexrelay.study.reports.run_data import RunData


def short_of_mvar(*more_bids):
    """The TSO's line is full, and each Mvar from the DSO's inverter makes room for cheap MW."""
    plant = {"bus": "plant", "generation_mw": 30, "q_min_mvar": -50, "q_max_mvar": 50}
    town = {"bus": "town", "load_mw": 30, "load_mvar": 20}
    ohm = {"r_pu": 0.002, "x_pu": 0.02}
    line = {"from_bus": "plant", "to_bus": "town", "limit_mva": 36, **ohm}
    far = {"bus": "far", "load_mw": 10, "load_mvar": 2, "q_min_mvar": -8, "q_max_mvar": 8}
    feeder = {
        "buses": [{"bus": "root"}, far],
        "lines": [{"from_bus": "root", "to_bus": "far", **ohm}],
    }
    grids = {"tso": {"buses": [plant, town], "lines": [line]}, "dso": feeder}
    port = {"dso": "dso", "tso_bus": "town", "dso_bus": "root", "min_mw": -50, "max_mw": 50}
    bids = [bid("cheap", "tso", "plant", "up", 20, 40), bid("dear", "tso", "town", "up", 20, 200)]
    bids += [bid("local", "dso", "far", "up", 9, 100), *more_bids]
    grids = {name: grid | {"grid_model": "ac"} for name, grid in grids.items()}
    return Spec(grids, [port | {"v_pu": 1.0}], bids)


def test_the_parent_buys_the_mvar_that_make_room_on_its_line(tmp_path):
    played = play(case := short_of_mvar().write(tmp_path / "case"), "pq-region")
    assert played.status == "safe" and not disputes(case, played).broken
    assert played.cost == pytest.approx(least_cost(case).cost, rel=2e-3)
    (chosen,) = played.bodies("SetPoint")
    assert chosen["split"][0] == pytest.approx(2 - 8, abs=0.1)
    assert played.summary.communication.rounds == 2


def test_an_indivisible_bid_is_never_mixed(tmp_path):
    block = bid("block", "dso", "far", "up", 12, 55) | {"min_mw": 12}
    played = play(case := short_of_mvar(block).write(tmp_path / "c"), "pq-region")
    assert len(played.bodies("FlowRegion")[0]["parts"]) == 2
    assert played.status == "safe" and not disputes(case, played).broken
    assert played.cost == pytest.approx(least_cost(case).cost, rel=2e-3)


def test_a_dso_that_cannot_clear_at_the_announced_voltage_asks_for_another(tmp_path):
    spec = short_of_mvar()
    del spec.interfaces[0]["v_pu"]
    spec.interfaces[0]["shared_voltage"] = True
    for name, low, high in (("tso", 0.95, 1.05), ("dso", 0.96, 0.98)):
        spec.grids[name]["buses"][1] |= {"v_min_pu": low, "v_max_pu": high}
    played = play(case := spec.write(tmp_path / "case"), "pq-region", max_points=9)
    assert all(rise < 0 < fall for *_, fall, rise, _ in played.bodies("FlowRegion")[0]["parts"][0])
    assert played.status == "safe" and not disputes(case, played).broken


def test_taps_with_steps_deliver_the_chosen_point_safely(tmp_path):
    case = shutil.copytree(locate("three-levels-single"), tmp_path / "case")
    for table in (case / dso / "lines.csv" for dso in ("region", "farmland", "town")):
        header, *rows = table.read_text("utf-8").splitlines()
        rows = [row + "," + "0.0125" * (",0.9,1.1" in row) for row in rows]
        table.write_text("\n".join([f"{header},ratio_step", *rows]), "utf-8")
    played = play(case, "pq-region", max_points=12)
    assert played.status == "safe" and not disputes(case, played).broken
    ratio = played.table("town", "controls").query("kind == 'ratio'").value.item()
    assert (ratio - 1) / 0.0125 == pytest.approx(round((ratio - 1) / 0.0125), abs=1e-6)


def test_a_cascade_takes_one_pass_up_and_one_down_and_each_dso_delivers_its_point():
    played = play(case := locate("three-levels-single"), "pq-region")
    assert played.status == "safe" and not disputes(case, played).broken
    assert 1 - 1e-4 < played.cost / least_cost(case).cost < 1.01
    assert played.summary.communication.rounds == 4
    chosen = sorted(point["flow_mw"] for point in played.bodies("SetPoint"))
    assert sorted(at.flow_mw for at in played.summary.interfaces) == pytest.approx(chosen, abs=1e-3)


@pytest.mark.parametrize("case", ["pjm5", "forwarding-c", "cascade-3"])
def test_where_mvar_are_worth_nothing_it_costs_what_exact_does(case):
    played = play(case, "pq-region")
    assert played.status == "safe"
    assert played.cost == pytest.approx(play(case, "exact").cost, rel=1e-4)


@pytest.mark.parametrize("features", [["minimums"], ["groups", "cascade"], ["battery"]], ids=str)
def test_it_takes_indivisible_bids_and_storage_as_aggregation_does(features, tmp_path):
    case = mixed(features, 0).write(tmp_path / "case")
    played, ladders = play(case, "pq-region"), play(case, "aggregation")
    assert played.status == "safe" and played.summary.one_by_one == ladders.summary.one_by_one
    assert (
        play(case, "common").cost - 1e-4 <= played.cost <= ladders.cost + 0.01 * abs(ladders.cost)
    )


def test_the_questions_find_every_corner_of_a_region_and_then_stop():
    corners = {Delivery(p, q, 9.0 * p * p + q * q) for p in range(-2, 3) for q in range(-1, 2)}
    questions, found = Questions(50.0), []
    for _, (mw, mvar) in zip(range(100), questions, strict=False):
        found.append(min(sorted(corners), key=lambda at: at.cost + mw * at.mw + mvar * at.mvar))
        questions.note((mw, mvar), found[-1])
    assert {*found} == corners and len(found) < 100


def test_the_broker_vets_a_region_and_its_answer():
    watch = PortWatch(read_system(locate("three-levels-single")), "town")
    watch.note(region := FlowRegion(((Delivery(1, 0, 5),),)))
    good = [region, SetPoint(1.0, 3.0, (0.0, 100.0), axis_prices=(3.0, 0.0))]
    bad = [FlowRegion(()), FlowRegion(((),)), FlowRegion(((Delivery(1, 0, 5, -1),),)), SetPoint(1)]
    assert [any(watch.faults(own)) for own in good + bad] == [False] * 2 + [True] * 4


def test_the_broker_wants_each_substations_part_of_a_point():
    watch = PortWatch(read_system(locate("three-levels")), "region")
    points = Delivery(3, 1, 5, split=(1, 2, 0, 1)), Delivery(3, 1, 5)
    faults = [[*watch.faults(FlowRegion(((point,),)))] for point in points]
    assert faults == [[], ["each point's split needs 4 entries"]]


def test_the_report_sums_a_chosen_point_over_the_substations(tmp_path, launcher):
    case = mixed(["substations"], 0).write(tmp_path / "case")
    result = run(case, "pq-region", launcher=launcher)
    axes = regions_chart(RunData(result, Page(None, public=True))).figure.axes
    (own,) = (each for each in axes if each.get_title().startswith("dso0"))
    flow_mw = result.interfaces.query("dso == 'dso0'").flow_mw.sum()
    assert own.lines[0].get_xdata()[0] == pytest.approx(flow_mw, abs=1e-5)


def test_the_report_draws_the_region_and_the_chosen_point(tmp_path, launcher):
    result = run(short_of_mvar().write(tmp_path / "case"), "pq-region", launcher=launcher)
    data = RunData(result, Page(None, public=True))
    ((_, sent),), ((_, chosen),) = data.said(FlowRegion), data.said(SetPoint)
    axes = regions_chart(data).figure.axes[0]
    assert axes.collections[0].get_offsets().tolist() == [[*p[:2]] for p in sent.parts[0]]
    assert axes.lines[0].get_xydata().tolist() == [[*chosen.axes]]
    outline = axes.patches[0].get_path()
    assert all(outline.contains_point(p[:2], radius=1e-4) for p in sent.parts[0])
    assert "Regions of flows" in report(result.folder).read_text("utf-8")
