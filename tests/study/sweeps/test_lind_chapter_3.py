"""Points of the studies `lind-sweden` and `lind-spain`: Lind's patterns, and a second solver."""

import csv
from functools import cache

import pytest
from harness import play
from reference_lind import Case

from flexrelay.scenarios.format.locate import locate
from flexrelay.study.sweeps.points import read_study

pytestmark = pytest.mark.slow

CONGESTED = {"albacete_limit": 0.4, "pinar_limit": 0.75}
LIMITS = {"1006-1007": 0.4, "grid-pinar": 0.75}
OPF = {"local_market": "opf", "procurement": "joint"}


@cache
def points():
    return [point for name in ("lind-sweden", "lind-spain") for point in read_study(name)[1]]


@cache
def run(case, scheme, **columns):
    """The studies' own point, so that their factors are under test too."""
    wanted = {"case": case, "scheme": scheme, **columns}
    (point,) = (p for p in points() if p.columns == wanted | {"label": p.columns["label"]})
    options = dict(point.options)
    return play(case, scheme, settings={"factors": options.pop("factors", [])}, **options).summary


def forced(case, scheme="multilevel", **columns):
    return run(case, scheme, non_served_price=10000, **columns)


def local_cost(summary):
    return sum(own.activation_cost for name, own in summary.operators.items() if name != "tso")


def close(expected):
    return pytest.approx(expected, rel=1e-8, abs=0.01)


@pytest.mark.parametrize(("case", "variant"), [("nordic", "nordic-wind"), ("spain", "spain-mixed")])
def test_a_variant_only_adds_an_fsp(case, variant):
    base, more = locate(case), locate(variant)
    for table in base.glob("*/*.csv"):
        assert table.read_bytes() == (more / table.relative_to(base)).read_bytes()
    first, second = Case(case).public, Case(variant).public
    (added,) = second["agents"].keys() - first["agents"].keys()
    assert second["agents"].pop(added) == {"role": "fsp"}
    assert second | {key: first[key] for key in ("name", "description")} == first


def test_spain_has_the_fsps_of_table_3_8():
    rows = list(csv.DictReader((locate("spain") / "farms/assets.csv").read_text().splitlines()))
    assert {
        r["asset"]: (r["operator"], float(r["capacity_mw"]), float(r["price"])) for r in rows
    } == {
        "WindALB1": ("albacete1", 38, 1),
        "WindALB2": ("albacete1", 49.5, 1),
        "WindALB3": ("albacete1", 13.2, 0.99),
        "WindALB4": ("albacete1", 37, 1.02),
        "WindALB5": ("albacete1", 23, 1.02),
        "WindALB6": ("albacete1", 24, 0.98),
        "WindALB16": ("albacete2", 49.5, 0.99),
        "WindALB17": ("albacete2", 45.5, 1.01),
        "WindCAD2": ("cadiz2", 32, 0.98),
        "WindCAD1": ("cadiz2", 10.68, 1.01),
        "SolarCAD1": ("cadiz1", 12.3, 1),
        "WindCAD3": ("cadiz1", 42, 1.01),
        "WindCAD4": ("cadiz1", 6, 1.02),
    }
    shares = {(row["kind"], row["up_share"], row["down_share"]) for row in rows}
    assert shares == {("wind", "0.05", "1"), ("solar", "0", "1")}


def test_larger_fsps_end_the_penalties_but_later_than_linds_1_6():
    runs = (
        run("nordic", "multilevel", local_market="ptdf", fsp_size=size, fsp_price=1)
        for size in (1.6, 2.4)
    )
    smaller, larger = (summary.operators["dso"] for summary in runs)
    assert smaller.subscription_penalty > 0 == larger.subscription_penalty
    assert smaller.net_cost > larger.net_cost


def test_wind_farms_take_away_nearly_all_of_the_swedish_dsos_cost():
    dso = run("nordic-wind", "multilevel", **OPF).operators["dso"]
    assert dso.net_cost == close(sum(Case("nordic-wind").local()[:2]))
    assert dso.net_cost < 0.03 * sum(Case("nordic").local()[:2])


def test_more_and_larger_fsps_leave_less_unserved_in_sweden():
    @cache
    def expected(case, size):
        return Case(case, size=size, demand=1.6).local()[2]

    assert forced("nordic", demand=1.6, fsp_size=1).non_served.mwh == close(expected("nordic", 1))
    assert expected("nordic", 0) > expected("nordic", 1) > 0
    assert expected("nordic", 2) == expected("nordic-wind", 1) == close(0)


def test_the_spanish_dsos_buy_nothing_and_the_schemes_cost_the_same():
    common, multilevel = run("spain", "common"), run("spain", "multilevel", **OPF)
    assert common.status == multilevel.status == "safe" and local_cost(multilevel) == 0
    assert common.total_cost == close(Case("spain").common()[0])
    assert multilevel.total_cost == pytest.approx(common.total_cost, rel=1e-4)


def test_wind_farms_of_more_than_twice_the_size_raise_the_cost():
    triple = run("spain", "common", fsp_size=3, fsp_price=1).total_cost
    assert triple == close(Case("spain", size=3).common()[0])
    assert Case("spain", size=2).common()[0] < run("spain", "common").total_cost < triple


def test_larger_wind_farms_do_little_for_more_demand():
    mwh = forced("spain", demand=1.3, fsp_size=3).non_served.mwh
    assert mwh > 0 and mwh == close(Case("spain", size=3, demand=1.3).local()[2])
    assert Case("spain", demand=1.2).local()[2] == close(0)


@pytest.mark.parametrize(("case", "is_served"), [("spain", False), ("spain-mixed", True)])
def test_only_the_swedish_types_solve_the_congestion(case, is_served):
    common, judge = forced(case, "common", **CONGESTED), Case(case, limits=LIMITS)
    assert (common.total_cost, common.non_served.mwh) == close(judge.common())
    assert (common.non_served.mwh == 0) == (common.status == "safe") == is_served


def test_the_tso_overloads_again_what_the_local_markets_have_mended():
    multilevel = forced("spain-mixed", **OPF, **CONGESTED)
    assert local_cost(multilevel) == close(Case("spain-mixed", limits=LIMITS).local()[0])
    assert multilevel.non_served.mwh == 0 and multilevel.status == "unsafe"
