"""The published protocol is the one that is spoken, and holds other programs to it."""

import hashlib
import json
import re
import struct
from functools import cache

import msgspec
import pytest
from commands import edit, flexrelay
from harness import play
from jsonschema import Draft202012Validator
from msgspec.structs import replace
from pages import ROOT

from flexrelay.broker import frames
from flexrelay.broker.exchange import Exchange
from flexrelay.broker.schema import wire_schema
from flexrelay.broker.versions import PROTOCOL_VERSION
from flexrelay.market.errors import RunError
from flexrelay.market.periods import Periods, RepresentativeDay
from flexrelay.market.system import Interface, Participant, System
from flexrelay.protocols.mailbox import Envelope
from flexrelay.scenarios.format.locate import locate
from flexrelay.scenarios.format.public import read_system

PUBLISHED = json.loads((ROOT / "docs" / "protocol.schema.json").read_text("utf-8"))


def outline(schema):
    """What does not depend on the version of msgspec."""
    return schema["title"], {
        name: (list(own.get("properties", ())), sorted(own.get("required", ())))
        for name, own in schema["$defs"].items()
    }


def test_the_published_schema_is_that_of_the_types():
    """If not: flexrelay protocol > docs/protocol.schema.json, and add to broker/versions.py."""
    Draft202012Validator.check_schema(PUBLISHED)
    assert (
        outline(PUBLISHED)
        == outline(wire_schema())
        == outline(json.loads(flexrelay("protocol").out))
    )
    page = (ROOT / "docs" / "protocol.md").read_text("utf-8")
    assert re.findall(r"version (?:\| )?(\d+)", page) == [str(PROTOCOL_VERSION)] * 2


@cache
def validator(name=None):
    own = {"$defs": PUBLISHED["$defs"], "$ref": f"#/$defs/{name}"}
    return Draft202012Validator(own if name else PUBLISHED)


@pytest.fixture
def tap(monkeypatch):
    """Lets a test see each frame, and change those that go to the broker."""

    def attach(upward, downward=lambda _: None):
        handle, send = Exchange.handle, Exchange._send
        monkeypatch.setattr(Exchange, "handle", lambda s, n, f: handle(s, n, upward(n, f) or f))
        monkeypatch.setattr(Exchange, "_send", lambda s, n, f: downward(f) or send(s, n, f))

    return attach


@pytest.mark.parametrize(
    ("case", "scheme", "options"),
    [
        *(("pjm5", s, {}) for s in ("common", "aggregation", "benders", "admm", "flow-based")),
        ("pjm5", "three-layer", {"pricing": "optimal", "bidding": "reprice"}),
        ("pjm5", "exact", {"settlement": "cleared"}),
        ("cascade-2", "envelope", {}),
        ("day33", "exact", {}),
        ("three-levels-single", "pq-region", {"max_points": 4}),
        *(("three-levels", s, {}) for s in ("common", "exact", "flow-based", "sequential")),
        ("three-levels", "admm", {"max_iterations": 4}),
    ],
)
def test_every_frame_fits_the_schema_and_passes_as_another_programs(case, scheme, options, tap):
    def check(frame):
        sent = json.loads(frames.encode(frame))
        if sent["frame"] == "Done":
            sent["report"]["periods"] = dict(list(sent["report"]["periods"].items())[:2])
        validator().validate(sent)
        if sent["frame"] == "Envelope":
            validator(sent["type"]).validate(sent["body"][-1] if sent["periods"] else sent["body"])

    tap(lambda _, frame: check(frame), check)
    summary = play(case, scheme, program="other", **options).summary
    assert set(summary.programs) == set(summary.roles)
    assert (
        "tso was played by other, and the verdict on its grid is that program's" in summary.warnings
    )


def test_a_plugins_messages_and_a_schemes_order_are_printed(tmp_path):
    code = re.search(
        r"file=corridor.py\n(.*?)```", (ROOT / "docs/guides/own-scheme.md").read_text(), re.S
    )
    (scheme := tmp_path / "corridor.py").write_text(code[1])
    schema = json.loads(flexrelay("protocol", "-s", scheme).out)
    assert schema["$defs"]["Corridor"]["required"] == ["low_mw", "high_mw"]
    assert flexrelay("protocol", "pjm5", "-s", scheme).out.splitlines()[2:4] == [
        "dso to tso Corridor",
        "tso to dso SetPoint",
    ]


def test_the_fingerprint_is_as_the_page_says():
    def bits(*numbers):
        return "\t".join(struct.pack(">d", number).hex() for number in numbers)

    text = (
        "name\tpjm5\n"
        f"agent\tdso1\tdso\tlindistflow\t{bits(100, 0.95)}\tnone\n"
        f"agent\tfsp-dso1\tfsp\tdc\t{bits(100, 1)}\tnone\n"
        f"agent\tfsp-tso\tfsp\tdc\t{bits(100, 1)}\tnone\n"
        f"agent\ttso\ttso\tdc\t{bits(100, 1)}\tnone\n"
        f"interface\tdso1\t\tT2\tS1\t{bits(-400, 400)}\t\t\n"
        f"periods\t{bits(1, 60, 0)}\n"
    )
    assert (
        flexrelay("protocol", "pjm5").out == f"{text}{hashlib.sha256(text.encode()).hexdigest()}\n"
    )


