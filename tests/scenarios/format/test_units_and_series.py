"""Lines in ohms and amperes, and prices and volumes that follow a profile."""

import pytest
from commands import flexrelay
from harness import play
from systems import RESERVES, asset, bid, day, profiles

from flexrelay.scenarios.format.grids import read_grid
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import InputError, Scenario

CABLE = {"length_km": 3, "r_ohm_per_km": 0.3, "x_ohm_per_km": 0.12, "c_nf_per_km": 250}
CABLE |= {"max_i_ka": 0.2}
TRAFO = {"sn_mva": 25, "vk_percent": 12, "vkr_percent": 0.4}


def feeder(cable=CABLE, trafo=TRAFO, end_kv=20):
    own = Scenario("units")
    own.add_tso(buses=[{"bus": "t", "generation_mw": 8}])
    buses = {"bus": ["hv", "mv", "end"], "vn_kv": [110, 20, end_kv], "load_mw": [0, 0, 8]}
    ends = {"from_bus": "hv", "to_bus": "mv"}, {"from_bus": "mv", "to_bus": "end"}
    own.add_dso("dso", grid_model="ac", buses=buses, lines=[ends[0] | trafo, ends[1] | cable])
    own.connect("dso", tso_bus="t", dso_bus="hv", min_mw=-99, max_mw=99)
    own.add_fsp("fsp", bids=[{k: x for k, x in row.items() if k != "fsp"} for row in BIDS])
    return own


BIDS = [*RESERVES, bid("mill", "dso", "end", "up", 5, 500)]


def test_ohms_are_their_twin_in_per_unit(tmp_path):
    """At 20 kV and 100 MVA, 1 p.u. is 4 Ω."""
    twin = {"r_pu": 0.225, "x_pu": 0.09, "b_pu": 9.42477796e-4, "limit_mva": 6.92820323}
    trafo = {"r_pu": 0.016, "x_pu": 0.47973326, "limit_mva": 25}
    folders = feeder().save(tmp_path / "ohms"), feeder(twin, trafo).save(tmp_path / "twin")
    ohms, per_unit = (read_grid(own, read_system(own), "dso").lines for own in folders)
    for name in twin:
        assert [getattr(x, name) for x in ohms] == pytest.approx(
            [getattr(x, name) for x in per_unit]
        )
    assert play(folders[0], "exact").cost == pytest.approx(play(folders[1], "exact").cost)


@pytest.mark.parametrize("hz", [50, 60])
def test_pandapower_finds_the_cable_just_full(hz, tmp_path):
    pp = pytest.importorskip("pandapower")
    played = play(feeder(CABLE | {"f_hz": hz}).save(tmp_path / "case"), "common")
    mill_mw = sum(award.mw for _, award in played.awards() if award.bid == "mill")
    net = pp.create_empty_network(f_hz=hz)
    hv, mv, end = (pp.create_bus(net, kv) for kv in (110, 20, 20))
    pp.create_ext_grid(net, hv)
    pp.create_transformer_from_parameters(
        net, hv, mv, vn_hv_kv=110, vn_lv_kv=20, pfe_kw=0, i0_percent=0, **TRAFO
    )
    pp.create_line_from_parameters(net, mv, end, **CABLE)
    pp.create_load(net, end, 8 - mill_mw)
    pp.runpp(net, numba=False)
    assert mill_mw > 1 and net.res_line.loading_percent[0] == pytest.approx(100, abs=0.01)
    assert played.summary.interfaces[0].flow_mw == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cable": CABLE | {"max_i_ka": 200}}, "row 3: max_i_ka 200 looks like amperes"),
        ({"cable": CABLE | {"x_pu": 0.1}}, "x_ohm_per_km and x_pu say the same"),
        ({"cable": CABLE | {"length_km": None}}, "r_ohm_per_km needs length_km"),
        ({"cable": CABLE | {"sn_mva": 1}}, "give each a row"),
        ({"cable": {"x_pu": 0.1, "length_km": 2}}, "multiplies only the columns per km"),
        ({"cable": {"length_km": 2}}, "row 3: x_pu is empty"),
        ({"trafo": TRAFO | {"vkr_percent": 13}}, "row 2: vkr_percent is a part of vk_percent"),
        ({"trafo": TRAFO | {"sn_mva": 0}}, "sn_mva must be above 0"),
        ({"end_kv": None}, 'needs the vn_kv of bus "end", in dso/buses.csv row 4'),
        ({"end_kv": 10}, "a line cannot join 20 kV to 10 kV"),
    ],
)
def test_a_slip_in_the_units_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        feeder(**changes).check()


