"""Tunnels, drops and slow links, between real processes and a real broker on loopback."""

import random
import shutil
import signal
import socket
import time
from contextlib import ExitStack

import msgspec
import pytest
from commands import finish, flexrelay, start, wait_for
from harness import play
from pages import ROOT
from relay import Relay, free_port
from systems import exact_but

from flexrelay.broker.journal import read_journal
from flexrelay.study import Result, RunError, run

pytestmark = pytest.mark.slow

AGENTS = ("tso", "dso1", "fsp-tso", "fsp-dso1")


def said(entries):
    return sorted((e.sender, e.receiver, e.type, e.round, bytes(e.body)) for e in entries)


@pytest.fixture
def behind_relay(launcher, tmp_path):
    """A run in which one agent is `flexrelay agent` behind a relay, which `meddle` gets."""
    with ExitStack() as stack:

        def play_out(case, scheme, name, meddle=None, relayed=None, flags=(), **options):
            relay, agents = stack.enter_context(Relay(port := free_port(), **relayed or {})), []

            def invite(_, bundle, __):
                own = ("--connect", relay.address, "--timeout", options.get("timeout", 10))
                agents.append(start("agent", bundle, *own, "--out", tmp_path / "own", *flags))
                stack.callback(agents[0].wait)
                stack.callback(agents[0].kill)

            pending = [meddle] if meddle else []

            def watch(*_):
                if pending and pending[0](relay, (tmp_path / "out" / "messages.jsonl").read_text()):
                    pending.clear()

            where = {"external": name, "listen": str(port), "out": tmp_path / "out"}
            result = run(
                case, scheme, invite=invite, progress=watch, launcher=launcher, **where, **options
            )
            assert not pending
            return result, relay, finish(agents[0])

        yield play_out


def assert_as_local(result, case, scheme):
    local = play(case, scheme)
    assert result.total_cost == local.summary.total_cost
    # A result names the power flow's rounds only if there are any.
    talk = {"power_flow_rounds": 0} | result.communication
    assert talk == msgspec.structs.asdict(local.summary.communication)


@pytest.mark.parametrize("how", ["drop", "swallow"])
def test_a_dropped_connection_resumes_during_the_market(how, behind_relay):
    def meddle(relay, journal):
        if "Cut" in journal:
            relay.drop(2) if how == "drop" else relay.swallow()
            return True

    result, _, agent = behind_relay("pjm5", "benders", "dso1", meddle, latency=100, timeout=4)
    assert_as_local(result, "pjm5", "benders")
    assert agent.status == 0 and "the connection to the broker is back" in agent.err


@pytest.mark.parametrize(("name", "seed"), [("dso", 1), ("tso", 2)])
def test_cuts_at_any_byte_lose_and_double_nothing(name, seed, behind_relay, launcher):
    rng = random.Random(seed)
    lifetimes = [rng.randrange(100, 2500) for _ in range(4)]
    lifetimes += [rng.randrange(100, 30_000) for _ in range(1000)]
    result, relay, agent = behind_relay("day33", "common", name, relayed={"lifetimes": lifetimes})
    local = run("day33", "common", launcher=launcher)
    assert said(read_journal(result.folder)) == said(read_journal(local.folder))
    assert (result.total_cost, agent.status) == (local.total_cost, 0) and relay.cuts > 10


def test_an_agent_that_is_busy_all_through_a_drop_is_not_given_up(behind_relay, tmp_path):
    scheme = exact_but(tmp_path / "busy.py", tso="import ctypes; ctypes.PyDLL(None).sleep(5)")

    def meddle(relay, journal):
        if "CostCurve" in journal:
            time.sleep(0.5)
            relay.drop(0.3)
            return True

    result, _, agent = behind_relay(
        "pjm5", scheme, "tso", meddle, flags=("--plugin", scheme), timeout=2
    )
    assert (result.total_cost, agent.status) == (play("pjm5", "exact").summary.total_cost, 0)
    assert "tso is connected again" in (result.folder / "broker.log").read_text()


