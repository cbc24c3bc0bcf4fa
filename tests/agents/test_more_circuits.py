"""More circuits beside a line, against the same grid edited by hand."""

import copy
import random

import pytest
from harness import play
from reference import common_cost
from systems import bid, feeders, line, profiles, random_system
from systems_controls import controlled
from systems_outages import secured

from flexrelay.agents.reinforcing import with_circuits
from flexrelay.market.errors import InputError
from flexrelay.market.factors import Factor
from flexrelay.scenarios.format.grids import read_grid_series
from flexrelay.scenarios.format.public import read_system

RELIEF = [bid("local", "dso", "end", "up", 20, 100), bid("down", "tso", "t", "down", 20, 0)]


def reinforced(case, *lines, operator="dso", count=1, scheme="common"):
    factors = [{"on": "circuits", "value": count, "operator": operator, "line": x} for x in lines]
    return play(case, scheme, settings={"factors": factors})


def series(case, *lines):
    grids = read_grid_series(case, read_system(case), "dso")
    for wanted in lines:
        grids = with_circuits(grids, Factor("circuits", 1, line=wanted), "dso")
    return grids


def feeder(*lines, buses=(), **keys):
    """10 MW of load, of which each MW that the lines cannot bring costs 100 €."""
    spec = feeders(0, RELIEF, load_mw=10)
    spec.grids["dso"] |= {"lines": list(lines), **keys}
    spec.grids["dso"]["buses"] += [{"bus": name} for name in buses]
    return spec


