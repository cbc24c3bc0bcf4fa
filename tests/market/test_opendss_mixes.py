"""A grid in three phases with the other features, judged by OpenDSS loaded afresh."""

import pytest
from harness import play
from opendss_cases import DAY, REGULATED, STREET, STREET_BIDS, dispatch, judge, write_case

from flexrelay.market.errors import InputError
from flexrelay.scenarios.format.checking import check_scenario

SHARES = (0.3, 0.5, 1.0, 0.7)
DAY_AHEAD = {
    "keys": '[agents.exchange]\nrole = "mo"',
    "tso__buses_csv": "bus,load_mw,zone\nt,1,north\nu,0,north\n",
    "exchange__transfers_csv": "from_zone,to_zone,limit_mw\nnorth,south,5\n",
    "fsp__assets_csv": "asset,kind,operator,bus,zone,capacity_mw,price\n"
    "coal,generator,tso,t,north,9,50\nengine,generator,dso,c.1,south,0.004,20\n",
}


def drawn_mw(played, dso="dso", period=1):
    return played.reports[dso].periods[period].flows_mw[0]


def net_mw(played, period, name):
    awards = (a for at, *_, a in played.awards_by_period() if at == period)
    return sum(a.amount * (1 if a.direction == "up" else -1) for a in awards if name in a.bid)


@pytest.mark.parametrize("scheme", ["exact", "common"])
def test_a_day_ahead_market_covers_the_script_s_loads(tmp_path, scheme):
    zone = {"dso__buses_csv": "bus,zone\nGrid,south\n"}
    played = play(case := write_case(tmp_path, **DAY_AHEAD, **zone), scheme)
    idle = judge(case / "dso/master.dss", {})
    load_mw = 1 + idle.drawn_mw - idle.losses_mw
    assert played.summary.day_ahead_cost == pytest.approx(50 * (load_mw - 0.004) + 0.08, abs=1e-5)
    mw = dispatch(played, STREET_BIDS)
    mw["c.1"] += 0.004 + net_mw(played, 1, "engine")
    found = judge(case / "dso/master.dss", mw)
    assert played.status == "safe" and found.is_safe()
    assert drawn_mw(played) == pytest.approx(found.drawn_mw, abs=1e-6)


@pytest.mark.parametrize(
    ("table", "cause"),
    [("bus,v_min_pu\n", "needs its zone"), ("bus,zone\na,south\nb,north\n", "row 3: a script's")],
)
def test_a_script_s_grid_needs_one_zone(tmp_path, table, cause):
    case = write_case(tmp_path, **DAY_AHEAD, dso__buses_csv=table)
    assert cause in check_scenario(case).faults[0]


@pytest.mark.parametrize(
    ("bus", "advice"),
    [
        ("C.1", 'write "c.1"'),
        ("c.1.0", 'write "c.1"'),
        ("C", 'write "c"'),
        ("c.3.1.2", 'write "c", which spreads over its phases'),
        ("c.1.2", 'write "c.1" or "c.2" or "c.3" for one phase against ground, or "c" for all'),
        ("d.1", 'write "d.2" for one phase'),
    ],
)
def test_a_place_that_is_spelt_otherwise_is_told_what_to_write(tmp_path, bus, advice):
    case = write_case(tmp_path, STREET, f"x,dso,{bus},up,1,1\n")
    assert advice in check_scenario(case).faults[0]
    with pytest.raises(InputError, match=advice):
        play(case, "exact")


def test_a_fleet_charges_on_its_phase(tmp_path):
    fleets = "fleet,kind,operator,bus,count,price,power_kw,energy_kwh,arrival_h,departure_h\n"
    fleets += "cars,car,dso,c.1,2,2,4,4,2,4\n"
    script = STREET + DAY.replace("1.1 0.9 0.6 0.8", "0.6 0.6 0.3 0.3")
    case = write_case(tmp_path, script, "", periods=4, fsp__fleets_csv=fleets)
    played = play(case, "exact")
    cars = played.table("fsp", "fleets").set_index("period")
    for period, share in ((3, 0.6), (4, 0.3)):
        load = f"load.chargers.kw={19 * share}"
        found = judge(case / "dso/master.dss", {"c.1": -cars.drawn_mw[period]}, load)
        assert played.status == "safe" and found.is_safe()
        assert drawn_mw(played, period=period) == pytest.approx(found.drawn_mw, abs=1e-6)
    assert cars.drawn_mw.sum() == pytest.approx(cars.baseline_mw.sum(), abs=1e-6)
    assert cars.drawn_mw[3] < cars.baseline_mw[3] - 1e-4


@pytest.mark.parametrize("scheme", ["exact", "common", "envelope"])
def test_a_block_on_one_phase_clears_whole(tmp_path, scheme):
    bids = "bid,operator,bus,direction,volume_mw,price,min_mw,period,block\n"
    bids += "up,tso,t,up,30,60,,,\n"
    bids += "".join(f"b{p},dso,c.1,up,0.007,90,0.007,{p},evening\n" for p in (3, 4))
    case = write_case(tmp_path, STREET + DAY, periods=4, fsp__bids_csv=bids)
    played = play(case, scheme)
    for period, share in enumerate(SHARES, start=1):
        mw = {"c.1": 0.007 * (period > 2)}
        found = judge(case / "dso/master.dss", mw, f"load.chargers.kw={19 * share}")
        assert played.status == "safe" and found.is_safe()
        assert drawn_mw(played, period=period) == pytest.approx(found.drawn_mw, abs=1e-7)


@pytest.mark.parametrize("scheme", ["exact", "common", "envelope"])
def test_a_dso_that_is_cut_off_from_its_tso_keeps_its_own_grid_safe(tmp_path, scheme):
    timed = {"clock": "simulated", "deadline": 10, "link": {"dso:tso": {"latency": 60_000}}}
    played = play(case := write_case(tmp_path), scheme, settings=timed)
    found = judge(case / "dso/master.dss", dispatch(played, STREET_BIDS))
    assert (
        played.summary.late and found.is_safe() and not judge(case / "dso/master.dss", {}).is_safe()
    )
    assert drawn_mw(played) == pytest.approx(found.drawn_mw, abs=1e-6)


@pytest.mark.parametrize("scheme", ["exact", "common", "envelope"])
def test_one_script_may_feed_another(tmp_path, scheme):
    keys = '[agents.town]\nrole = "dso"\ngrid_model = "opendss"\n[[interfaces]]\ndso = "town"\n'
    keys += 'parent = "dso"\nparent_bus = "b"\ndso_bus = "grid"\nmin_mw = -1\nmax_mw = 1'
    bids = STREET_BIDS.replace(",dso,", ",town,")
    script = REGULATED.replace("kw=750", "kw=250")
    case = write_case(tmp_path, script, bids, keys=keys, town__master_dss=STREET)
    played = play(case, scheme)
    buses = {row.split(",")[0]: row.split(",")[2] for row in bids.splitlines()}
    town = judge(case / "town/master.dss", {x: net_mw(played, 1, k) for k, x in buses.items()})
    found = judge(case / "dso/master.dss", {"b": -complex(town.drawn_mw, town.drawn_mvar)})
    assert town.is_safe() and found.is_safe() and played.status == "safe"
    assert drawn_mw(played, "town") == pytest.approx(town.drawn_mw, abs=1e-6)
    assert drawn_mw(played) == pytest.approx(found.drawn_mw, abs=1e-5)
