"""A script's load shapes as profiles that may be replaced, and may be wrong."""

from collections import Counter
from statistics import NormalDist

import pytest
from harness import play
from opendss_cases import DAY, STREET, STREET_BIDS, dispatch, judge, write_case
from scipy.optimize import brentq

from flexrelay.market.formulations.catalogue import flow_of
from flexrelay.scenarios.format.checking import check_scenario
from flexrelay.scenarios.format.grids import read_grid_series
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import run

EVENING = STREET + DAY
MIXED = f"""{EVENING}
New Loadshape.Ovens npts=2 interval=1 mult=[0.5 1] qmult=[0.25 0.8]
Edit Load.bakery daily=ovens
New Loadshape.metered npts=2 interval=1 mult=[3 4] qmult=[1 2] useactual=yes
Edit Load.homes yearly=metered
New XYCurve.heat npts=2 xarray=[0 100] yarray=[1.1 0.7]
New Loadshape.sun npts=2 interval=1 mult=[0.1 0.6]
New Tshape.air npts=2 interval=1 temp=[10 60]
New PVSystem.roof bus1=c.2 phases=1 kv=0.23 kva=5 pmpp=5 p-tcurve=heat daily=sun tdaily=air
"""
STORE = """New Loadshape.plan npts=4 interval=1 mult=[0.5 -0.5 0 1]
New Storage.s bus1=b kv=0.4 kwrated=10 kva=10 kwhrated=40 daily=plan
"""
SITES = dict.fromkeys(("c", "d.2"), 0.0)


def flow(case, period, is_actual=False):
    series = read_grid_series(case, read_system(case), "dso")
    return flow_of((series.actual if is_actual else series).at(period))


def hour(period):
    return f"set mode=daily number=1 stepsize=1h hour={period - 1}"


def charging(case, mw, share):
    return judge(case / "dso/master.dss", {**SITES, **mw}, f"load.chargers.kw={19 * share}")


def assert_alike(own, found):
    drawn = pytest.approx((found.drawn_mw, found.drawn_mvar), abs=1e-8)
    assert (own.drawn_mw, own.drawn_mvar) == drawn


def test_a_table_replaces_a_shape_which_keeps_its_power_factor(tmp_path):
    tables = {
        "dso__profiles_csv": "period,OVENS,tshape.air\n1,1,10\n2,0.5,80\n",
        "dso__actual_csv": "period,ovens,metered\n1,1,3\n2,0.75,6\n",
    }
    case = write_case(tmp_path, MIXED, periods=2, **tables)
    edits = ["edit load.homes daily=metered", "edit tshape.air temp=[10 80]", hour(2)]
    edits.append("edit loadshape.evening npts=2 interval=1 mult=[0.3 0.5]")
    ovens = "edit loadshape.ovens mult=[1 {}] qmult=[1 {}]"
    master = case / "dso/master.dss"
    assert_alike(flow(case, 2), judge(master, {}, *edits, ovens.format(0.5, 0.4)))
    edits += [ovens.format(0.75, 0.6), "edit loadshape.metered mult=[3 6] qmult=[1 3]"]
    assert_alike(flow(case, 2, is_actual=True), judge(master, {}, *edits))


def test_one_period_stays_a_snapshot_when_its_shapes_may_err(tmp_path):
    script = f"{MIXED}{STORE}~ dispmode=follow"
    case = write_case(tmp_path, script, dso__actual_csv="period,evening\n1,0.5\n")
    assert_alike(flow(case, 1), judge(case / "dso/master.dss", {}))
    assert_alike(flow(case, 1, is_actual=True), charging(case, {}, 0.5))


@pytest.mark.parametrize(("scheme", "tso"), [("exact", "dc"), ("common", "ac")])
def test_the_verdict_is_of_what_happened_and_real_time_mends_it(launcher, tmp_path, scheme, tso):
    shares = (0.3, 0.4, 1.15, 0.7)
    actual = "period,evening\n" + "".join(f"{p},{x}\n" for p, x in enumerate(shares, 1))
    case = write_case(tmp_path, EVENING, periods=4, tso=tso, dso__actual_csv=actual)
    for is_late in (False, True):
        result = run(case, scheme, real_time=is_late, launcher=launcher)
        assert (result.planned_status, result.status) == ("safe", "safe" if is_late else "unsafe")
        phases = result.private_table("dso", "phase_voltages").set_index(["period", "bus"]).v_pu
        for period, share in enumerate(shares, 1):
            mw = Counter()
            for row in result.activations.query(f"period == {period} and operator == 'dso'").iloc:
                mw[row.bus] += row.mw * (1 if row.direction == "up" else -1)
            found = charging(case, mw, share)
            assert found.is_safe() == (is_late or period != 3)
            assert dict(phases[period][list(found.voltages)]) == pytest.approx(
                found.voltages, abs=1e-5
            )


