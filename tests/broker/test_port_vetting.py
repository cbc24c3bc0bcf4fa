"""The messages of grids that are solved together, as another program may send them."""

import pytest
from harness import play
from msgspec.structs import replace

from flexrelay.broker.exchange import Exchange
from flexrelay.broker.frames import Start
from flexrelay.broker.port_vetting import PortWatch
from flexrelay.broker.vetting import faults_in_report
from flexrelay.market.bids.bid import Offer
from flexrelay.market.errors import RunError
from flexrelay.market.grids.grid import Bus, Grid
from flexrelay.market.joint.response import Leeway, Move, Response, Step
from flexrelay.market.system import Interface, Participant, System
from flexrelay.protocols.messages import ForwardedBids, GridAndBids, PortResponse, PortState
from flexrelay.protocols.report import PeriodReport, Report
from flexrelay.protocols.steps.joint_admm import PortProposal, PortWish
from flexrelay.protocols.steps.joint_search import ChosenStep, PossibleSteps

# The axes are 2 MW, 2 Mvar, the first substation's voltage and the second's angle.
SYSTEM = System(
    "s",
    {"tso": Participant("tso", "ac"), "dso": Participant("dso", "ac")},
    (Interface("dso", "t", "a", -9, 9, shared_voltage=True), Interface("dso", "u", "b", -9, 9)),
)
AXES, EFFECTS = (1.0, 1.0, 0.0, 0.0, 100.0, 0.0), (0.0,) * 5
RESPONSE = Response(AXES, (4, 5), (EFFECTS, EFFECTS), (0.5,))
PLAN, OFFERED = Move(EFFECTS, cost=1.0), Move(EFFECTS, offer=0, high=2.0)
FORWARDED = ForwardedBids(0.0, 0.0, (Offer(0, "up", 2.0, 1.0, 0.0),))


def response(**changes):
    return PortResponse(replace(RESPONSE, **changes))


def steps(*moves, **changes):
    return PossibleSteps(replace(Leeway(RESPONSE, moves, row_prices=(0.0,)), **changes))


def chosen(**changes):
    return ChosenStep(replace(Step("search", AXES, (0.5,), EFFECTS), **changes))


