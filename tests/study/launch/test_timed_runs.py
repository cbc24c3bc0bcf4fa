"""Simulated time and deadlines with real processes, under both clocks."""

import json
import shutil

import pytest
from commands import flexrelay
from outside import VERSION_6, outside_agents
from systems import RESERVES, asset, bid, day, exact_but, feeders
from systems_mixed import mixed
from systems_timed import drawn_settings
from systems_uncertain import with_errors

from flexrelay.market.errors import UnsupportedError
from flexrelay.study import run

slow = pytest.mark.slow


def two_towns(folder):
    bids = [
        bid("cheap", "east", "end", "up", 5, 10, "mill"),
        bid("dear", "west", "end", "up", 5, 30),
    ]
    return feeders(4, [*bids, *RESERVES], load_mw=3, names=("east", "west")).write(folder)


def replays(result, launcher):
    return flexrelay("replay", result.folder, launcher=launcher).status == 0


def test_the_command_tells_and_stores_who_was_late(launcher, tmp_path):
    flags = ("--clock", "simulated", "--latency", 30_000, "--deadline", 600, "--absent", "EAST")
    case, out = two_towns(tmp_path / "case"), tmp_path / "out"
    done = flexrelay("run", case, "-s", "exact", *flags, "--out", out, launcher=launcher)
    text, stored = " ".join(done.out.split()), json.loads((out / "result.json").read_text())
    assert "safe, total cost 230.00 €" in text and "after 630.000 simulated s" in text
    assert (stored["late"], stored["timing"]["simulated_s"]) == (["east"], 630)
    assert "30.000 s -> missed" in " ".join(flexrelay("trace", out).out.split())
    audited = json.loads(flexrelay("audit", out, "--json").out)
    assert [own["prices_recovered"] for own in audited["recovery"]] == [0, 1]
    assert flexrelay("replay", out, launcher=launcher).status == 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--link", "mobile"), "for all links, use --network"),
        (("--link", "dso1:latency"), "--link takes such as"),
        (("--link", "dso1:satellite"), 'unknown network "satellite"'),
    ],
)
def test_a_wrong_link_is_named(flags, words):
    done = flexrelay("run", "pjm5", "-s", "exact", *flags)
    assert done.status == 2 and words in " ".join(done.err.split())


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=slow) for seed in range(2, 12))])
def test_any_deadline_replays(seed, launcher, tmp_path):
    scheme, options = [
        ("benders", {}),
        ("exact", {"one_by_one": True}),
        ("envelope", {"bidding": "reprice"}),
        ("exact", {"real_time": True}),
    ][seed % 4]
    spec = with_errors(mixed(["cascade", "battery"], seed), seed=seed)
    settings = drawn_settings(seed, spec) | ({"compute": "measured"} if seed % 3 == 0 else {})
    result = run(spec.write(tmp_path / "case"), scheme, launcher=launcher, **settings, **options)
    assert replays(result, launcher)


def test_the_broker_keeps_the_time_of_protocol_6(launcher, tmp_path):
    case, name = shutil.copytree(VERSION_6 / "cascade", tmp_path / "case"), "village"
    settings = {"clock": "simulated", "latency": 200, "compute": 1, "launcher": launcher}
    with outside_agents() as (invite, ended):
        mixed_run = run(case, "common", external=[name, "store"], invite=invite, **settings)
    assert [own.status for own in ended] == [0, 0]
    assert mixed_run.simulated_s == pytest.approx(run(case, "common", **settings).simulated_s)
    with outside_agents() as (invite, _), pytest.raises(UnsupportedError, match="--deadline needs"):
        run(case, "common", external=name, invite=invite, deadline=60, **settings)


def test_an_fsp_of_protocol_6_may_be_absent(launcher, tmp_path):
    case = shutil.copytree(VERSION_6 / "cascade", tmp_path / "case")
    settings = {"clock": "simulated", "deadline": 60, "absent": "store", "launcher": launcher}
    with outside_agents() as (invite, ended):
        result = run(case, "common", external="store", invite=invite, **settings)
    assert (ended[0].status, result.total_cost) == (0, run(case, "common", **settings).total_cost)
    assert "store" in result.late


