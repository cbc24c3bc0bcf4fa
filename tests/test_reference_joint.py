"""The judge of any mix, against PGLib's published costs, pandapower and simpler judges."""

from types import SimpleNamespace

import pandapower as pp
import pandas as pd
import pytest
from harness import play
from reference import common_cost
from reference_ac import Judge
from reference_cascade import margins, random_cascade
from reference_joint import disputes, least_cost
from reference_ties import enumerated_cost, with_ties
from systems import Spec, bid, line, random_system
from systems_ac import random_ac_system
from systems_controls import controlled
from systems_joint import joint_system, pglib_alone
from systems_mixed import mixed


def as_played(optimum):
    """IPOPT's solution, in the shape of a run's result."""

    def table(operator, name):
        own = [(*key, value) for key, value in optimum.settings.items() if key[1] == operator]
        rows = pd.DataFrame(own, columns=["period", "operator", "kind", "at", "value"])
        if name == "controls":
            return rows[rows.kind != "v_pu"]
        return rows[rows.kind == "v_pu"].rename(columns={"at": "bus", "value": "v_pu"})

    awards = [
        (period, fsp, None, SimpleNamespace(bid=name, mw=amount, mvar=0))
        for (period, fsp, name), amount in optimum.amounts.items()
    ]
    summary = SimpleNamespace(interfaces=())
    return SimpleNamespace(table=table, awards_by_period=lambda: awards, summary=summary)


def by_pandapower(spec, optimum):
    """The voltages and the slack's power. A shared interface is one bus, and every line is a
    pi circuit in p.u., or a transformer where it has a ratio."""
    net, at = pp.create_empty_network(sn_mva=100), {}
    for port in spec.interfaces:
        above = port.get("parent", "tso"), port.get("parent_bus") or port["tso_bus"]
        if above not in at:
            at[above] = pp.create_bus(net, 100)
        at[port["dso"], port["dso_bus"]] = at[above]
    for name, grid in spec.grids.items():
        for bus in grid["buses"]:
            if (key := (name, bus["bus"])) not in at:
                at[key] = pp.create_bus(net, 100)
            mw = bus.get("load_mw", 0) - bus.get("generation_mw", 0)
            mvar = bus.get("load_mvar", 0) - optimum.settings.get((1, name, "mvar", key[1]), 0)
            pp.create_load(net, at[key], mw, mvar)
            pp.create_shunt(net, at[key], bus.get("shunt_mvar", 0))
        for row in grid["lines"]:
            ends, base = (row["from_bus"], row["to_bus"]), grid.get("base_mva", 100)
            a, b = (at[name, bus] for bus in ends)
            r, x, charging = row["r_pu"], row["x_pu"], row.get("b_pu", 0) / 2
            ratio = optimum.settings.get((1, name, "ratio", "-".join(ends)), row.get("ratio", 1))
            if ratio == 1:
                pp.create_impedance(net, a, b, r, x, base, bf_pu=charging)
            else:
                assert not charging
                terms = (base, 100 * ratio, 100, 100 * r, 100 * abs(r + 1j * x), 0, 0)
                pp.create_transformer_from_parameters(net, a, b, *terms, row.get("shift_deg", 0))
    amounts = {name: amount for (_, _, name), amount in optimum.amounts.items()}
    for row in spec.bids:
        mw = amounts[row["bid"]] * (1 if row["direction"] == "up" else -1)
        pp.create_sgen(net, at[row["operator"], row["bus"]], mw)
    for row in spec.tables["plants/assets.csv"]:
        mw, mvar = (
            amounts[f"{row['asset']}{unit}-up"] - amounts[f"{row['asset']}{unit}-down"]
            for unit in ("", "-mvar")
        )
        mw += row.get("schedule_mw", row["capacity_mw"])
        pp.create_sgen(net, at[row["operator"], row["bus"]], mw, mvar)
    first = spec.grids["tso"]["buses"][0]["bus"]
    pp.create_ext_grid(net, at["tso", first], optimum.settings[1, "tso", "v_pu", first])
    pp.runpp(net, init="dc", numba=False, tolerance_mva=1e-10)
    voltages = {key: net.res_bus.vm_pu[bus] for key, bus in at.items()}
    return voltages, complex(*net.res_ext_grid.iloc[0])