def grid(**changes):
    own = Grid((Bus("a"), Bus("b")), (), "ac", feeds=(("b", 0.0),))
    return GridAndBids(replace(own, **changes), 0.0, (), ())


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        ([response()], None),
        ([response(given=(1, 2))], None),
        ([response(at=AXES[1:])], "at has 5 entries and needs 6"),
        *(
            ([response(given=given)], "given needs, in rising order, 2 or 4, and 1 or 5")
            for given in ((5, 4), (4, 4), (0, 4), (2, 4), (4, 6), (-1, 4), (4,))
        ),
        ([response(slopes=(EFFECTS,))], "slopes has 1 entries and needs 2"),
        ([response(rooms=())], "slopes[0] has 5 entries and needs 4"),
        ([response(rooms=(), bends=1)], None),
        ([response(bends=-1)], "bends must be from 0 to 100"),
        ([response(mismatch=-1.0)], "mismatch must be at least 0"),
        ([PortState(AXES)], None),
        ([PortState(resets=True)], None),
        ([PortState((100.0,))], "axes has 1 entries and needs 6"),
        ([PortState(AXES, resets=True)], "only with no axes"),
        ([steps(replace(PLAN, spans_day=True), PLAN)], None),
        ([steps(PLAN, replace(PLAN, spans_day=True))], "must come first"),
        ([steps(replace(PLAN, effects=()))], "moves[0].effects has 0 entries and needs 5"),
        ([steps(replace(PLAN, now=0.5))], "is a plan"),
        ([steps(row_prices=())], "one for each room"),
        ([steps(dearest=0.0)], "dearest must be above 0"),
        ([steps(OFFERED)], "none was forwarded"),
        ([FORWARDED, steps(OFFERED)], None),
        ([FORWARDED, steps()], "one for each forwarded offer"),
        ([FORWARDED, steps(replace(OFFERED, offer=1))], "one for each forwarded offer"),
        ([FORWARDED, steps(replace(OFFERED, low=3.0))], "low above high"),
        ([FORWARDED, steps(replace(OFFERED, cost=3.0))], "is an offer"),
        ([FORWARDED, steps(replace(OFFERED, choice=1))], "is an offer"),
        ([steps(replace(PLAN, choice=1), replace(PLAN, group=1))], None),
        ([steps(replace(PLAN, choice=1), PLAN)], "need a choice, or none"),
        ([steps(PLAN), chosen(stage="choose", is_best=True), ChosenStep(Step("return"))], None),
        ([steps(PLAN), chosen(stage="choose"), ChosenStep(Step("return"))], "with is_best"),
        ([steps(PLAN), chosen(stage="choose", regret=-1.0)], "regret must be at least 0"),
        ([steps(PLAN), chosen(is_best=True)], "only the stage choose"),
        ([steps(PLAN), chosen()], None),
        ([steps(PLAN), ChosenStep(Step("keep"))], None),
        ([steps(PLAN, PLAN), chosen()], "amounts has 1 entries and needs 2"),
        ([steps(PLAN), chosen(prices=())], "prices has 0 entries and needs 5"),
        ([steps(PLAN), chosen(axes=())], "axes has 0 entries"),
        ([steps(PLAN), chosen(scale=0.0)], "scale must be above 0"),
        ([replace(FORWARDED, mvar_by_flow=((1.0, 0.0), (1.0, 2.0)))], "flows that rise"),
        ([PortWish(AXES, 9.0), PortWish(AXES)], None),
        ([PortWish(AXES)], "the first needs a size_mw"),
        ([PortWish(EFFECTS, 9.0)], "axes has 5 entries and needs 6"),
        ([PortProposal("keep")], None),
        ([PortProposal("search", AXES, AXES, (1.0,) * 6)], None),
        ([PortProposal("round", AXES, AXES)], "penalties has 0 entries"),
        ([PortProposal("search", AXES, AXES, AXES)], "penalties must be above 0"),
        ([grid()], None),
        ([grid(feeds=())], "needs as its feeds b"),
        ([grid(model="dc")], "needs as its feeds no bus"),
        ([grid(buses=(Bus("a"),))], "lacks a bus of its feeds"),
        ([grid(slack="a")], "only a TSO's has"),
    ],
)
def test_a_message_must_fit_its_port_and_the_one_before(messages, cause):
    watch = PortWatch(SYSTEM, "dso")
    for message in messages[:-1]:
        watch.note(message)
    faults = list(watch.faults(messages[-1]))
    assert cause in faults[0] if cause else not faults


@pytest.mark.parametrize(("name", "count"), [("tso", -1), ("dso", 2)])
def test_only_the_tso_counts_the_rounds_of_the_power_flow(name, count):
    report = Report("finished", periods={1: PeriodReport(power_flow_rounds=count)})
    faults = faults_in_report(report, name, SYSTEM, Start("exact", {}))
    assert "power_flow_rounds" in " ".join(faults)


@pytest.mark.parametrize(
    ("kind", "field", "cause"),
    [
        ("PortResponse", b'"at":[', "at has"),
        ("PossibleSteps", b'"effects":[', r"moves\[0\].effects has"),
        ("ChosenStep", b'"amounts":[', "amounts has"),
    ],
)
def test_the_broker_refuses_one_that_does_not(kind, field, cause, monkeypatch):
    def lengthened(exchange, name, frame, handle=Exchange.handle):
        if getattr(frame, "type", "") == kind:
            frame = replace(frame, body=frame.body.replace(field, field + b"0,", 1))
        handle(exchange, name, frame)

    monkeypatch.setattr(Exchange, "handle", lengthened)
    scheme = "fragmented" if kind == "PortResponse" else "flow-based"
    with pytest.raises(RunError, match=f"malformed: {kind} to .*: {cause}"):
        play("three-levels", scheme, program="other")