def doubled(spec, seed):
    """A copy with one of dso0's lines twice, and that line's label."""
    twin = copy.deepcopy(spec)
    rows = twin.grids["dso0"]["lines"]
    at = random.Random(seed).randrange(len(rows))
    ends = [f"{row['from_bus']}-{row['to_bus']}" for row in rows]
    number = ends[: at + 1].count(ends[at])
    rows.append(dict(rows[at]))
    return twin, ends[at] + f" (circuit {number})" * (number > 1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("secure", [False, True])
def test_a_meshed_grid_costs_what_the_reference_finds_with_a_second_row(seed, secure, tmp_path):
    spec = random_system(seed, "meshed")
    spec = secured(spec, seed) if secure else spec
    twin, label = doubled(spec, seed)
    played = reinforced(spec.write(tmp_path / "case"), label, operator="dso0")
    assert played.cost == pytest.approx(common_cost(twin), abs=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_the_taps_of_both_transformers_move_together(seed, tmp_path):
    spec = controlled(seed)
    twin = copy.deepcopy(spec)
    rows = twin.grids["dso0"]["lines"]
    rows.append(dict(rows[0]))
    label = f"{rows[0]['from_bus']}-{rows[0]['to_bus']}"
    played = reinforced(spec.write(tmp_path / "case"), label, operator="dso0")
    by_hand = play(twin.write(tmp_path / "twin"), "common")
    assert (played.status, played.cost) == ("safe", pytest.approx(by_hand.cost))
    assert [tap.tap for tap in played.summary.controls.taps if tap.dso == "dso0"] == [label]


@pytest.mark.parametrize("scheme", ["common", "exact"])
@pytest.mark.parametrize(
    ("times", "count", "circuits"), [(1, 0, 1), (1, 1, 2), (2, 1, 3), (1, 2, 3)]
)
def test_under_lindistflow_the_voltage_falls_less(times, count, circuits, scheme, tmp_path):
    spec = feeder(line("root", "end", r_pu=4.75), grid_model="lindistflow")
    case = spec.write(tmp_path / "case")
    played = reinforced(case, *["root-end"] * times, count=count, scheme=scheme)
    # One circuit brings (1 − 0.9²) / (2 × 4.75) p.u., which is 2 MW.
    assert played.cost == pytest.approx(100 * (10 - 2 * circuits))


def test_the_row_that_stands_for_two_has_the_ac_power_flow_of_two(tmp_path):
    row = line("root", "end", r_pu=0.3, b_pu=0.02, g_pu=0.001, ratio=0.98, limit_mva=6)
    one = series(feeder(row, grid_model="lindistflow").write(tmp_path / "radial"), "root-end")
    (merged,) = one.base.lines
    keys = {key: getattr(merged, key) for key in row}
    costs = [
        play(feeder(*rows, grid_model="ac").write(tmp_path / name), "common")
        for name, rows in (("one", [keys]), ("two", [row, row]))
    ]
    assert merged.limit_mva == 12 and costs[0].cost == pytest.approx(costs[1].cost, rel=1e-6)
    v_pu = [list(own.table("dso", "voltages")["v_pu"]) for own in costs]
    assert v_pu[0] == pytest.approx(v_pu[1])


@pytest.mark.parametrize("model", ["dc", "lindistflow", "ac"])
def test_two_couplers_carry_twice_as_much(model, tmp_path):
    case = feeder(line("root", "end", 3, x_pu=0), grid_model=model).write(tmp_path / "case")
    assert reinforced(case, "end-root").cost == pytest.approx(400, rel=1e-3)


@pytest.mark.parametrize("x_pu", [0, 0.1])
@pytest.mark.parametrize(("equipment", "carried_mw"), [(None, 4), ("never", 6)])
def test_under_n_1_one_of_the_two_may_be_lost(x_pu, equipment, carried_mw, tmp_path):
    row = line("root", "end", 3, x_pu, emergency_limit_mw=4, equipment=equipment)
    case = feeder(row, security="n-1").write(tmp_path / "case")
    assert reinforced(case, "root-end").cost == pytest.approx(100 * (10 - carried_mw))


def test_a_circuit_beside_a_double_line_is_not_lost_with_its_tower(tmp_path):
    tower = [line("root", "end", 3, equipment="tower")] * 2
    case = feeder(*tower, line("root", "end", 3), security="n-1").write(tmp_path / "case")
    assert play(case, "common").cost == pytest.approx(700)
    assert reinforced(case, "root-end").cost == pytest.approx(400)


def test_a_second_transformer_has_all_three_windings_and_is_lost_whole(tmp_path):
    def windings(star, name):
        ends = (("root", star), (star, "end"), (star, "third"))
        return [line(*own, 3, equipment=name) for own in ends]

    def case(name, *units):
        rows = [row for unit in units for row in windings(f"star-{unit}", unit)]
        buses = ["third", *(f"star-{unit}" for unit in units)]
        return feeder(*rows, buses=buses, security="n-1").write(tmp_path / name)

    two = case("two", "a", "b")
    assert reinforced(two, "star-a-end").cost == pytest.approx(400)
    assert play(case("three", "a", "b", "c"), "common").cost == pytest.approx(400)
    assert [x.equipment for x in series(two, "star-a-end").base.lines[6:]] == ["a (new 1)"] * 3


@pytest.mark.parametrize("model", ["dc", "lindistflow"])
def test_the_new_circuit_follows_the_limit_profile(model, tmp_path):
    spec = feeder(line("root", "end", 4, limit_profile="cool", name="Mill lane"), grid_model=model)
    spec.periods, spec.tables = {"count": 2}, {"dso/profiles.csv": profiles(cool=[1, 0.5])}
    played = reinforced(spec.write(tmp_path / "case"), "mill lane")
    assert [own.total_cost for own in played.summary.periods] == pytest.approx([200, 600])
    assert set(played.table("dso", "flows")["name"]) == {"Mill lane"} | (
        {"Mill lane (new 1)"} if model == "dc" else set()
    )


def test_a_line_among_several_circuits_is_picked_by_its_number_or_its_name(tmp_path):
    rows = [line("root", "end", 1, name="A (new 1)"), line("root", "end", 2)]
    case = feeder(*rows, line("end", "root", 3, name="A")).write(tmp_path / "case")
    wanted = ("root-end", "root-end (circuit 2)", "end-root", "A")
    assert [series(case, own).base.lines[-1].limit_mw for own in wanted] == [1, 2, 3, 3]
    assert series(case, "A", "A").line_names[3:] == ["A (new 2)", "A (new 3)"]


def test_an_unknown_or_doubtful_line_is_refused(tmp_path):
    ends = (("root", "end"), ("root", "a-b"), ("root-a", "b"), ("end", "b"))
    case = feeder(*(line(*own) for own in ends), buses=["a-b", "root-a", "b"]).write(tmp_path / "c")
    with pytest.raises(InputError, match=r'on dso: unknown line "root-ned" \(did you mean "root-e'):
        series(case, "root-ned")
    with pytest.raises(InputError, match="may be the line from root to a-b or from root-a to b"):
        series(case, "root-a-b")