def with_series(folder, spec, fsp="pool", **columns):
    spec.tables[f"{fsp}/profiles.csv"] = profiles(**columns)
    return spec.write(folder / "case")


@pytest.mark.parametrize("scheme", ["common", "exact", "benders", "envelope"])
def test_a_battery_sells_where_its_price_is_low(scheme, tmp_path):
    """It has 1 MWh for two hours that each lack 1 MW. The reserve costs 100 €."""
    store = asset("battery", 1, 1, energy_mwh=1, initial_mwh=1, price_profile="spot", down_mw=0)
    case = with_series(tmp_path, day([1, 1], store), spot=[70, 20])
    assert play(case, scheme).cost == pytest.approx(100 + 20)


@pytest.mark.parametrize(
    ("more", "cost"),
    [
        ({}, 30 + 60),
        ({"down_price": -5}, 5 + 5),
        ({"down_price": -5, "down_price_profile": "spot"}, 15 + 30),
    ],
)
def test_the_down_price_follows_the_series_unless_it_is_given(more, cost, tmp_path):
    wind = asset("demand", 1, 10, down_mw=1, price_profile="spot", **more)
    case = with_series(tmp_path, day([-1, -1], wind), spot=[3, 6])
    assert play(case, "exact").cost == pytest.approx(cost)


def following(**more):
    series = {"price_profile": "spot", "volume_profile": "flow"}
    return day(
        [2, 2, 2],
        bids=[*RESERVES, bid("river", "dso", "end", "up", 2, 1, "pool", **series, **more)],
    )


@pytest.mark.parametrize(
    ("more", "cost"),
    [
        ({}, 2 * 10 + (-20 + 100) + 200),
        ({"min_mw": 1.5}, 2 * 10 + 200 + 200),
        ({"period": 2}, 200 + (-20 + 100) + 200),
        ({"unavailable_if": "river@-1"}, 2 * 10 + 200 + 200),
    ],
)
def test_a_bid_follows_its_series(more, cost, tmp_path):
    case = with_series(tmp_path, following(**more), spot=[10, -20, 30], flow=[1, 0.5, 0])
    assert play(case, "exact").cost == pytest.approx(cost)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"spot": [1] * 3, "flow": [1, -1, -1]}, 'volume_profile "flow" makes it -2 in period 2'),
        ({"spots": [1] * 3, "flow": [1] * 3}, 'price_profile "spot" is not a column'),
    ],
)
def test_a_faulty_series_is_named_once(columns, message, tmp_path):
    with pytest.raises(InputError, match=message) as caught:
        Scenario.load(with_series(tmp_path, following(), **columns)).check()
    assert len(str(caught.value).splitlines()) == 1


def test_typical_days_keep_the_series(tmp_path):
    """Of three days of one period, the first two are alike."""
    spec = following()
    spec.periods = {"count": 3, "minutes": 1440}
    case = with_series(tmp_path, spec, spot=[10, 10, 30], flow=[1, 1, 0.5])
    assert flexrelay("cluster", case, "--days", 2, "--out", tmp_path / "days").status == 0
    assert play(tmp_path / "days", "exact").cost == pytest.approx(24 * (20 + 20 + 130))
