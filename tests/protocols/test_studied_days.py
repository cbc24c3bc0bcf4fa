"""The bundled days show the findings of Lind's chapter 3 and of Papayiannis et al."""

import shutil

import pytest
from commands import edit
from harness import play

from flexrelay.scenarios.format.locate import locate

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def multilevel():
    return play("nordic", "multilevel").summary


def test_common_costs_less_than_multilevel_and_joint_less_than_separate(multilevel):
    joint, separate = (play("nordic", "common", procurement=p) for p in ("joint", "separate"))
    assert {joint.status, separate.status, multilevel.status} == {"safe"}
    assert sum(period.weight_h for period in multilevel.periods) == 365 * 24
    assert joint.cost < multilevel.total_cost and joint.cost < separate.cost
    assert {
        separate.summary.periods[period - 1].day
        for period, _, _, award in separate.awards_by_period()
        if award.product == "congestion"
    } == {"winter-high", "winter-low"}


def test_local_flexibility_cuts_the_subscription_penalties(multilevel, tmp_path):
    case = shutil.copytree(locate("nordic"), tmp_path / "case")
    shutil.rmtree(case / "aggregator")
    edit(case / "scenario.toml", '[agents.aggregator]\nrole = "fsp"\n', "")
    rigid, flexible = play(case, "multilevel").summary.operators["dso"], multilevel.operators["dso"]
    assert 0 < flexible.subscription_penalty < flexible.net_cost < rigid.subscription_penalty


def mean_violation_mw(played):
    return {row.stage: row.mean_mw for row in played.summary.thermal_violation}


def test_the_local_market_leaves_no_violation():
    played = play("day33", "prequalification")
    mean_mw = mean_violation_mw(played)
    assert played.status == "safe"
    assert mean_mw["scheduled"] > 0 and mean_mw["before prequalification"] > 0
    assert mean_mw["after Layer 1"] == mean_mw["after prequalification"] == 0


def test_the_centralised_market_keeps_the_violations_and_adds_none():
    played = play("day33", "centralized")
    mean_mw = mean_violation_mw(played)
    assert played.status == "unsafe"
    assert 0 < mean_mw["scheduled"] < mean_mw["before prequalification"]
    assert mean_mw["after prequalification"] == pytest.approx(mean_mw["scheduled"])
    assert mean_mw["after Layer 2"] == pytest.approx(mean_mw["scheduled"])


def test_balancing_clears_on_top_of_a_battery_that_congestion_has_used_in_full():
    played = play("nordic-wind", "multilevel", local_market="ptdf", procurement="separate")
    assert played.status == "safe"
