"""A result, written back into its PyPSA network, and judged there by `pf` or `lpf`."""

import pandas as pd
import pypsa
import pytest

from flexrelay.study import InputError, import_scenario, run

pytestmark = pytest.mark.filterwarnings("ignore")


def empty():
    network = pypsa.Network()
    network.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    return network, lambda *values: pd.Series(values, network.snapshots, float)


def town():
    n, series = empty()
    n.add("Bus", "high", v_nom=110, v_mag_pu_set=1.05)
    n.add("Bus", ["mid", "far"], v_nom=20, v_mag_pu_min=0.97, v_mag_pu_max=1.03)
    n.add("Generator", "grid", bus="high", control="Slack")
    n.add("Transformer", "main", bus0="high", bus1="mid", type="25 MVA 110/20 kV")
    n.add("Line", "cable", bus0="mid", bus1="far", r=2.8, x=1.2, s_nom=8)
    n.add("Load", "homes", bus="mid", p_set=series(2, 1), q_set=0.4)
    n.add("Load", "shops", bus="mid", p_set=series(1, 3), q_set=series(0.1, 0.5))
    n.add("ShuntImpedance", "coil", bus="far", g=1e-4, b=-1e-4)
    n.add("Generator", "park", bus="far", p_set=series(3, 12), carrier="wind")
    n.add("StorageUnit", "cells", bus="far", p_nom=1, max_hours=2, state_of_charge_initial=1)
    return n


def market():
    n, series = empty()
    n.add("Bus", ["a", "b", "c", "isle"], v_nom=380)
    n.add("Line", ["ab", "bc", "ca"], bus0=[*"abc"], bus1=[*"bca"], x=10, s_nom=[50, 200, 60])
    n.add("Link", "cable", bus0="c", bus1="isle", p_nom=30, p_min_pu=-1)
    n.add("Link", "lossy", bus0="a", bus1="b", p_nom=9, efficiency=0.9, p_set=series(4, 8))
    n.add("Load", "town", bus="b", p_set=series(20, 160))
    n.add("Generator", "coal", bus="a", p_nom=200, marginal_cost=10)
    n.add("Generator", "gas", bus="b", p_nom=200, marginal_cost=60)
    n.add("Generator", "hydro", bus="isle", p_nom=50, marginal_cost=20)
    n.add("Generator", "buyer", bus="c", p_nom=5, sign=-1, marginal_cost=-90)
    n.add("Bus", "cells", carrier="battery")
    n.add("Store", "cells", bus="cells", e_nom=20)
    ends = {"bus0": ["b", "cells"], "bus1": ["cells", "b"]}
    n.add("Link", ["in", "out"], **ends, p_nom=10, efficiency=0.9)
    return n


def test_pf_agrees_with_a_distribution_grid(tmp_path, launcher):
    n = town()
    case = import_scenario(n, role="dso", forecast_error=True, out=tmp_path)
    result = run(case, "common", launcher=launcher)
    for period in (1, 2, 1, 2):
        result.write_to(n, period)
        n.lpf(snapshot := n.snapshots[period - 1])
        n.pf(snapshot, x_tol=1e-9, use_seed=True)
        ours = result.private_table("dso", "voltages").query(f"period == {period}")
        assert list(n.buses_t.v_mag_pu.loc[snapshot, ours.bus]) == pytest.approx(list(ours.v_pu))
        ours = result.private_table("dso", "flows").query(f"period == {period}")
        assert -n.lines_t.p1.at[snapshot, "cable"] == pytest.approx(ours.flow_mw.iloc[0])
    assert n.transformers.tap_position["main"] and list(n.loads.index) == ["homes", "shops"]
    assert n.generators_t.p_set["park"].iloc[1] < 11 and n.generators_t.q_set["park"].any()
    with pytest.raises(InputError, match="its table buses has 5 rows, where the source had 3"):
        result.write_to(market(), 1)


@pytest.mark.parametrize("feeder", [None, "case33bw"])
def test_lpf_agrees_with_a_market(feeder, tmp_path, launcher):
    n = market()
    case = import_scenario(n, feeder=feeder, bus=feeder and "c", grid_model="dc", out=tmp_path)
    result = run(case, "common", launcher=launcher)
    for period in (1, 2, 1):
        result.write_to(n, period)
    n.lpf()
    ours = result.private_table("tso", "flows").query("to_bus != 'isle'")
    assert list(n.lines_t.p0.to_numpy().ravel()) == pytest.approx(list(ours.flow_mw), abs=1e-6)
    assert n.generators_t.p.to_numpy() == pytest.approx(
        n.generators_t.p_set[n.generators_t.p.columns].to_numpy(), abs=1e-6
    )
    assert list(n.links_t.p_set[["in", "out"]].max()) == pytest.approx([10, 9])
