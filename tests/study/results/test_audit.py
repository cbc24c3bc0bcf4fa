"""The audit, coarse curves, and replay."""

import itertools
import json
import shutil

import pytest
from commands import edit, flexrelay
from harness import play
from reference import common_cost, is_safe
from systems import bid, exact_but, feeders, random_system

from flexrelay.protocols.catalogue import built_in
from flexrelay.study import run

# The line takes 3 MW from `end`: all of the first bid, half of the second, none of the third.
BIDS = [
    *(bid(f"at-{price}", "dso", "end", "up", 2, price) for price in (10, 20, 30)),
    bid("reserve", "tso", "t", "up", 10, 100),
]


@pytest.mark.parametrize(
    ("scheme", "options", "prices", "volumes"),
    [
        ("common", {}, 3, 3),
        ("fragmented", {}, 0, 0),
        ("filtering", {}, 1, 1),
        ("envelope", {}, 2, 1),
        ("exact", {}, 2, 1),
        ("exact", {"max_points": 2}, 0, 0),
        ("aggregation", {"step": 0.5}, 2, 0),
    ],
)
def test_bids_that_the_tso_can_read(scheme, options, prices, volumes, launcher, tmp_path):
    result = run(feeders(5, BIDS).write(tmp_path / "case"), scheme, launcher=launcher, **options)
    assert result.recovery.values.tolist() == [["dso", 3, prices, volumes]]


def test_the_audit_accounts_for_every_byte(launcher):
    result = run("bus102", "idealized", pricing="optimal", launcher=launcher)
    table = result.disclosure
    assert table.bytes.sum() == result.communication["bytes"]
    told = table.query("sender == 'dso1' and receiver == 'tso'").set_index("kind")["count"]
    assert list(told.index) == ["grids", "bids", "curve points"] and told["grids"] == 1
    assert "the whole grid" in flexrelay("audit", result.folder, "--agent", "dso1").out
    total = flexrelay("audit", result.folder).out.splitlines()[-1].split()
    assert total[:3] == ["in", "all", str(result.recovery.bids.sum())]
    assert len(json.loads(flexrelay("audit", result.folder, "--json").out)["recovery"]) == 4


@pytest.mark.parametrize(("kind", "seed"), list(itertools.product(["meshed", "voltage"], range(6))))
def test_a_coarse_curve_is_safe_and_within_its_bound(kind, seed, tmp_path):
    spec = random_system(seed, kind)
    case = spec.write(tmp_path / "case")
    for most in (2, 3, 5, 1000):
        played = play(case, "exact", max_points=most)
        assert is_safe(spec, played)
        assert all(len(body["curve"]["points"]) <= most for body in played.bodies("CostCurve"))
        assert -1e-4 <= played.cost - common_cost(spec) <= played.summary.extra_cost_bound + 1e-4
    assert played.summary.extra_cost_bound == 0


@pytest.mark.parametrize("scheme", built_in())
def test_every_agent_sends_the_same_again(scheme, launcher):
    options = {"bidding": "reprice", "pricing": "optimal"} if scheme == "envelope" else {}
    result = run("pjm5", scheme, loss=0.2, launcher=launcher, **options)
    done = flexrelay("replay", result.folder, launcher=launcher)
    assert (done.status, done.out.count(": same")) == (0, 4)


def test_replay_needs_only_the_agents_own_folder_and_notices_a_change(launcher, pjm5):
    result = run(pjm5, "exact", launcher=launcher)
    for other in ("tso", "fsp-tso", "fsp-dso1"):
        shutil.rmtree(pjm5 / other)
    assert flexrelay("replay", result.folder, launcher=launcher).out.startswith("dso1: same")
    edit(pjm5 / "dso1" / "lines.csv", ",10,10", ",9,10")
    done = flexrelay("replay", result.folder, launcher=launcher)
    assert done.status == 4 and "CostCurve to tso: body.curve.points" in done.out


def test_replay_catches_an_agent_that_used_something_else(launcher, tmp_path):
    act = "dso.book.entries.pop(0) if os.path.exists(f'{__file__}.flag') else None"
    result = run("pjm5", exact_but(tmp_path / "odd.py", dso=act), launcher=launcher)
    (tmp_path / "odd.py.flag").touch()
    done = flexrelay("replay", result.folder, launcher=launcher)
    assert done.status == 4 and "dso1: DIFFERS" in done.out and "tso: same" in done.out
