"""A broker and agents as separate commands, over TCP on loopback."""

import shutil
import signal
import stat
import threading
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest
from commands import finish, flexrelay, wait_for
from harness import play
from msgspec.structs import replace
from systems import exact_but

from flexrelay.broker import frames
from flexrelay.broker.client import Client
from flexrelay.broker.keys import AgentKey, make_keys, read_key
from flexrelay.market.errors import RunError
from flexrelay.protocols.mailbox import Envelope
from flexrelay.study import Result
from flexrelay.study.launch.broker_process import host
from flexrelay.study.launch.jobs import BrokerTask
from flexrelay.study.plans.plan import make_plan

pytestmark = pytest.mark.slow

AGENTS = ("tso", "dso1", "fsp-tso", "fsp-dso1")


def test_each_bundle_holds_only_its_own(bundles):
    def files(name):
        found = (bundles / name).rglob("*.*")
        return {path.relative_to(bundles / name).as_posix() for path in found}

    assert files("broker") == {"scenario.toml", "broker.key"}
    assert files("dso1") == {"scenario.toml", "agent.key", "dso1/buses.csv", "dso1/lines.csv"}
    assert {stat.S_IMODE(key.stat().st_mode) for key in bundles.rglob("*.key")} == {0o600}


def test_separate_commands_give_the_local_result(commands, bundles, launcher):
    order = [commands("dso1"), commands("fsp-tso")]
    order += [commands("broker", "-s", "filtering", "--pricing", "optimal")]
    order += [commands("tso"), commands("fsp-dso1")]
    assert [finish(process).status for process in order] == [0] * 5
    result, local = Result("broker-out"), play("pjm5", "filtering", pricing="optimal").summary
    assert (result.total_cost, result.communication["bytes"]) == (
        local.total_cost,
        local.communication.bytes,
    )
    assert result.to_dict()["processes"]["dso1"] == order[0].pid
    assert (bundles.parent / "dso1-out" / "voltages.csv").exists()
    done = flexrelay("replay", "broker-out", "--scenario", bundles / "dso1", launcher=launcher)
    assert done.out.startswith("dso1: same")


def test_a_cascade_runs_from_its_bundles(commands, bundles):
    shutil.rmtree(bundles)
    assert flexrelay("keys", "cascade-2", "--out", bundles).status == 0
    running = [commands(name) for name in ("tso", "dso1", "dso2", "fsp-tso", "fsp1")]
    running.append(commands("broker", "-s", "exact"))
    assert [finish(process).status for process in running] == [0] * 6
    assert Result("broker-out").total_cost == pytest.approx(play("cascade-1", "common").cost)


@pytest.mark.parametrize("victim", ["dso1", "broker"])
def test_a_kill_ends_every_command_with_4_and_the_name(victim, commands, tmp_path):
    running = {name: commands(name, "--timeout", 2) for name in AGENTS}
    running["broker"] = commands("broker", "-s", "benders", "--latency", 500, "--timeout", 2)
    journal = tmp_path / "broker-out" / "messages.jsonl"
    wait_for(lambda: journal.exists() and "Reach" in journal.read_text())
    running.pop(victim).kill()
    for process in running.values():
        done = finish(process, timeout=5)
        assert done.status == 4 and f"{victim} is out of reach" in done.err


def test_no_command_waits_for_a_plugins_thread(commands, tmp_path):
    scheme = exact_but(tmp_path / "busy.py")
    with scheme.open("a") as file:
        file.write("import threading\nthreading.Thread(target=threading.Event().wait).start()\n")
    running = [commands("broker", "-s", scheme), *(commands(a, "--plugin", scheme) for a in AGENTS)]
    ended = [finish(process) for process in running]
    assert [done.status for done in ended] == [0] * 5 and "has finished" in ended[1].out


# Cornuéjols and Dawande's market split, which takes SCIP hours.
HARD_MILP = """
def solve():
    import random
    from flexrelay.market.solvers.backends import pb, solve_mixed
    rng, model = random.Random(1), pb.MPModelProto()
    for _ in range(60):
        model.variable.add(lower_bound=0, upper_bound=1)
    for slack in range(60, 74, 2):
        weights = [rng.randrange(100) for _ in range(60)]
        for _ in range(2):
            model.variable.add(lower_bound=0, objective_coefficient=1)
        half = {"lower_bound": sum(weights) // 2, "upper_bound": sum(weights) // 2}
        columns = [*range(60), slack, slack + 1]
        model.constraint.add(var_index=columns, coefficient=[*weights, 1, -1], **half)
    open("tso-out/solving", "w").close()
    solve_mixed(model, range(60))
"""