@pytest.mark.parametrize(
    ("case", "published"),
    [("case14", 2.1781e3), ("case30", 8.2085e3), ("case118", 9.7214e4), ("case300", 5.6522e5)],
)
def test_pglibs_published_costs(tmp_path, case, published):
    spec, scheduled = pglib_alone(case)
    optimum = least_cost(folder := spec.write(tmp_path / "case"))
    # The figures have five digits.
    assert scheduled + optimum.cost == pytest.approx(published, rel=2.5e-5)
    assert disputes(folder, as_played(optimum)).broken == []


@pytest.mark.parametrize(("seed", "pglib"), [(1, None), (2, "case14")])
def test_pandapower_finds_the_optimums_voltages_and_needs_no_slack(tmp_path, seed, pglib):
    spec = joint_system(seed, pglib)
    optimum = least_cost(spec.write(tmp_path / "joint"))
    voltages, slack_mva = by_pandapower(spec, optimum)
    assert abs(slack_mva) < 1e-5
    own = {(name, bus): optimum.settings[1, name, "v_pu", bus] for name, bus in voltages}
    assert own == pytest.approx(voltages, abs=1e-7)


@pytest.mark.parametrize(
    "features",
    [
        {},
        {"steps": True},
        {"batteries": True},
        {"tso_model": "dc"},
        {"shared": False},
        {"leaf_model": "dc"},
        {"leaf_model": "lindistflow"},
        {"indivisible": True},
    ],
    ids=str,
)
def test_the_power_flow_agrees_with_the_optimum(tmp_path, features):
    folder = joint_system(3, **features).write(tmp_path / "joint")
    optimum = least_cost(folder, steps=True)
    found = disputes(folder, as_played(optimum))
    assert found.broken == []
    assert found.voltage_pu < 1e-7
    assert found.cost == pytest.approx(optimum.cost)


@pytest.mark.parametrize("model", ["ac", "lindistflow"])
def test_feeders_alone_agree_with_a_run(tmp_path, model):
    folder = controlled(1, model).write(tmp_path / "feeders")
    found = disputes(folder, played := play(folder, "common"))
    assert found.broken == []
    assert max(found.voltage_pu, found.flow_mw) < 1e-7
    assert found.cost == pytest.approx(played.cost)


@pytest.mark.parametrize("model", ["ac", "lindistflow"])
def test_the_search_of_steps_finds_the_best_of_all_positions(tmp_path, model):
    spec = controlled(0, model, step=0.015)
    folder, middle = (
        spec.write(tmp_path / "feeders"),
        spec.grids["dso0"]["lines"][0].get("ratio", 1),
    )
    costs = [least_cost(folder, ratios={"dso0": middle + 0.015 * i}).cost for i in range(-3, 4)]
    best = min(cost for cost in costs if cost is not None)
    assert least_cost(folder, steps=True).cost == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_it_agrees_with_simpler_judges(tmp_path, seed):
    tied = with_ties(random_system(seed), seed, periods=3, most=4)
    cascade = random_cascade(seed, substations=2, minimums=True)
    feeders = random_ac_system(seed, "overvoltage")
    for name, spec, least in (
        ("tied", tied, enumerated_cost(tied)),
        ("cascade", cascade, common_cost(cascade, margins)),
        ("ac", feeders, Judge(feeders).least_cost()),
    ):
        assert least_cost(spec.write(tmp_path / name)).cost == pytest.approx(least, abs=1e-3)


@pytest.mark.parametrize("model", [[], ["ac"]], ids=["milp", "ipopt"])
@pytest.mark.parametrize(
    ("feature", "rule"),
    [
        *(("groups", kind) for kind in ("exclusive", "multipart", "inclusive")),
        *(("conditions", kind) for kind in ("available_if", "unavailable_if")),
        *((feature, "minimum") for feature in ("minimums", "tso-minimums")),
        *((feature, "energy") for feature in ("battery", "tso-battery", "fleet")),
        *(("blocks", kind) for kind in ("block", "exclusive")),
        *(("resting", kind) for kind in ("duration", "rest")),
        ("negative", "one way"),
        ("reactive", "inverter"),
    ],
)
def test_a_rule_costs_money_and_its_breach_is_named(tmp_path, feature, rule, model):
    for seed in range(30):
        folder = mixed([feature, *model], seed).write(tmp_path / str(seed))
        kept, dropped = least_cost(folder), least_cost(folder, without=[rule])
        assert disputes(folder, as_played(kept)).broken == []
        if dropped.cost < kept.cost - 0.1:
            broken = disputes(folder, as_played(dropped)).broken
            assert {text.rpartition("breaks the rule: ")[2] for text in broken} == {rule}
            return
    pytest.fail("the rule never binds")


