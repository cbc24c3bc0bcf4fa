"""`flow-based` and `admm` solve grids together that need not be, with the physics of `common`."""

import pytest
from harness import play
from reference_cascade import random_cascade
from systems import bid, feeders, with_more_interfaces
from systems_ac import random_ac_system

from flexrelay.protocols.catalogue import built_in
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import run


def assert_as_common(case, scheme):
    played, common = play(case, scheme), play(case, "common")
    assert played.status == common.status == "safe"
    assert played.summary.communication.power_flow_rounds
    assert played.cost == pytest.approx(common.cost, rel=3e-4)
    return played


@pytest.mark.parametrize("kind", ["overvoltage", "undervoltage", "currents"])
def test_flow_based_takes_ac_feeders_under_a_dc_tso(kind, tmp_path):
    assert_as_common(random_ac_system(1, kind, True).write(tmp_path / "case"), "flow-based")


@pytest.mark.parametrize("seed", range(2))
def test_admm_takes_a_linear_cascade(seed, tmp_path):
    assert_as_common(random_cascade(seed).write(tmp_path / "case"), "admm")


def test_admm_takes_several_substations(tmp_path):
    assert_as_common(with_more_interfaces(1).write(tmp_path / "case"), "admm")


@pytest.mark.parametrize("scheme", ["flow-based", "admm"])
def test_what_common_holds_or_ignores_of_reactive_power_stays_so(scheme, tmp_path):
    """Mvar would lift the voltage for less than MW do, but the DSO above counts on its draw."""
    spec = feeders(-0.5, [], names=("upper", "lossy", "plain"))
    spec.grids["lossy"]["grid_model"] = "ac"
    spec.grids["upper"]["grid_model"] = "lindistflow"
    spec.grids["plain"]["buses"][1]["load_mvar"] = 0.5
    spec.interfaces[2]["max_mvar"] = 0.1
    buses = [{"bus": "top"}, {"bus": "tip", "load_mw": 0.5, "v_min_pu": 0.99}]
    lines = [{"from_bus": "top", "to_bus": "tip", "r_pu": 4, "x_pu": 4}]
    spec.grids["lower"] = {"grid_model": "lindistflow", "buses": buses, "lines": lines}
    place = {"dso": "lower", "parent": "upper", "parent_bus": "end", "dso_bus": "top"}
    spec.interfaces.append(place | {"min_mw": -5, "max_mw": 5})
    spec.bids += [
        bid("power", "lower", "tip", "up", 1, 100),
        bid("support", "lower", "tip", "up", None, 1, volume_mvar=1),
        bid("back", "tso", "t", "down", 5, 10),
    ]
    lacking_mw = 0.5 - (1 - 0.99**2) * 100 / (2 * 4)
    played = assert_as_common(spec.write(tmp_path / "case"), scheme)
    assert played.cost == pytest.approx(90 * lacking_mw, rel=1e-3)


def test_the_view_keeps_the_fingerprint(tmp_path):
    spec = random_ac_system(0, "currents")
    system = read_system(spec.write(tmp_path / "case"))
    views = {name: scheme.view_of(system) for name, scheme in built_in().items()}
    assert [name for name, view in views.items() if view.is_joint] == ["flow-based"]
    assert views["flow-based"].fingerprint == system.fingerprint


def test_with_a_process_for_each_agent(launcher):
    result = run("simbench-rural", "flow-based", launcher=launcher)
    assert result.status == "safe"
    assert result.total_cost == pytest.approx(play("simbench-rural", "common").cost, rel=3e-4)
