"""A net that is split by its zones and cleared, and then given whole to pandapower."""

import runpy

import pandapower as pp
import pytest
from pages import ROOT

from flexrelay.study import import_scenario, run

pytestmark = pytest.mark.filterwarnings("ignore")


def three_levels():
    """A wind farm overloads its feeder, and the saved tap raises the voltage there."""
    net = pp.create_empty_network()
    for kv, zone in [(380, 1), (380, 1), (110, 2), (110, 2), (20, 3), (20, 3)]:
        pp.create_bus(net, kv, zone=zone, min_vm_pu=0.97, max_vm_pu=1.03)
    ranges = {"min_p_mw": 0, "max_p_mw": 200, "min_q_mvar": -60, "max_q_mvar": 60}
    pp.create_gen(net, 0, 60, slack=True, **ranges)
    pp.create_gen(net, 1, 40, **ranges)
    pp.create_line_from_parameters(net, 0, 1, 80, 0.03, 0.3, 11, 1)
    pp.create_line_from_parameters(net, 2, 3, 30, 0.1, 0.4, 9, 0.6)
    pp.create_line_from_parameters(net, 4, 5, 12, 0.3, 0.35, 10, 0.25)
    for high, low in ((0, 2), (1, 3)):
        pp.create_transformer(net, high, low, "160 MVA 380/110 kV")
    pp.create_transformer(net, 3, 4, "25 MVA 110/20 kV", tap_pos=-5)
    net.trafo["autoTap"] = [False, False, True]
    pp.create_loads(net, [1, 2, 3, 4], [30, 40, 35, 5], [5, 10, 10, 1])
    pp.create_sgen(net, 5, 12, type="wind")
    return net


@pytest.mark.parametrize("scheme", ["common", "exact"])
def test_pandapower_agrees_only_when_it_gets_the_whole_dispatch(tmp_path, launcher, scheme):
    judge = runpy.run_path(str(ROOT / "benchmarks/against_pandapower.py"))["judge"]
    pp.to_json(net := three_levels(), str(source := tmp_path / "net.json"))
    case = import_scenario(source, zones="each", grid_model="ac", out=tmp_path / "case")
    result = run(case, scheme, launcher=launcher)
    whole, *partial = (
        judge(net, {}, 0, case, result, part) for part in ("", "taps", "mvar", "bids")
    )
    assert (result.status, whole["disputed"]) == ("safe", 0)
    assert float(whole["p.u."]) < 1e-5 and float(whole["MW"]) < 1e-2
    assert [each["disputed"] for each in partial] == [1, 1, 1]