def test_ctrl_c_in_a_milp_ends_the_agent(commands, tmp_path):
    scheme = exact_but(tmp_path / "hard.py", tso="solve()")
    scheme.write_text(scheme.read_text() + HARD_MILP)
    broker = commands("broker", "-s", scheme)
    tso, *_ = [commands(name, "--plugin", scheme) for name in AGENTS]
    wait_for((tmp_path / "tso-out" / "solving").exists, seconds=120)
    used = psutil.Process(tso.pid).cpu_times
    long_enough = used().user + 2
    wait_for(lambda: used().user > long_enough)
    tso.send_signal(signal.SIGINT)
    assert (finish(tso).status, finish(broker).status) == (130, 4)


def test_the_broker_listens_on_loopback_and_names_who_did_not_come(bundles):
    done = flexrelay("broker", bundles / "broker", "-s", "exact", "--listen", "0", "--wait", 0.1)
    assert "listening on tcp://127.0.0.1:" in done.err
    assert done.status == 4 and "tso, dso1, fsp-tso, fsp-dso1 did not join" in done.err


def test_a_key_that_others_can_read_is_refused(bundles):
    (bundles / "tso" / "agent.key").chmod(0o644)
    done = flexrelay("agent", bundles / "tso")
    assert done.status == 2 and "chmod 600" in done.err


@pytest.fixture
def broker(bundles, tmp_path):
    """A real broker in a thread, and the means to speak to it by hand."""
    plan, log, outcomes, clients = make_plan(bundles / "broker", "exact", {}), [], [], []
    paths = (bundles / "broker", tmp_path, bundles / "broker" / "broker.key")
    task = BrokerTask(*map(str, paths), "tcp://127.0.0.1:*", plan.start, plan.settings)
    thread = threading.Thread(target=lambda: outcomes.append(host(task, log.append, wait_s=60)))
    thread.start()
    wait_for(lambda: log)
    address = log[0].rpartition(" ")[2]
    keys = {name: read_key(bundles / name / "agent.key", AgentKey) for name in AGENTS}

    def join_all():
        for name in AGENTS[len(clients) :]:
            clients.append(Client(address, keys[name], 10))
            clients[-1].send(frames.Hello(plan.system.fingerprint, "a test"))
        wait_for(lambda: sum(line.endswith(" joined") for line in log) == len(AGENTS))
        return dict(zip(AGENTS, clients, strict=True))

    yield SimpleNamespace(address=address, keys=keys, log=log, outcomes=outcomes, join_all=join_all)
    join_all()
    for client in clients:
        client.close()
    thread.join()


@pytest.mark.parametrize(("wrong", "logged"), [("own", "unknown key"), ("broker's", "a wrong key")])
def test_a_wrong_key_is_refused_and_logged(broker, wrong, logged):
    _, (stranger,) = make_keys(["dso1"])
    if wrong == "own":
        stranger = replace(stranger, broker_public=broker.keys["dso1"].broker_public)
    with closing(Client(broker.address, stranger, 10, wait_s=1)) as client, pytest.raises(RunError):
        wait_for(lambda: client.receive(0.1))
    wait_for(lambda: any(logged in line for line in broker.log))
    assert not broker.outcomes


CURVE = Envelope("dso1", "tso", "CostCurve", 1, 0, b'{"curve":{"points":[[0,0]]}}')


@pytest.mark.parametrize(
    ("sender", "make", "cause"),
    [
        ("fsp-dso1", lambda: CURVE, 'false sender: it claims to be from "dso1"'),
        ("tso", lambda: Envelope("tso", "dso1", "SetPoint", 1, 0, b'{"flow_mw":1}'), "out of turn"),
        ("dso1", lambda: replace(CURVE, body=b'{"curve":1}'), "malformed"),
        ("dso1", lambda: replace(CURVE, body=CURVE.body[:-1] + b',"grid":1}'), "malformed"),
        ("dso1", lambda: "no frame at all", "malformed"),
        ("dso1", lambda: replace(CURVE, body=b"1" * (frames.MAX_MESSAGE_BYTES + 1)), "oversized"),
    ],
)
def test_a_bad_message_is_refused_and_logged(broker, sender, make, cause, tmp_path):
    broker.join_all()[sender].send(make())
    wait_for(lambda: broker.outcomes)
    refusal = f"refused a message from {sender}: {cause}"
    assert any(line.startswith(refusal) for line in broker.log)
    assert refusal in broker.outcomes[0].failure
    assert (tmp_path / "messages.jsonl").read_text() == ""
