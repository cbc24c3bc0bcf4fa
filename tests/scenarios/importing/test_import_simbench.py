"""`flexrelay import --system` on SimBench's grids and days."""

import copy

import numpy as np
import pandapower as pp
import pandapower_judge as judge
import pandas as pd
import pytest
import simbench
from commands import flexrelay
from harness import play

from flexrelay.market.errors import InputError
from flexrelay.market.formulations.ac.flow import AcFlow
from flexrelay.scenarios.format.grids import read_grid_series
from flexrelay.scenarios.format.locate import locate
from flexrelay.scenarios.format.portfolio import read_portfolio
from flexrelay.scenarios.format.public import read_system
from flexrelay.scenarios.importing.system.days import calendar_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
CODE = "1-MV-rural--2-sw"
JULY_25 = 19776


@pytest.fixture(scope="module")
def source():
    net = judge.with_taps(CODE)
    return net, simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)


def scheduled_grids(folder):
    """The DSO's grid in each period, with its plants' schedules."""
    system = read_system(folder)
    series, held = (
        read_grid_series(folder, system, "dso"),
        read_portfolio(folder, system, "dso-fsp"),
    )
    for period in system.periods.all:
        plants = {}
        for asset in held.assets:
            if asset.kind != "battery":
                mw = asset.capacity_mw * held.profiles[asset.profile][period - 1]
                plants[asset.bus] = plants.get(asset.bus, 0) + mw
        yield series.at(period).after(plants)


def test_the_bundled_case_is_what_the_importer_makes(tmp_path):
    """But for lines' names, the clock and the origin: programs know its lines by their ends."""
    made, bundled = tmp_path / "simbench-rural", locate("simbench-rural")
    flags = "--system", "--days", "2016-07-25", "--no-controls"
    assert flexrelay("import", CODE, *flags, "--out", made).status == 0
    files = sorted(path.relative_to(made) for path in made.rglob("*.*") if path.stem != "origin")
    assert files == sorted(path.relative_to(bundled) for path in bundled.rglob("*.*"))
    for file in files:
        if file.suffix == ".csv":
            own = pd.read_csv(made / file).drop(columns=["name"], errors="ignore")
            pd.testing.assert_frame_equal(own, pd.read_csv(bundled / file), rtol=1e-10, atol=1e-11)
        else:
            text = (made / file).read_text("utf-8")
            assert text.replace('start = "2016-07-25 00:00:00+01:00"\n', "") == (
                bundled / file
            ).read_text("utf-8")
    assert "Open Database License" in (bundled / "README.md").read_text("utf-8")


def test_the_bundled_day_has_pandapowers_voltages_and_loadings(source):
    net, absolute = copy.deepcopy(source[0]), source[1]
    net.storage["p_mw"] = 0.0
    for i, grid in list(enumerate(scheduled_grids(locate("simbench-rural"))))[::12]:
        for table, column in (("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw")):
            net[table][column] = absolute[table, column].loc[JULY_25 + i]
        pp.runpp(net, tolerance_mva=1e-9)
        flow, expected = AcFlow(grid), net.res_bus.vm_pu[[int(bus.name) for bus in grid.buses]]
        assert flow.voltages_pu == pytest.approx(expected.tolist(), abs=1e-8)
        assert max(flow.voltages_pu) > 1.055
        percent = 100 * np.array(flow.flow_mva) / [line.limit_mva for line in grid.lines]
        assert percent[:-1].max() == pytest.approx(net.res_line.loading_percent.max())
        assert percent[-1] == pytest.approx(net.res_trafo.loading_percent.max())


def test_taps_are_applied_and_the_judge_sees_them(tmp_path):
    net = judge.with_taps(code := "1-LV-rural1--2-sw")
    tapped = judge.their_voltages(net)
    net.trafo["tap_changer_type"] = None
    assert judge.their_voltages(net)["4"] - tapped["4"] == pytest.approx(0.025, abs=1e-3)
    del net["profiles"]
    for source in (code, judge.save(net, tmp_path)):
        assert judge.our_voltages(judge.read(source)) == pytest.approx(tapped, abs=1e-7)


