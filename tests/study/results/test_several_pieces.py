"""A journal in pieces, and the commands that read it so."""

import json
import tracemalloc

import msgspec
import pytest
from commands import flexrelay
from systems import bid, feeders

from flexrelay.broker.journal import JournalEntry, journal_line, read_journal
from flexrelay.study import run
from flexrelay.study.results.audit import audit
from flexrelay.study.results.journal_pieces import Pieces

ROLES = {"tso": "tso", "dso": "dso", "fsp": "fsp"}


def entry(periods, kind="Bids", route=("fsp", "dso"), round_=0, bodies=()):
    body = msgspec.json.encode(list(bodies) or [{} for _ in periods])
    return JournalEntry(1, round_, *route, kind, len(body), msgspec.Raw(body), tuple(periods))


def days(count):
    """In period p, bids cost p to p + 49. The curve shows the first, in even ones its volume."""
    for first in range(1, 4 * count, 4):
        periods = range(first, first + 4)
        offer = {"bus": "b", "direction": "up", "volume_mw": 1}
        bids = (
            {"bids": [offer | {"name": f"b{i}", "price": p + i} for i in range(50)]}
            for p in periods
        )
        curves = ({"curve": {"points": [[-1 - p % 2, p * (1 + p % 2)], [0, 0]]}} for p in periods)
        yield entry(periods, bodies=bids)
        yield entry(periods, "CostCurve", ("dso", "tso"), 1, curves)
        yield entry(periods, "SetPoint", ("tso", "dso"), 2, ({"flow_mw": p} for p in periods))


def test_pieces_may_overlap_in_the_journal_and_join_late():
    journal = [entry(periods) for periods in ([1], [2], [3, 4], [1, 2], [5], [4], [5])]
    pieces = [[list(each.periods) for each in piece] for piece in Pieces(lambda: journal)]
    assert pieces == [[[1], [2], [1, 2]], [[3, 4], [4]], [[5], [5]]]


def test_an_audit_holds_one_piece_at_a_time(tmp_path):
    path = tmp_path / "messages.jsonl"
    path.write_bytes(b"".join(map(journal_line, days(100))))
    audit(lambda: days(1), ROLES, {}, {"dso": "tso"})
    tracemalloc.start()
    found = audit(lambda: read_journal(tmp_path), ROLES, {}, {"dso": "tso"})
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert msgspec.structs.astuple(found.recovery[0]) == ("dso", 400 * 50, 400, 200, "tso")
    assert [pair.messages for pair in found.pairs] == [100] * 3
    assert peak < path.stat().st_size / 3


def test_trace_goes_piece_by_piece_and_picks_a_period(tmp_path):
    (tmp_path / "messages.jsonl").write_bytes(b"".join(map(journal_line, days(2))))
    titles = [line for line in flexrelay("trace", tmp_path).out.splitlines() if line[0] != " "]
    rounds = ["before round 1", "round 1", "round 2"]
    assert titles[:-1] == ["4 periods from 1", *rounds, "4 periods from 5", *rounds]
    out = flexrelay("trace", tmp_path, "--period", 6).out
    assert "period 6: flow_mw 6" in out and "3 of 6 messages" in out
    out = flexrelay("trace", tmp_path, "--period", 6, "--type", "SetPoint", "--full").out
    assert out.count("flow_mw") == 1 and '"flow_mw": 6' in out
    lines = flexrelay("trace", tmp_path, "--period", 6, "--json").out.splitlines()
    assert [json.loads(line)["periods"] for line in lines] == [[5, 6, 7, 8]] * 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--period 9", "its messages are of periods 1 to 8"),
        ("--day 1", "no result.json to name its days"),
        ("--day 1 --period 1", "not both"),
    ],
)
def test_trace_refuses_a_time_that_it_cannot_find(flags, message, tmp_path):
    (tmp_path / "messages.jsonl").write_bytes(b"".join(map(journal_line, days(2))))
    done = flexrelay("trace", tmp_path, *flags.split())
    assert done.status == 2 and message in done.err


@pytest.mark.parametrize(
    ("days", "day", "unknown"),
    [
        ([{"name": name, "weight": 9} for name in ("calm", "cold")], "cold", "calm"),
        ([], 2, "1 to 2"),
    ],
)
def test_trace_picks_a_day(days, day, unknown, tmp_path, launcher):
    spec = feeders(1, [bid("up", "dso", "end", "up", 5, 10)])
    spec.periods = {"count": 2 if days else 4, "minutes": 720, "days": days}
    result = run(spec.write(tmp_path / "case"), "exact", launcher=launcher)
    lines = flexrelay("trace", result.folder, "--day", day).out.splitlines()
    assert {line.split(" B  ")[1] for line in lines if line[0] == " "} == {"2 periods from 3"}
    assert unknown in flexrelay("trace", result.folder, "--day", "calmer").err