def test_carry_charge_is_a_double_in_the_fingerprint():
    listing = System("s", {}, (), periods=Periods(carry_charge=True)).listing()
    assert listing.endswith("\t3ff0000000000000\n")
    assert "`3ff0000000000000`" in (ROOT / "docs" / "protocol.md").read_text("utf-8")


def test_the_page_names_every_field_of_bids_and_awards():
    page = (ROOT / "docs" / "protocol.md").read_text("utf-8")
    bodies = page[page.index("### The body of Bids") : page.index("### A transcript")]
    for kind in ("Bids", "EnergyLink", "Awards", "Award", "Notice", "Rejection"):
        assert not [
            key for key in PUBLISHED["$defs"][kind]["properties"] if f"`{key}`" not in bodies
        ]


def test_the_fingerprint_covers_all_public_data_and_no_layout(pjm5):
    def changed(record):
        for name, value in msgspec.structs.asdict(record).items():
            if not isinstance(value, tuple | dict | Periods):
                other = {str: f"{value}x", bool: not value}.get(type(value)) or 7.5
                yield name, replace(record, **{name: other})

    agent, day = Participant("dso"), RepresentativeDay("a", 1)
    at = Interface("d", "t", "b", 0, 1, subscription=((1, 2),))
    base = System("s", {"d": agent}, (at,), periods=Periods(days=(day,)))
    others = [own for name, own in changed(base) if name != "description"]
    others += (replace(base, agents={"d": own}) for _, own in changed(agent))
    others += (replace(base, interfaces=(own,)) for _, own in changed(at))
    others += (replace(base, periods=own) for _, own in changed(base.periods))
    others += (replace(base, periods=Periods(days=(own,))) for _, own in changed(day))
    others.append(replace(base, interfaces=(replace(at, subscription=((1, 3),)),)))
    assert (
        len({(own.fingerprint, own.periods.clock_digest) for own in (base, *others)})
        == len(others) + 1
    )
    edit(pjm5 / "scenario.toml", "min_mw = -400", "# A remark.\r\nmin_mw=-4e2")
    assert read_system(pjm5).fingerprint == read_system(locate("pjm5")).fingerprint


def body(kind, old, new):
    def change(frame):
        if isinstance(frame, Envelope) and frame.type == kind:
            assert old in frame.body
            return replace(frame, body=frame.body.replace(old, new, 1))

    return change


def report(**changes):
    return lambda frame: (
        isinstance(frame, frames.Done) and frames.Done(replace(frame.report, **changes))
    )


def period(**changes):
    def change(frame):
        if isinstance(frame, frames.Done):
            return report(periods={1: replace(frame.report.periods[1], **changes)})(frame)

    return change


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("fsp-dso1", body("Bids", b'"volume_mw":2.0', b'"volume_mw":-2'), "0 <= min_mw <= volume"),
        ("fsp-dso1", body("Bids", b"FSP2", b"FSP1"), '2 bids are named "FSP1-down"'),
        ("dso1", body("CostCurve", b"[8.0,260.0]", b"[8.0,290.0]"), "not convex at a flow of 8"),
        ("dso1", body("CostCurve", b"[5.0,", b"[6.0,"), "flows that rise"),
        ("dso1", body("Awards", b'"mw":4.0', b'"mw":-4.0'), "needs mw of at least 0"),
        (
            "dso1",
            body("Awards", b'"mw":2.0', b'"mw":6.0'),
            '6 MW of "FSP1-down", which offers only 2',
        ),
        ("dso1", body("Awards", b"FSP3-up", b"FSP3-down"), "is no up bid of fsp-dso1"),
        ("dso1", body("Awards", b'"price":60.0', b'"price":6.0'), "has the price 60, not 6"),
        ("dso1", lambda f: isinstance(f, Envelope) and replace(f, round=0), "round 0, not 1"),
        ("tso", lambda f: isinstance(f, Envelope) and replace(f, round=1), "round 1, not 2"),
        ("dso1", report(periods={}), "an entry for each of 1 to 1"),
        ("dso1", report(ending="infeasible"), "needs an error"),
        ("dso1", report(ending="abandoned"), "dso1 gave up"),
        ("dso1", period(flows_mw=()), "flows_mw needs 1 numbers"),
        ("dso1", period(activation_cost=0.0), "but the FSPs were awarded"),
        ("tso", period(planned_mw={}), "planned_mw needs a number"),
        ("fsp-dso1", period(awards={"nobody": ()}), "by operator"),
    ],
)
def test_another_programs_mistake_is_refused_with_the_cause(name, change, cause, tap):
    tap(lambda sender, frame: sender == name and change(frame))
    with pytest.raises(RunError, match=cause):
        play("pjm5", "exact", program="other")