def test_a_customer_keeps_its_limits_in_real_time_with_no_bid_left(launcher, tmp_path):
    script = EVENING.replace("bus1=b phases=3", "bus1=a phases=3").replace("kw=19", "kw=5")
    tables = {
        "dso__actual_csv": "period,evening\n1,3\n",
        "dso__buses_csv": "bus,v_min_pu\nc.1,0.5\n",
    }
    case = write_case(tmp_path, script, "sun,dso,c.2,up,0.012,1\n", **tables)
    result = run(case, "exact", real_time=True, launcher=launcher)
    found = judge(case / "dso/master.dss", {"c.2": 0.012}, "load.chargers.kw=15")
    assert found.voltages["c.2"] > 1.05 and result.planned_status == "safe"
    assert list(result.violations.element) == ["the voltage at bus c.2"]


def test_a_day_with_no_solution_is_a_collapse(launcher, tmp_path):
    script = EVENING + "Edit Load.chargers vminpu=0 vlowpu=0"
    case = write_case(tmp_path, script, dso__actual_csv="period,evening\n1,50\n")
    found = run(case, "exact", launcher=launcher).violations
    assert list(found.query("operator == 'dso'").kind) == ["collapse"]


@pytest.mark.parametrize("scheme", ["exact", "common"])
def test_margins_and_draws_follow_the_errors_of_a_shape(tmp_path, scheme):
    case = write_case(tmp_path, EVENING, dso__errors_csv="profile,sigma\nEvening,0.05\n")
    played = play(case, scheme, settings={"samples": 400}, risk=0.1)
    mw = dispatch(played, STREET_BIDS)

    def excess(error):
        found = charging(case, mw, 1 + 0.05 * error)
        voltages = (abs(v - 1) - 0.05 for v in found.voltages.values())
        return max(max(found.loadings.values()) - 1, *voltages)

    risk = 1 - NormalDist().cdf(brentq(excess, 0, 4, xtol=1e-3))
    assert risk == pytest.approx(0.1, abs=0.01)
    # Three standard errors of 400 draws.
    assert played.summary.unsafe_share == pytest.approx(risk, abs=0.045)


def test_a_plant_of_the_script_never_draws_power_in_a_draw(tmp_path):
    errors = "profile,sigma_abs\nsun,50\n"
    script = f"{STREET}New Loadshape.sun npts=1 mult=[1]\nNew Generator.g bus1=b kv=0.4 kw=0.1 pf=1"
    case = write_case(tmp_path, f"{script} daily=sun", dso__errors_csv=errors)
    played = play(case, "exact", settings={"samples": 50})
    low = played.table("dso", "voltage_bands").set_index("bus").low_pu["c.1"]
    found = judge(case / "dso/master.dss", dispatch(played, STREET_BIDS), "disable generator.g")
    assert low == pytest.approx(found.voltages["c.1"], abs=1e-5)


@pytest.mark.parametrize("mode", ["default", "follow"])
def test_storage_idles_or_follows_its_shape_as_the_engine_steps_it(tmp_path, mode):
    case = write_case(tmp_path, f"{STREET}{STORE}~ dispmode={mode}", periods=8)
    for period in (2, 8, 3, 1, 6):
        steps = f"set mode=daily number={period} stepsize=1h"
        assert_alike(flow(case, period), judge(case / "dso/master.dss", {}, steps))


FOLLOWS = f"{STREET}{STORE}~ dispmode=follow"


@pytest.mark.parametrize(
    ("script", "given", "cause"),
    [
        (STREET, {"dso__errors_csv": "profile,sigma\nload,0.1\n"}, "BatchEdit Load..* daily="),
        (MIXED, {"dso__errors_csv": "profile,sigma\nsunn,0.1\n"}, 'row 2: "sunn" is no load sh'),
        (MIXED, {"dso__actual_csv": "period,oven\n1,1\n"}, 'did you mean "ovens"'),
        (MIXED, {"dso__profiles_csv": "period,wind\n1,1\n"}, 'profiles.csv: "wind" is no load'),
        (MIXED, {"dso__errors_csv": "profile,sigma\novens.qmult,0.1\n"}, "cannot err by itself"),
        (FOLLOWS, {"periods": 12}, "storage.s would be empty in period 12"),
        (FOLLOWS, {"periods": 2, "dso__errors_csv": "profile,sigma\nplan,0.1\n"}, "could fill"),
        (f"{STREET}{STORE}~ chargetrigger=0.2", {"periods": 2}, "its own rule moves storage.s"),
        (
            f"{STREET}{STORE}New StorageController.c element=line.ab",
            {"periods": 2},
            "storagecontroller.c may move storage.s",
        ),
    ],
    ids=lambda own: own if isinstance(own, str) and "\n" not in own else "",
)
def test_what_cannot_work_is_refused(tmp_path, script, given, cause):
    (fault,) = check_scenario(write_case(tmp_path, script, **given)).faults
    assert cause in fault
