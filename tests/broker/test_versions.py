"""An agent of an earlier protocol joins a run that needs nothing new, and is refused otherwise."""

import json
import shutil

import msgspec
import pytest
from commands import edit
from outside import VERSION_6, outside_agents
from systems import Spec, interface

from flexrelay.broker import frames, packets
from flexrelay.broker.edge import Edge
from flexrelay.broker.rules import RefusalError
from flexrelay.broker.schema import wire_schema
from flexrelay.broker.versions import ADDITIONS, NEW_MESSAGES, OLDEST_VERSION, PROTOCOL_VERSION
from flexrelay.market.bids.bid import Offer
from flexrelay.market.bids.links import EnergyLink
from flexrelay.market.errors import UnsupportedError
from flexrelay.market.factors import Factor
from flexrelay.market.grids.grid import Bus, Grid, Line
from flexrelay.protocols.mailbox import Envelope
from flexrelay.protocols.messages import Bids, GridAndBids
from flexrelay.protocols.report import PeriodReport, Report
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import Result, run

SCRIPT = (("fsp", Bids, "dso"), ("dso", GridAndBids, "tso"))
EDGE = Edge(SCRIPT, read_system(VERSION_6 / "feeder"))


def test_the_table_has_all_that_version_6_lacks():
    """A change to a frame or a message needs a row in broker/versions.py, and a new version."""
    now = {name: set(own.get("properties", ())) for name, own in wire_schema()["$defs"].items()}
    for addition in ADDITIONS:
        now[addition.record.__name__].remove(addition.field)
    # The others are held only by a new field or message.
    held = ("Rebound", "Response", "Leeway", "Move", "Step", "Delivery")
    held += ("Feeder", "Shape", "PhaseMargin", "Capacity")
    for name in (*NEW_MESSAGES, *held, "BrokenLimit", "Deviation", "FlowMargin", "Overdue"):
        del now[name]
    then = json.loads((VERSION_6 / "fields.json").read_text())
    assert now == {name: set(fields) for name, fields in then.items()}
    assert {own.version for own in ADDITIONS} == set(
        range(OLDEST_VERSION + 1, PROTOCOL_VERSION + 1)
    )


def test_a_scenario_keeps_its_fingerprint():
    """As release 4b5f07d printed it."""
    assert read_system(VERSION_6 / "cascade").fingerprint == (
        "097f1cc75f013d3e8c2d5cab2d0fa30fa6816ff993b203b15d96e338cf37708b"
    )


def grids(security, equipment):
    """Over two periods, with the name on a line of the grid below."""

    def sent(below, **line):
        grid = Grid((Bus("a"), Bus("equipment")), (Line("a", "equipment", 0.1, **line),))
        return GridAndBids(msgspec.structs.replace(grid, security=security), 0.0, (), (), (), below)

    body = [sent({}), sent({"village": sent({}, equipment=equipment)})]
    return Envelope("region", "tso", "GridAndBids", 1, 0, msgspec.json.encode(body), (1, 2))


def test_a_name_that_has_no_effect_is_left_out_for_version_6():
    assert EDGE.outward(grids("none", "T1"), "tso", 6) == frames.encode(grids("none", ""))
    assert EDGE.outward(grids("n-1", ""), "tso", 6) == frames.encode(grids("n-1", ""))
    assert EDGE.outward(grids("n-1", "T1"), "tso", 7) == frames.encode(grids("n-1", "T1"))


def test_equipment_under_n_1_is_refused_for_version_6():
    cause = "tso speaks protocol 6, but GridAndBids from region needs 7 for lines that N-1 takes"
    with pytest.raises(UnsupportedError, match=cause):
        EDGE.outward(grids("n-1", "T1"), "tso", 6)


def test_an_agent_may_not_send_what_its_version_lacks():
    bids = Bids((), links=(EnergyLink("e", {}, 0.0, 1.0, free_start=True),))
    data = frames.encode(frame := Envelope("a", "b", "Bids", 0, 0, msgspec.json.encode(bids)))
    assert EDGE.inward(data, 7) == frame
    with pytest.raises(RefusalError, match=r"protocol 6, which lacks EnergyLink\.free_start"):
        EDGE.inward(data, 6)


