"""Taps and reactive power as another program may send them."""

import pytest
from harness import play
from msgspec.structs import replace
from outside import VERSION_6
from systems_controls import controlled

from flexrelay.broker.frames import Start
from flexrelay.broker.vetting import faults_in_message, faults_in_report
from flexrelay.market.bids.bid import Bid, Offer
from flexrelay.market.bids.book import Award
from flexrelay.market.grids.grid import Bus, Grid, Line
from flexrelay.protocols.messages import Awards, Bids, ForwardedBids, GridAndBids
from flexrelay.protocols.report import PeriodReport, Repair, Report
from flexrelay.scenarios.format.public import read_system

ACTIVE = Bid("p", "y", "down", 1.0, 2.0)
REACTIVE = Bid("q", "y", "up", 1.0, 0.0, unit="mvar", firm=0.3, backing=((0, -0.3),))
TAP = Offer(0, "up", 0.2, 0.0, 0.0, unit="tap", changer="x-y", stops=(0.1, 0.2))
CHANGER = Line("x", "y", 0.1, ratio_min=0.9, ratio_max=1.1, ratio_step=0.05)


def reactive(**changes):
    return Bids((ACTIVE, replace(REACTIVE, **changes)))


def sent(*offers, at="x-y", bus=None, grid=None, **line):
    own = Grid((Bus("x"), Bus("y", **bus or {})), (replace(CHANGER, **line),), "ac")
    return GridAndBids(replace(own, **grid or {}), 0.0, offers, (at,) * len(offers))


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (reactive(), None),
        (Bids((REACTIVE,), repeated=(1, 0)), None),
        (Bids((REACTIVE,)), "backed by 0, which is no active bid"),
        (reactive(backing=((2, 1.0),)), "backed by 2"),
        (reactive(backing=((-1, 1.0),)), "backed by -1"),
        (reactive(backing=((0, 1.0), (0, 1.0))), "each key once"),
        (reactive(firm=None), "needs firm"),
        (reactive(firm=2e9), "beyond the limit"),
        (reactive(unit="tap"), "needs the unit mw or mvar"),
        (reactive(unit="mw"), "which only reactive power has"),
        (reactive(changer="c"), "which only a tap has"),
        (Awards((Award("q", 1, "up", 0.0, 0.0, mvar=-1.0),)), "mvar of at least 0"),
        (Awards((Award("q", 1, "up", 1.0, 0.0, mvar=1.0),)), "none beside mw"),
        (ForwardedBids(0.0, 0.0, (replace(TAP, unit="other"),)), None),
        (ForwardedBids(0.0, 0.0, (TAP,)), "needs the unit mw or other"),
        (sent(TAP), None),
        (sent(TAP, at="y"), "a bus of the grid for each offer"),
        (sent(TAP, grid={"model": "dc"}), "a bus of the grid for each offer"),
        (sent(TAP, replace(TAP, id=1)), "has 2 up offers"),
        (sent(replace(TAP, direction="down", volume_mw=5.0)), "by more than its range"),
        (sent(replace(TAP, stops=(0.2, 0.1))), "stops that rise"),
        (sent(replace(TAP, stops=(0.0,))), "stops that rise"),
        (sent(replace(TAP, changer="")), "both a changer"),
        (sent(replace(TAP, stops=(0.3,))), "stops beyond its volume"),
        (sent(TAP, ratio_min=0.0), "0 < ratio_min"),
        (sent(TAP, ratio_min=1.05), "ratio_min <= ratio"),
        (sent(TAP, ratio_max=-1.0), "ratio <= ratio_max"),
        (sent(TAP, ratio=0.0), "ratio above 0"),
        (sent(ratio_step=0.0), "ratio_step above 0"),
        (sent(ratio_step=1e-9), "at most 1,000 positions"),
        (sent(ratio_min=None, ratio_max=None), "a ratio_step, but no range"),
        (sent(bus={"q_min_mvar": 1.0, "q_max_mvar": 0.0}), "q_min_mvar above q_max_mvar"),
        (sent(grid={"min_mvar": 1.0, "max_mvar": 0.0}), "min_mvar above max_mvar"),
    ],
)
def test_a_bad_value_is_a_fault(message, cause):
    found = list(faults_in_message(message))
    assert cause in found[0] if cause else not found


@pytest.mark.parametrize(
    ("name", "figures", "cause"),
    [
        ("town", {"taps": {"a-b": 1.0}, "own_mvar": 1.0, "rounding": 1.0}, None),
        ("town", {"taps": {"a-b": 0.0}}, "each ratio in taps above 0"),
        ("town", {"repair": Repair(0.0, (), own_mvar=-1.0)}, "own_mvar must be at least 0"),
        ("town", {"rounding": -1.0}, "rounding must be at least 0"),
        ("homes", {"own_mvar": 1.0}, "for an operator to report"),
        ("homes", {"awards": {"town": (Award("q", 1, "up", 0, 0, mvar=-1),)}}, "mvar of at least"),
    ],
)
def test_a_bad_value_in_a_report_is_a_fault(name, figures, cause):
    own = PeriodReport(flows_mw=(0.0,) * (name == "town"), **figures)
    report, system = Report("finished", periods={1: own}), read_system(VERSION_6 / "feeder")
    found = list(faults_in_report(report, name, system, Start("exact", {})))
    assert cause in found[0] if cause else not found


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        *((scheme, {}) for scheme in ("common", "idealized", "flow-based", "exact")),
        ("three-layer", {"bidding": "parallel"}),
    ],
)
def test_our_own_messages_pass_as_another_programs(scheme, options, tmp_path):
    case = controlled(1, "lindistflow", step=0.015).write(tmp_path / "case")
    assert play(case, scheme, program="other", **options).cost == play(case, scheme, **options).cost