def test_a_drop_that_outlasts_the_timeout_ends_the_run_with_the_name(behind_relay):
    def meddle(relay, journal):
        return "Cut" in journal and not relay.drop(600)

    with pytest.raises(RunError, match=r"dso1 is out of reach.* 1.5 s\n.*waiting for"):
        behind_relay("pjm5", "benders", "dso1", meddle, latency=100, timeout=1.5)


def test_a_slow_link_is_not_taken_for_dead(behind_relay):
    slow = {"bytes_per_s": 60_000}
    result, relay, agent = behind_relay("day33", "common", "dso", relayed=slow, timeout=2)
    assert max(entry.bytes for entry in read_journal(result.folder)) > 2 * slow["bytes_per_s"]
    assert_as_local(result, "day33", "common")
    assert (agent.status, relay.accepted) == (0, 1)


def test_an_agent_behind_an_empty_tunnel_tries_until_its_wait_ends(commands):
    with Relay(commands.port) as relay:
        done = finish(commands("dso1", "--wait", 1.5, at=relay.address))
    assert done.status == 4 and relay.accepted > 3
    assert (
        f"no broker answered at tcp://{relay.address} within 1.5 s; something there accepts"
        in done.err
    )


def test_agents_wait_in_a_tunnel_and_rejoin_a_restarted_broker(commands, tmp_path):
    def joined():
        log = tmp_path / "broker-out" / "broker.log"
        return log.read_text().count(" joined") if log.exists() else 0

    with Relay(commands.port) as relay:
        agents = [commands(name, "--timeout", 1, at=relay.address) for name in AGENTS[:2]]
        wait_for(lambda: relay.accepted > 6)
        agents.append(commands(AGENTS[2], "--timeout", 1))
        first = commands("broker", "-s", "common")
        wait_for(lambda: joined() == 3)
        assert "another run is writing" in finish(commands("broker", "-s", "common")).err
        relay.drop(0.5)
        wait_for(lambda: joined() == 5)
        first.send_signal(signal.SIGINT)
        assert finish(first).status == 130
        time.sleep(1.5)
        others = [commands("broker", "-s", "exact"), commands(AGENTS[3])]
        assert [finish(process).status for process in (*agents, *others)] == [0] * 5
    assert_as_local(Result("broker-out"), "pjm5", "exact")


@pytest.mark.parametrize("victim", ["dso1", "broker"])
def test_ctrl_c_tells_the_others_at_once(victim, commands, tmp_path):
    running = {name: commands(name, "--timeout", 600) for name in AGENTS}
    running["broker"] = commands("broker", "-s", "benders", "--latency", 500, "--timeout", 600)
    journal = tmp_path / "broker-out" / "messages.jsonl"
    wait_for(lambda: journal.exists() and "Reach" in journal.read_text())
    running[victim].send_signal(signal.SIGINT)
    assert finish(running.pop(victim)).status == 130
    for process in running.values():
        done = finish(process, timeout=30)
        assert done.status == 4 and (
            "dso1 is out of reach: it has left" in done.err or "the broker was stopped" in done.err
        )


def has_ipv6():
    try:
        return socket.has_ipv6 and bool(free_port("::1"))
    except OSError:
        return False


@pytest.mark.skipif(not has_ipv6(), reason="this machine has no IPv6 loopback")
def test_bundles_of_the_first_release_run_over_ipv6(commands, bundles):
    shutil.rmtree(bundles)
    shutil.copytree(ROOT / "tests" / "released" / "0ac6bbe" / "bundles", bundles)
    for key in bundles.glob("*/*.key"):
        key.chmod(0o600)
    at = f"[::1]:{free_port('::1')}"
    running = [commands("broker", "-s", "exact", at=at), *(commands(a, at=at) for a in AGENTS)]
    assert [finish(process).status for process in running] == [0] * 5
    assert Result("broker-out").total_cost == pytest.approx(15108.45, abs=0.005)


def test_an_ipv6_address_needs_brackets(bundles):
    done = flexrelay("agent", bundles / "tso", "--connect", "::1:5570")
    assert done.status == 2 and "[::1]:5570" in done.err