@slow
def test_both_clocks_draw_the_same_and_the_real_one_waits_for_it(launcher):
    faults = {"latency": 60, "jitter": 60, "loss": 0.1, "bandwidth": 100, "seed": 4}
    real, simulated = (
        run("bus102", "benders", clock=clock, launcher=launcher, **faults)
        for clock in ("real", "simulated")
    )
    assert real.communication == simulated.communication
    assert real.to_dict()["timing"]["market_s"] >= simulated.simulated_s > 1.5


def test_the_real_clock_does_not_wait_for_a_slow_dso(launcher, tmp_path):
    """Its process sleeps through the deadline, and the other's order still goes out in time."""
    slow_east = exact_but(tmp_path / "own.py", dso="time.sleep(9 * (dso.name == 'east'))")
    result = run(two_towns(tmp_path / "case"), slow_east, deadline=8, launcher=launcher)
    assert (result.status, result.late, result.total_cost) == ("safe", ["east"], pytest.approx(230))


@slow
@pytest.mark.parametrize("absent", ["dso", "pool"])
def test_the_real_clock_gives_each_period_its_gate(absent, launcher, tmp_path):
    case = day([1, 2], asset("battery", 1, 1, energy_mwh=2, initial_mwh=2)).write(tmp_path / "case")
    settings = {"deadline": 4, "absent": absent, "one_by_one": True, "launcher": launcher}
    real, simulated = (run(case, "exact", clock=own, **settings) for own in ("real", "simulated"))
    assert (real.late, real.total_cost) == ([absent], pytest.approx(simulated.total_cost))
    assert replays(real, launcher)


def dying(path, name, period):
    dies = f"dso.name == '{name}' and dso.period == {period} and os.kill(os.getpid(), 9)"
    return exact_but(path, dso=dies)


@pytest.mark.parametrize("clock", ["real", pytest.param("simulated", marks=slow)])
def test_a_deadline_carries_a_run_past_a_death(clock, launcher, tmp_path):
    """The west sells the TSO 4 MW on the second and third day, as the east keeps its schedule."""
    case = two_towns(tmp_path / "case")
    days = ", ".join(f'{{ name = "2030-01-0{i}", weight = 1 }}' for i in (1, 2, 3))
    public = case / "scenario.toml"
    public.write_text(public.read_text().replace("[periods]\n", f"[periods]\ndays = [{days}]\n"))
    scheme = dying(tmp_path / "own.py", "east", 2)
    result = run(case, scheme, clock=clock, deadline=120, launcher=launcher)
    assert result.periods.total_cost.tolist() == pytest.approx([60, 120, 120])
    assert result.periods.status.tolist() == ["safe", "unsafe", "unsafe"]
    assert result.late == ["east"] and "counts as absent from period 2 on" in result.warnings[0]
    assert result.private_table("west", "flows").period.tolist() == [1, 2, 3]
    assert result.messages.seq.tolist() == list(range(1, result.communication["messages"] + 1))
    assert replays(result, launcher)


@slow
def test_an_outside_fsp_that_never_bids_is_given_up(launcher, tmp_path):
    from test_external import dealer

    from flexrelay.broker import packets
    from flexrelay.scenarios.format.public import read_system

    case, kept = two_towns(tmp_path / "case"), []
    hello = {"frame": "Hello", "scenario": read_system(case).fingerprint, "program": "mute"}

    def invite(_, bundle, address):
        kept.append(connection := dealer(bundle, address))
        frame = json.dumps(hello | {"partners": ["east"]}).encode()
        connection.__enter__().send(packets.pack(packets.LAST, payload=frame))

    try:
        settings = {"deadline": 5, "timeout": 1, "launcher": launcher}
        result = run(case, "exact", external="mill", invite=invite, **settings)
    finally:
        kept[0].__exit__(None, None, None)
    assert "mill sent no bids until 1 s after they were due" in " ".join(result.warnings)
    assert "mill" in result.late


@slow
def test_no_draw_is_safe_once_a_dso_is_dead(launcher, tmp_path):
    case, scheme = two_towns(tmp_path / "case"), dying(tmp_path / "own.py", "east", 1)
    (case / "west" / "errors.csv").write_text("profile,sigma\n")
    result = run(case, scheme, deadline=120, samples=50, launcher=launcher)
    assert (result.late, result.to_dict()["unsafe_share"]) == (["east"], 1)
