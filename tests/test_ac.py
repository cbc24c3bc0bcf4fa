"""The AC check."""

import math
import shutil

import pytest
from commands import flexrelay
from systems import bid, feeders, interface

from flexrelay.market.ac.flow import AcFlow
from flexrelay.market.grid import Bus, Grid, Line
from flexrelay.scenarios.generating import NETWORKS
from flexrelay.study import run

RESERVE = [bid("up", "tso", "t", "up", 10, 100)]


def test_the_base_load_of_case33bw_gives_the_textbook_figures(launcher, tmp_path):
    spec = feeders(0, RESERVE)
    spec.interfaces, spec.grids["dso"]["grid_model"] = (
        [interface("dso", dso_bus="1")],
        "lindistflow",
    )
    case = spec.write(tmp_path / "case")
    shutil.copytree(NETWORKS / "case33bw", case / "dso", dirs_exist_ok=True)
    result = run(case, "exact", ac_check=True, launcher=launcher)
    ac = result.ac_check.loc["dso"]
    assert (round(ac.ac_v_min_pu, 3), round(ac.losses_mw, 4)) == (0.913, 0.2027)
    voltages = result.private_table("dso", "ac_voltages").set_index("bus")
    assert voltages.ac_v_pu.idxmin() == "18" and voltages.ac_v_pu["1"] == pytest.approx(1)
    assert 0 < ac.linear_v_min_pu - ac.ac_v_min_pu < 0.005


def test_losses_overload_a_line_that_the_linear_model_fills(launcher, tmp_path):
    spec = feeders(0, RESERVE, load_mw=2)
    spec.grids["dso"]["lines"][0]["r_pu"] = 1.0
    done = flexrelay(
        "run",
        spec.write(tmp_path / "case"),
        "-s",
        "exact",
        "--ac-check",
        "--out",
        tmp_path / "out",
        launcher=launcher,
    )
    assert done.status == 0 and ": safe" in done.out
    assert "under AC, in dso line root-end is 0.0417 MW over its limit of 2 MW" in done.out


def two_buses(load_mw, r_pu, x_pu=0.0):
    return Grid((Bus("root"), Bus("end", load_mw)), (Line("root", "end", x_pu, r_pu),), base_mva=1)


def test_a_resistive_line_by_hand():
    # v × (1 − v) / r = load
    assert AcFlow(two_buses(1, 0.1)).voltages_pu[1] == pytest.approx((1 + math.sqrt(0.6)) / 2)


def test_grids_at_the_edges():
    assert AcFlow(two_buses(10, 0.1)).point is None
    assert AcFlow(two_buses(1, 0.0)).flow_mw[0] == pytest.approx(1)
    assert AcFlow(Grid((Bus("root", 2.0),), ())).drawn_mw == 2