def test_plants_that_stand_for_a_grid_below_are_paid_to_be_turned_down(tmp_path):
    assert flexrelay("import", "1-HV-mixed--2-sw", "--system", "--out", tmp_path).status == 0
    assets = read_portfolio(tmp_path, read_system(tmp_path), "dso-fsp").assets
    plants = [asset for asset in assets if asset.kind != "battery"]
    assert {plant.kind for plant in plants} == {"wind", "solar"}
    assert all(-60 <= plant.price_down <= -20 for plant in plants)


def test_one_of_two_transformers_is_lost_alone(source, tmp_path):
    net = copy.deepcopy(source[0])
    net.storage = net.storage.iloc[:0]
    net.sgen["in_service"], net.line["df"] = False, 10.0
    del net["profiles"]
    (without := copy.deepcopy(net)).trafo.loc[0, "in_service"] = False
    pp.rundcpp(without, numba=False)
    for factor, safe in ((1.01, True), (0.99, False)):
        net.trafo["max_loading_percent"] = factor * without.res_trafo.loading_percent[1]
        run, _ = judge.played(judge.save(net, tmp_path), grid_model="dc", security="n-1")
        assert (run.status == "safe") == safe


@pytest.mark.parametrize("minutes", [15, 120])
def test_every_bus_has_its_own_injections(source, minutes, tmp_path):
    net, absolute = source
    # Days on which a load's profile is above 1, and a wind farm's below 0.
    highest = net.profiles["load"].drop(columns="time").max(axis=1).idxmax()
    days = sorted({highest // 96, net.profiles["renewables"].WP4.idxmin() // 96})
    dates = ",".join(str(np.datetime64("2016-01-01") + day) for day in days)
    flexrelay("import", CODE, "--system", "--days", dates, "--minutes", minutes, "--out", tmp_path)
    grids = list(scheduled_grids(tmp_path))

    def by_bus(table, column):
        rows = absolute[table, column].loc[[96 * day + i for day in days for i in range(96)]]
        sums = rows.T.groupby(net[table].bus.replace({3: 2}).astype(str)).sum()
        sums = sums.reindex([bus.name for bus in grids[0].buses], fill_value=0)
        return sums.to_numpy().T.reshape(len(grids), minutes // 15, -1).mean(axis=1)

    active = np.array([[bus.load_mw - bus.generation_mw for bus in g.buses] for g in grids])
    reactive = np.array([[bus.load_mvar for bus in g.buses] for g in grids])
    assert active == pytest.approx(by_bus("load", "p_mw") - by_bus("sgen", "p_mw"), abs=1e-10)
    assert reactive == pytest.approx(by_bus("load", "q_mvar"), abs=1e-10)
    tso = read_grid_series(tmp_path, read_system(tmp_path), "tso")
    need = active.sum(axis=1) + [tso.at(i + 1).net_load_mw for i in range(len(grids))]
    assert abs(need).max() == pytest.approx(abs(active.sum(axis=1)).max() / 5, rel=0.01)


def test_a_whole_year_can_be_clustered(tmp_path):
    flexrelay(
        "import", CODE, "--system", "--days", "all", "--minutes", 360, "--out", tmp_path / "a"
    )
    periods = read_system(tmp_path / "a").periods
    dates = pd.date_range("2016-01-01", "2016-12-31").strftime("%Y-%m-%d")
    assert [(day.name, day.weight) for day in periods.days] == [(date, 1) for date in dates]
    assert (periods.count, periods.carry_charge) == (4, False)
    assert flexrelay("cluster", tmp_path / "a", "--days", 3, "--out", tmp_path / "b").status == 0
    assert sum(day.weight for day in read_system(tmp_path / "b").periods.days) == 366


def test_the_days_of_the_clock_changes_have_96_rows_in_standard_time(source):
    stamps = pd.to_datetime(source[0].profiles["load"].time, format="%d.%m.%Y %H:%M")
    local = pd.DatetimeIndex(stamps).tz_localize("Europe/Berlin", ambiguous="infer")
    standard = local.tz_convert("Etc/GMT-1")
    calendar = calendar_of(["all"], None)
    rows = calendar.sample(np.arange(len(stamps))).astype(int)
    names = [day.name for day in calendar.periods.days for _ in range(calendar.periods.count)]
    assert list(standard[rows].strftime("%Y-%m-%d")) == names
    assert list(4 * standard[rows].hour + standard[rows].minute // 15) == list(range(96)) * 366


def test_charge_is_carried_only_between_days_that_follow_each_other(tmp_path):
    command = ("import", CODE, "--system", "--carry-charge", "--minutes", 720, "--out", tmp_path)
    for more, words in (
        (("--days", "2016-03-01,2016-03-03"), "after 2016-03-01 comes 2016-03-03"),
        (("--days", "all", "--no-storage"), "which --no-storage leaves out"),
    ):
        done = flexrelay(*command, *more)
        assert done.status == 2 and words in done.err
    assert "none is given" in flexrelay(*command[:4], "--out", tmp_path).err
    assert "needs --system" in flexrelay("import", CODE, "--carry-charge", "--out", tmp_path).err
    assert flexrelay(*command, "--days", "2016-03-01,2016-02-29").status == 0
    assert read_system(tmp_path).periods.carry_charge


def test_without_storage_all_else_is_the_same(tmp_path):
    flags = "--system", "--days", "2016-07-25", "--no-storage", "--no-controls"
    flexrelay("import", CODE, *flags, "--out", tmp_path)
    bundled = locate("simbench-rural")
    system = read_system(bundled)
    assert read_system(tmp_path).interfaces == system.interfaces
    for fsp in system.named("fsp"):
        without, whole = (read_portfolio(case, system, fsp) for case in (tmp_path, bundled))
        assert without.assets == [asset for asset in whole.assets if asset.kind != "battery"]
        assert without.bids == whole.bids
    assert "batter" not in (tmp_path / "README.md").read_text("utf-8").lower()


@pytest.mark.parametrize(
    "entries",
    [
        ["2016-02-28..2016-03-01"],
        ["2016-03-01", "2016-02-28, 2016-02-29"],
        ["2016-2-28 to 2016-3-1", "2016-02-29"],
        ["2016-02-28:2016-03-01"],
        ["2016-02-28/2016-03-01"],
        ["28.02.2016-01.03.2016"],
    ],
)
def test_spellings_of_days(entries):
    calendar = calendar_of(entries, 60)
    assert list(calendar.days) == [58, 59, 60]
    assert [day.name for day in calendar.periods.days] == ["2016-02-28", "2016-02-29", "2016-03-01"]


@pytest.mark.parametrize(
    ("entry", "minutes", "message"),
    [
        ("2017-07-25", 15, "profiles are of 2016"),
        ("2016-02-30", 15, "not a date"),
        ("2016-07-25..2016-07-20", 15, "runs backwards"),
        ("07/08/2016", 15, "not understood"),
        ("all,2016-07-25", 15, "not understood"),
        ("", 15, "not understood"),
        ("all", 20, "whole quarter-hours"),
    ],
)
def test_days_that_are_refused(entry, minutes, message):
    with pytest.raises(InputError, match=message):
        calendar_of([entry], minutes)


def test_a_combined_grid_is_split_by_voltage_level(tmp_path):
    code = "1-HVMV-mixed-1.105-0-no_sw"
    assert flexrelay("import", code, "--system", "--out", tmp_path).status == 0
    system, net = read_system(tmp_path), judge.with_taps(code)
    assert system.parents == {"hv1": "tso", "mv1-105": "hv1"}
    assert len(system.interfaces_of("hv1")) == 3
    assert [system.agents[dso].grid_model for dso in system.parents] == ["ac", "ac"]
    (at,) = system.interfaces_of("mv1-105")
    assert [each for each in system.interfaces if each.shared_voltage] == [at]
    buses = pd.read_csv(tmp_path / "mv1-105" / "buses.csv").bus
    assert net.bus.vn_kv[buses].tolist() == [110] + [20] * (len(buses) - 1)
    assert at.tso_bus == at.dso_bus == str(buses[0])
    load_mw = sum(pd.read_csv(tmp_path / dso / "buses.csv").load_mw.sum() for dso in system.parents)
    assert load_mw == pytest.approx(net.load.p_mw.sum())


def test_a_combined_grid_clears_under_dc(tmp_path):
    options = ("--system", "--grid-model", "dc", "--out", tmp_path)
    assert flexrelay("import", "1-HVMV-mixed-1.105-0-no_sw", *options).status == 0
    common, exact = (play(tmp_path, scheme) for scheme in ("common", "exact"))
    assert exact.status == "safe" and exact.cost == pytest.approx(common.cost, rel=1e-3)