def test_a_session_keeps_its_version():
    stream = packets.Stream(True, 6)
    assert {own[0] for own in (*stream.cut(b" " * 5000), stream.resume(), stream.probe())} == {6}
    with pytest.raises(packets.PacketError, match="speaks protocol 7 in a session of 6"):
        stream.take(packets.unpack(packets.pack(packets.LAST, version=7)))
    with pytest.raises(packets.PacketError, match="speaks protocol 5, and this side 6 to"):
        packets.unpack(packets.pack(packets.LAST, version=5))


@pytest.fixture
def cyclic(tmp_path):
    """The stored cascade, with a cyclic battery of another FSP in the village."""
    case = shutil.copytree(VERSION_6 / "cascade", tmp_path / "cascade")
    (case / "homes" / "assets.csv").write_text(
        "asset,kind,operator,bus,capacity_mw,price,energy_mwh,cyclic\n"
        "ring,battery,village,street,0.4,1,1,yes\n"
    )
    return case


def test_version_6_is_refused_where_it_would_be_sent_cyclic_storage(cyclic, launcher):
    cause = "village speaks protocol 6, but Bids from homes needs 7 for cyclic storage"
    with outside_agents() as (invite, ended), pytest.raises(UnsupportedError, match=cause):
        run(cyclic, "common", external="village", invite=invite, launcher=launcher)
    assert ended[0].status == 1 and cause in ended[0].err


def test_version_6_joins_where_only_others_use_what_is_new(cyclic, launcher):
    edit(cyclic / "tso" / "lines.csv", "emergency_limit_mw\n", "emergency_limit_mw,equipment\n")
    edit(cyclic / "tso" / "lines.csv", "14\nnorth,east,0.1,12,14", "14,a\nnorth,east,0.1,12,14,b")
    with outside_agents() as (invite, ended):
        result = run(cyclic, "common", external="store", invite=invite, launcher=launcher)
    assert ended[0].status == 0 and "free_start" in (result.folder / "messages.jsonl").read_text()
    assert result.total_cost == pytest.approx(run(cyclic, "common", launcher=launcher).total_cost)


@pytest.mark.parametrize(
    ("grid", "unit", "field"),
    [
        (Grid((Bus("a"),), (), "ac", holds_mvar=True), "mw", None),
        (Grid((Bus("a"),), (), "ac", holds_mvar=True), "mvar", "Grid.holds_mvar"),
        (Grid((Bus("a"),), (), "ac"), "mvar", "Offer.unit"),
        (Grid((Bus("a", q_max_mvar=1),), (Line("a", "b", 0.1, ratio_max=1.1),)), "mw", None),
        (Grid((Bus("a", q_max_mvar=1),), (), "ac"), "mw", "Bus.q_max_mvar"),
    ],
)
def test_controls_are_left_out_for_version_6_where_they_have_no_effect(grid, unit, field):
    body = GridAndBids(grid, 0.0, (Offer(0, "up", 1.0, 2.0, 0.0, unit=unit),), ("a",))
    frame = Envelope("town", "tso", "GridAndBids", 1, 0, msgspec.json.encode(body))
    if field:
        with pytest.raises(UnsupportedError, match=rf"taps and reactive power \({field}\)"):
            EDGE.outward(frame, "tso", 6)
    else:
        data = EDGE.outward(frame, "tso", 6)
        assert not any(key in data for key in (b"holds_mvar", b"q_max_mvar", b"ratio_max"))


def test_a_report_of_version_6_has_no_taps():
    report = Report("finished", periods={1: PeriodReport(taps={"a-b": 1.0})})
    with pytest.raises(RefusalError, match=r"protocol 6, which lacks PeriodReport\.taps"):
        EDGE.inward(frames.encode(frames.Done(report)), 6)


def test_version_6_is_started_without_what_does_not_concern_it():
    factors = Factor("v_max_pu", 1.04), Factor("price", 2.0)
    start = frames.Start("exact", {"controls": "taps", "gap": 0.1}, factors=factors)
    plain = frames.Start("exact", {"gap": 0.1}, factors=(Factor("demand", 1.0), factors[1]))
    known = json.loads((VERSION_6 / "fields.json").read_text())["Start"]
    expected = {key: x for key, x in json.loads(frames.encode(plain)).items() if key in known}
    for name in ("tso", "homes"):
        assert json.loads(EDGE.outward(start, name, 6)) == expected
    assert EDGE.outward(start, "town", 7) == frames.encode(start)
    with pytest.raises(UnsupportedError, match=r"town speaks protocol 6, .* a factor on v_max_pu"):
        EDGE.outward(start, "town", 6)


