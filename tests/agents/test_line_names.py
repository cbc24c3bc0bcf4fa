"""Lines with names, and buses with places."""

import pytest
from harness import play
from systems import RESERVES, bid, day, feeders, line, random_system
from systems_controls import controlled, tapped_day
from systems_outages import secured
from systems_uncertain import park

from flexrelay.study import InputError, Scenario, run


def labelled(spec):
    """The names sort the other way round than the rows."""
    for operator, grid in spec.grids.items():
        for i, row in enumerate(grid["lines"]):
            row["name"] = f"{operator} cable {99 - i}"
        for i, row in enumerate(grid["buses"]):
            row |= {"x": 13.4 + i, "y": -52.5}
    return spec


@pytest.mark.parametrize("scheme", ["common", "idealized", "exact", "flow-based", "filtering"])
@pytest.mark.parametrize("kind", ["n-1", "taps"])
def test_names_and_places_change_no_message(kind, scheme, tmp_path):
    def spec():
        if kind == "taps":
            return controlled(1, "lindistflow")
        return secured(random_system(3, "meshed"), 3)

    plain = play(spec().write(tmp_path / "plain"), scheme)
    named = play(labelled(spec()).write(tmp_path / "named"), scheme)
    assert (named.status, named.cost) == (plain.status, plain.cost) and plain.cost
    assert [bytes(x.body) for x in named.journal] == [bytes(x.body) for x in plain.journal]


def parallel(load_mw, bids=RESERVES):
    spec = feeders(0, list(bids), load_mw=load_mw)
    spec.grids["dso"]["security"] = "n-1"
    spec.grids["dso"]["buses"].append({"bus": "farm"})
    spec.grids["dso"]["lines"] = [
        line("root", "end", 2, name="North"),
        line("root", "end", 9, name="South with bends"),
        line("end", "farm", 9, name="007"),
    ]
    return spec


def test_an_infeasible_market_names_the_line_and_the_outage(tmp_path):
    reason = play(parallel(3).write(tmp_path / "case"), "exact").summary.reason
    assert "line North, with line South with bends out, stays 1 MW over" in reason


def test_a_tso_does_not_lend_its_names_to_a_dso_with_the_same_buses(tmp_path):
    spec = feeders(0, list(RESERVES), load_mw=3)
    spec.grids["tso"]["buses"] += [{"bus": "root"}, {"bus": "end"}]
    spec.grids["tso"]["lines"] = [line("t", "root"), line("root", "end", name="Backbone")]
    reason = play(spec.write(tmp_path / "case"), "common").summary.reason
    assert "in dso, line root-end stays 1 MW over" in reason


def test_violations_and_tables_have_the_names(tmp_path):
    bids = [*RESERVES, bid("sink", "dso", "end", "down", 5, 900)]
    case = parallel(1, bids).write(tmp_path / "case")
    played = play(case, "sequential")
    found = {(v.element, v.outage) for v in played.summary.violations}
    assert found == {("line North", None), ("line North", "line South with bends")}
    assert [*played.table("dso", "flows").name] == ["North", "South with bends", "007"]
    worst = played.table("dso", "outage_flows").set_index("line").outage
    assert worst["line North"] == "line South with bends"
    assert [*played.table("dso", "skipped_outages").line] == ["line 007"]
    assert any(text.endswith("split the grid: line 007") for text in played.summary.warnings)
    limits = play(case, "filtering").table("dso", "forwarding").limit
    assert [*limits] == ["line North with line South with bends out"]


def test_draws_and_margins_have_the_names(tmp_path):
    spec = park(actual=9)
    spec.grids["dso"]["lines"][0]["name"] = "Export"
    played = play(spec.write(tmp_path / "case"), "exact", risk=0.3, settings={"samples": 50})
    assert [own.element for own in played.summary.samples.limits] == ["line Export"]
    assert [own.element for own in played.summary.violations] == ["line Export"]
    assert [*played.table("dso", "margins").query("kind == 'active'").element] == ["line Export"]
    for table in ("loading_bands", "planned_flows", "flows"):
        assert [*played.table("dso", table).name] == ["Export"]


def test_a_run_has_the_taps_name_and_each_place_once(launcher, tmp_path):
    spec = tapped_day([0.0, 0.05])
    spec.grids["dso"]["lines"][0]["name"] = "007"
    spec.grids["dso"]["buses"][1] |= {"x": 4_468_503.25, "y": 0}
    case = spec.write(tmp_path / "case")
    result = run(case, "exact", piece=1, ac_check=True, launcher=launcher)
    assert [*result.taps.tap] == ["007"]
    controls = result.private_table("dso", "controls")
    assert controls[["at", "name"]].values.tolist() == [["root-end", "007"]] * 2
    assert [*result.private_table("dso", "ac_flows").name] == ["007"] * 2
    places = result.private_table("dso", "places")
    assert places[["bus", "x", "y"]].values.tolist() == [["end", 4_468_503.25, 0]]
    assert not (result.folder / "tso" / "places.csv").exists()


@pytest.mark.parametrize(
    ("names", "place", "message"),
    [
        (["a", "a"], {}, 'lines.csv row 3: the name "a" is already in row 2'),
        (["", "root-end"], {}, "lines.csv row 3: row 2 has no name, and so goes by its ends"),
        (["a", "b"], {"x": 0}, "buses.csv row 3: it has x but no y"),
        (["a", "b"], {"y": 1}, "buses.csv row 3: it has y but no x"),
    ],
)
def test_a_slip_is_named(names, place, message, tmp_path):
    spec = day([0])
    spec.grids["dso"]["lines"] = [line("root", "end", name=name) for name in names]
    spec.grids["dso"]["buses"][1] |= place
    with pytest.raises(InputError, match=message):
        Scenario.load(spec.write(tmp_path / "case")).check()