def unlimited(operator):
    def change(spec):
        for row in spec.grids[operator]["lines"]:
            row["limit_mw"] = None

    return change


@pytest.mark.parametrize(
    ("feature", "change", "words"),
    [
        ("n-1", lambda spec: spec.grids["tso"].pop("security"), "MW without tso line"),
        ("battery", unlimited("tso"), "tso line"),
        ("cascade", unlimited("low"), "low line"),
        ("three-deep", unlimited("lowest"), "lowest line"),
        ("substations", lambda spec: spec.interfaces.pop(1), "line"),
        ("substations-below", lambda spec: spec.interfaces.pop(2), "line"),
        ("lindistflow", lambda spec: spec.grids["dso0"].update(grid_model="dc"), "voltage"),
        ("ac", lambda spec: spec.grids["dso0"].update(grid_model="lindistflow"), "lack of MW"),
        ("taps", lambda spec: spec.grids["dso0"]["lines"][0].pop("ratio_step"), "no position"),
    ],
)
def test_a_grids_feature_moves_the_cost_and_its_breach_is_named(tmp_path, feature, change, words):
    for seed in range(30):
        folder = (spec := mixed([feature], seed)).write(tmp_path / str(seed))
        change(spec)
        other = least_cost(spec.write(tmp_path / f"other{seed}"), steps=True)
        if other.cost < least_cost(folder, steps=True).cost - 0.1:
            assert any(words in text for text in disputes(folder, as_played(other)).broken)
            return
    pytest.fail("the feature never costs anything")


def test_each_kind_of_breach_is_named(tmp_path):
    spec = joint_system(1)
    played = as_played(least_cost(spec.write(tmp_path / "sound")))
    hv0, mv0 = spec.grids["hv0"], spec.grids["mv0"]
    hv0["lines"][0] |= {"limit_mva": 0.1, "limit_mw": 0.1, "limit_mvar": 0.01}
    hv0["lines"][1] |= {"min_angle_deg": 40}
    mv0["buses"][1]["v_max_pu"] = 0.951
    mv0["buses"][2]["load_mw"] += 0.01
    mv0["buses"][2]["load_mvar"] += 0.01
    mv0["lines"][0]["ratio_step"] = 0.09
    spec.interfaces[0] |= {"min_mw": 199, "min_mvar": 199}
    spec.tables["plants/assets.csv"][0]["reactive_share"] = 1e-6
    for bus in spec.grids["tso"]["buses"]:
        bus |= {"q_min_mvar": 0, "q_max_mvar": 0} if "q_min_mvar" in bus else {}
    broken = "\n".join(disputes(spec.write(tmp_path / "tight"), played).broken)
    expected = [f"hv0 line h0-h1 {what} is" for what in ("loading²", "MW", "Mvar")]
    expected += ["h1-h2 angle", "mv0 bus bar voltage", "lack of MW", "lack of Mvar", "tso bus"]
    expected += ["mv0 tap", "station0 MW", "station0 Mvar", "wind Mvar in period 1"]
    assert [text for text in expected if text not in broken] == []


@pytest.mark.parametrize("q_max_mvar", [None, 2, 100])
@pytest.mark.parametrize("controls", ["all", "fixed"])
def test_a_set_point_holds_as_far_as_its_range_allows(tmp_path, q_max_mvar, controls):
    """The first line is a coupler."""
    far = {"bus": "c", "load_mw": 50, "load_mvar": 20, "v_set_pu": 0.99, "q_max_mvar": q_max_mvar}
    buses = [{"bus": "a", "v_set_pu": 1}, {"bus": "b"}, far]
    lines = [line("a", "b", x_pu=0), line("b", "c", r_pu=0.05)]
    grids = {"tso": {"grid_model": "ac", "buses": buses, "lines": lines}}
    folder = Spec(grids, [], [bid("up", "tso", "a", "up", 100, 10)]).write(tmp_path / "line")
    optimum = least_cost(folder, controls)
    v_pu, mvar = (optimum.settings.get((1, "tso", kind, "c")) for kind in ("v_pu", "mvar"))
    if q_max_mvar == 2:
        assert v_pu < 0.96 and mvar == pytest.approx(2, abs=1e-4)
    elif q_max_mvar and controls == "all":
        # Losses are least where the line carries almost no reactive power.
        assert v_pu < 0.98 and mvar == pytest.approx(20, abs=4)
    else:
        assert v_pu == pytest.approx(0.99, abs=1e-6)
    assert disputes(folder, as_played(optimum), controls).broken == []