def test_version_6_is_not_sent_more_circuits():
    start = frames.Start("exact", {}, factors=(Factor("circuits", 1, "town", line="a-b"),))
    assert b"circuits" not in EDGE.outward(start, "tso", 6)
    with pytest.raises(UnsupportedError, match=r"town speaks protocol 6, .* a factor on circuits"):
        EDGE.outward(start, "town", 6)


def test_version_6_is_told_why_it_cannot_have_the_fingerprint(tmp_path):
    case = shutil.copytree(VERSION_6 / "feeder", tmp_path / "feeder")
    edit(case / "scenario.toml", "max_mw", "max_mvar = 2\nmax_mw")
    edge = Edge(SCRIPT, system := read_system(case))
    assert system.fingerprint != read_system(VERSION_6 / "feeder").fingerprint
    data = frames.encode(hello := frames.Hello(system.fingerprint, "mine"))
    assert edge.inward(data, 7) == hello
    with pytest.raises(RefusalError, match=r"protocol 6, .* with min_mvar or max_mvar needs 7"):
        edge.inward(data, 6)


def test_version_6_plays_a_dso_until_it_would_be_sent_a_reactive_bid(tmp_path, launcher):
    case = shutil.copytree(VERSION_6 / "cascade", tmp_path / "cascade")
    (case / "homes" / "bids.csv").write_text(
        "bid,operator,bus,direction,volume_mvar,price\nbank,village,street,up,0.1,1\n"
    )
    cause = "village speaks protocol 6, but Bids from homes needs 7 for taps and reactive power"
    with outside_agents() as (invite, _), pytest.raises(UnsupportedError, match=cause):
        run(case, "common", external="village", invite=invite, launcher=launcher)
    with outside_agents() as (invite, ended):
        result = run(
            case, "common", controls="taps", external="village", invite=invite, launcher=launcher
        )
    then = Result(VERSION_6 / "stored" / "cascade")
    assert ended[0].status == 0 and result.total_cost == pytest.approx(then.total_cost)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('role = "dso"', 'role = "dso"\nratings = "power"', 'ratings = "power"'),
        ("max_mw", "shared_voltage = true\nmax_mw", "shared_voltage"),
    ],
)
def test_version_6_lacks_the_fingerprint_of_shared_voltages_and_ratings(old, new, cause, tmp_path):
    ac = {name: {"grid_model": "ac", "buses": [], "lines": []} for name in ("tso", "dso")}
    case = Spec(ac, [interface("dso")]).write(tmp_path / "case")
    hello = b'{"frame": "Hello", "scenario": "", "program": "mine"}'
    assert Edge(SCRIPT, read_system(case)).inward(hello, 6)
    edit(case / "scenario.toml", old, new)
    with pytest.raises(RefusalError, match=f"protocol 6, .* with {cause} needs 7; update its"):
        Edge(SCRIPT, read_system(case)).inward(hello, 6)


@pytest.fixture
def joint(tmp_path):
    """The stored cascade, with a region whose voltages depend on the village's losses."""
    case = shutil.copytree(VERSION_6 / "cascade", tmp_path / "cascade")
    edit(case / "scenario.toml", '"lindistflow"', '"ac"')
    edit(
        case / "scenario.toml",
        'region.role = "dso"',
        'region = { role = "dso", grid_model = "ac" }',
    )
    return case


def test_an_fsp_of_version_6_joins_where_grids_are_solved_together(joint, launcher):
    with outside_agents() as (invite, ended):
        result = run(joint, "common", external="store", invite=invite, launcher=launcher)
    assert ended[0].status == 0 and result.communication["power_flow_rounds"] > 0
    assert result.total_cost == pytest.approx(run(joint, "common", launcher=launcher).total_cost)


@pytest.mark.parametrize("ac_check", [False, True])
def test_a_dso_of_version_6_is_refused_before_others_wait_for_it(ac_check, joint, launcher):
    case = VERSION_6 / "cascade" if ac_check else joint
    cause = "village speaks protocol 6, but the run needs 7 for the power flow of all grids"
    advice = "or leave out --ac-check" if ac_check else "let this flexrelay play it"
    with (
        outside_agents() as (invite, ended),
        pytest.raises(UnsupportedError, match=f"{cause} .*{advice}$"),
    ):
        run(case, "common", ac_check=ac_check, external="village", invite=invite, launcher=launcher)
    assert ended[0].status == 1 and cause in ended[0].err
