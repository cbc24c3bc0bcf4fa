"""Runs whose agents are on real Dask workers, on loopback."""

import json
import os
import shutil
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from clusters import Cluster, is_alive
from commands import edit, finish, flexrelay, heed_ctrl_c, start, wait_for
from relay import free_port
from systems import exact_but
from systems_fleets import day_of, fleet, priced
from test_deaths_under_a_deadline import dawdling_broker, dying_strategy, is_cleared
from test_failures import wait_for_round
from test_long_runs import StopError, content, stop_after, week

from flexrelay.study import InputError, RunError, report, run

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster"), recorded=True) as cluster:
        cluster.add("north", "south:1")
        yield cluster


@pytest.fixture(autouse=True)
def no_process_is_left(shared):
    """In place of the usual check, as the cluster outlives a test. Nor is a key or table left."""
    yield
    own = psutil.Process().children()
    wait_for(lambda: not [p for p in own if is_alive(p) and is_server(p) and p.children()], 5)
    wait_for(lambda: not shared.agents() and not list(shared.temporary.glob("flexrelay-*/*")), 10)


def is_server(process):
    return "flexrelay.study.launch.fork_server" in process.cmdline()


@pytest.fixture
def spread(shared, launcher):
    def run_spread(case, scheme="exact", **options):
        where = {"scheduler": shared.address, "spread": "agents"}
        return run(case, scheme, launcher=launcher, **where, **options)

    return run_spread


@pytest.fixture
def sleepy(tmp_path):
    """A scheme whose TSO heeds nothing, as in a long solve."""
    return exact_but(tmp_path / "sleepy.py", tso="time.sleep(600)")


def flags(cluster, out):
    return ("--scheduler", cluster.address, "--spread", "agents", "--out", out)


def has_passed(cluster, text):
    return any(text.encode() in stream for relay in cluster.relays for stream in relay.streams)


@contextmanager
def under_way(spread, scheme, out, round_=1, **options):
    with ThreadPoolExecutor() as pool:
        running = pool.submit(spread, "pjm5", scheme, out=out, **options)
        wait_for_round(out, round_)
        yield running


def test_the_folder_is_that_of_a_local_run(spread, shared, launcher, tmp_path):
    local = run("forwarding-b", "exact", out=tmp_path / "local", launcher=launcher)
    remote = spread("forwarding-b", out=tmp_path / "remote")
    assert remote.total_cost == local.total_cost
    assert content(remote.folder) == content(local.folder)
    assert "listening on tcp://127.0.0.1:" in (remote.folder / "broker.log").read_text()
    assert flexrelay("replay", remote.folder, launcher=launcher).status == 0
    assert "out-of-band" not in shared.log("north").partition("out-of-band")[2]


def test_a_placed_agents_data_never_reaches_the_scheduler(spread, shared, pjm5, launcher, tmp_path):
    for file, old, new in (
        *((f"dso1/{name}.csv", "D1003", "PlacedBus") for name in ("buses", "lines")),
        ("dso1/lines.csv", "0.003,", "0.0030000271828,"),
        *((f"tso/{name}.csv", "T5", "UnplacedBus") for name in ("buses", "lines")),
        ("fsp-dso1/bids.csv", "D1003", "PlacedBus"),
        ("tso/lines.csv", "0.00281,", "0.0028100314159,"),
    ):
        (pjm5 / file).write_text((pjm5 / file).read_text().replace(old, new))
    talk = {role: f"print('{role}' + ' says')" for role in ("tso", "dso")}
    scheme, secrets = exact_but(tmp_path / "talk.py", **talk), set()
    local = run(pjm5, scheme, launcher=launcher)
    (bundle := tmp_path / "bundle").mkdir()
    shutil.copy(pjm5 / "scenario.toml", bundle)
    shutil.move(pjm5 / "dso1", bundle)
    own = shutil.copytree(pjm5 / "fsp-dso1", tmp_path / "the fsp:s")

    def look_at_keys(*_):
        for file in shared.temporary.glob("flexrelay-*/*/*.key"):
            with suppress(OSError, ValueError):
                secrets.add(json.loads(file.read_text())["secret"])

    place = {"DSO1": f"south:1:{bundle}", "fsp-dso1": ("south:1", own)}
    remote = spread(pjm5, scheme, place=place, progress=look_at_keys, latency=150)
    assert remote.total_cost == local.total_cost
    assert remote.to_dict()["isolation"] == local.to_dict()["isolation"]

    (out,) = (bundle / "dso1" / "runs").iterdir()
    flows = [(folder / "flows.csv").read_text() for folder in (out, remote.folder / "tso")]
    assert flows[0] == (local.folder / "dso1" / "flows.csv").read_text() and "PlacedBus" in flows[0]
    assert (out / "log.txt").read_text() == "dso says\n"
    assert os.listdir(remote.folder / "dso1") == ["placed.txt"]
    assert str(out) in (remote.folder / "dso1" / "placed.txt").read_text()

    unplaced = ("UnplacedBus", "0.0028100314159", "tso says", flows[1])
    assert all(has_passed(shared, text) for text in unplaced) and len(secrets) == 4
    placed = ("PlacedBus", "0.0030000271828", "dso says", flows[0].splitlines()[1], *secrets)
    assert not any(has_passed(shared, text) for text in placed)

    again = ("replay", remote.folder, "--scenario", bundle, "--agent", "dso1")
    assert flexrelay(*again, launcher=launcher).out.startswith("dso1: same")


def test_nor_do_its_errors(spread, shared, pjm5, tmp_path):
    place, words = f"dso1=north:{pjm5 / 'dso1'}", "'Private' + 'Words'"
    with pytest.raises(RunError, match=r"(?s)dso1 crashed: .*PrivateWords.*log.txt on the worker"):
        spread(pjm5, exact_but(tmp_path / "a.py", dso=f"raise ValueError({words})"), place=place)
    dying = exact_but(tmp_path / "b.py", dso=f"print({words}, flush=True); os._exit(3)")
    with pytest.raises(RunError, match=r"^dso1 ended with status 3 on the worker north .* its log"):
        spread(pjm5, dying, place=place)
    edit(pjm5 / "dso1" / "lines.csv", "D1003", "PrivateWords")
    with pytest.raises(InputError, match=r"dso1/lines.csv row 3.*PrivateWords"):
        spread(pjm5, place=place, out=tmp_path / "out")
    assert not has_passed(shared, "PrivateWords") and "PrivateWords" not in shared.log("north")
    assert not os.listdir(tmp_path / "out") and len(os.listdir(pjm5 / "dso1" / "runs")) == 2


def test_an_agent_is_confined_and_has_its_grants(spread, pjm5, tmp_path, monkeypatch):
    (note := tmp_path / "note.txt").touch()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        for act in (
            f"socket.create_connection({listener.getsockname()})",
            f"open({str(pjm5 / 'fsp-dso1' / 'bids.csv')!r})",
        ):
            with pytest.raises(RunError, match="dso1 crashed: PermissionError"):
                scheme = exact_but(tmp_path / "nosy.py", dso=act)
                place = [f"{name}=north:{pjm5}" for name in ("dso1", "fsp-dso1")]
                spread(pjm5, scheme, place=place, require_isolation=True)
    scheme = exact_but(tmp_path / "reads.py", tso=f"open({str(note)!r})", dso="open('log')")
    # Only the worker has that file in its working folder.
    monkeypatch.chdir(tmp_path)
    grant = {"tso": "read=note.txt", "dso1": "read=log"}
    result = spread(pjm5, scheme, place=f"dso1=north:{pjm5}", grant=grant)
    assert result.to_dict()["grants"]["dso1"][0].endswith("/north/log")
    assert (pjm5 / "dso1" / "runs").is_dir() and flexrelay("check", pjm5).status == 0


def test_what_a_worker_finds_wrong_is_bad_input(spread, pjm5, tmp_path):
    other = shutil.copytree(pjm5, tmp_path / "other")
    edit(other / "scenario.toml", "0.95", "0.9")
    own, both = f"dso1=north:{pjm5}", [f"{n}=north:{pjm5 / 'dso1'}" for n in ("dso1", "tso")]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for options, cause in (
            ({"place": "dso1=west:/data"}, r'unknown worker "west".* north \(.*, south:1 \('),
            ({"place": "dso1=west:/data", "wait": 0.3}, 'unknown worker "west"'),
            ({"listen": str(taken.getsockname()[1])}, "cannot listen"),
            ({"place": f"dso1=north:{tmp_path}/no"}, "worker north .*: there is no folder"),
            ({"place": f"dso1=north:{other}"}, "differs from the run's"),
            ({"place": both}, "could read the folder of"),
            ({"place": own, "grant": {"dso1": f"read={pjm5}"}}, "would expose"),
        ):
            with pytest.raises(InputError, match=cause):
                spread(pjm5, out=tmp_path / "out", **options)
            assert not os.listdir(tmp_path / "out")


def test_a_worker_with_another_version_is_refused(spread, monkeypatch):
    monkeypatch.setattr("flexrelay.study.launch.liaison.own_version", lambda: "0.0.1")
    with pytest.raises(InputError, match=r"on the worker .* the command has 0\.0\.1; install"):
        spread("pjm5")


def test_a_killed_agent_ends_the_run_with_its_name(spread, shared, sleepy, tmp_path):
    with under_way(spread, sleepy, tmp_path / "out") as running:
        logs = {Path(p.open_files()[0].path).parent.name: p for p in shared.agents()}
        logs["dso1"].kill()
        with pytest.raises(RunError, match=r"^dso1 was killed by signal 9 .* on the worker"):
            running.result(timeout=30)
    assert not any(map(is_alive, logs.values()))


def test_a_lost_worker_ends_the_run_with_its_agents_names(spread, shared, sleepy, tmp_path):
    shared.add("doomed")
    with under_way(spread, sleepy, tmp_path / "out") as running:
        started = [*shared.agents(), *psutil.Process(shared.workers["doomed"].pid).children()]
        shared.workers["doomed"].kill()
        with pytest.raises(RunError, match=r"^the worker doomed .* lost, and with it tso, dso1: "):
            running.result(timeout=30)
    assert len(started) == 5 and not shared.agents()
    wait_for(lambda: not any(map(is_alive, started)), 10)
    assert (tmp_path / "out" / "broker.log").read_text().count(" joined") == 4
    assert "dso1" in (tmp_path / "out" / "failure.txt").read_text()


@slow
def test_a_frozen_worker_is_lost_and_its_agents_end(spread, shared, sleepy, tmp_path):
    with under_way(spread, sleepy, tmp_path / "out", timeout=3) as running:
        started = shared.agents()
        shared.workers["north"].send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(RunError, match=r"^the worker north .* with it tso, .*: no answer"):
                running.result(timeout=30)
            wait_for(lambda: not any(map(is_alive, started)), 10)
        finally:
            shared.workers["north"].send_signal(signal.SIGCONT)


@slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_ending_the_command_leaves_no_process(how, shared, sleepy, tmp_path):
    arguments = ("run", "pjm5", "-s", sleepy, "--timeout", 3, *flags(shared, tmp_path / "out"))
    command = start(*arguments, preexec_fn=heed_ctrl_c)
    try:
        wait_for_round(tmp_path / "out", 1)
        started = [*shared.agents(), *psutil.Process(command.pid).children(recursive=True)]
    finally:
        command.send_signal(how)
    assert finish(command).status == (130 if how == signal.SIGINT else -how) and len(started) == 6
    wait_for(lambda: not any(map(is_alive, started)), 0 if how == signal.SIGINT else 15)


@slow
def test_a_run_of_days_resumes_on_the_cluster_or_at_home(spread, launcher, tmp_path):
    case, told = week(tmp_path / "case", carry_charge=True), []
    whole = run(case, "exact", out=tmp_path / "whole", launcher=launcher, latency=40)
    with pytest.raises(StopError):
        spread(case, out=tmp_path / "out", latency=40, progress=stop_after(3))
    shutil.copytree(tmp_path / "out", tmp_path / "home")
    with pytest.raises(InputError, match="cannot resume"):
        spread(case, out=tmp_path / "out", latency=40, place=f"dso=north:{case}")
    spread(case, out=tmp_path / "out", latency=40, progress=lambda *news: told.append(news))
    run(case, "exact", out=tmp_path / "home", latency=40, launcher=launcher)
    assert any("resumed after" in text for *_, text in told)
    assert content(tmp_path / "out") == content(whole.folder) == content(tmp_path / "home")


@slow
def test_an_external_agent_shares_the_port(shared, pjm5, launcher, tmp_path):
    port, outside = free_port(), []

    def invite(name, bundle, address):
        assert address == f"127.0.0.1:{port}"
        outside.append(start("agent", bundle, "--out", tmp_path / name))

    where = {"scheduler": shared.address, "spread": "agents", "listen": str(port)}
    result = run(pjm5, "exact", external="dso1", invite=invite, launcher=launcher, **where)
    assert finish(*outside).status == 0
    assert result.total_cost == run(pjm5, "exact", launcher=launcher).total_cost


@slow
def test_strategies_and_devices_travel_and_the_report_is_drawn(spread, launcher, tmp_path):
    plugin = Path(__file__).parents[2] / "released" / "4b5f07d" / "plugin.py"
    washers = fleet("washer", 20, power_kw=2)
    case = priced([washers], *day_of(1, 4)).write(tmp_path / "case")
    (strategy := tmp_path / "plugin.py").write_text(
        "from flexrelay.agents.strategies import AtCost\nclass Own(AtCost):\n    name = 'own'\n"
    )
    options = {"strategy": {"homes": strategy}, "device": plugin, "repeat": 2}
    local = run(case, "common", launcher=launcher, **options)
    remote = spread(case, "common", place=f"tso=north:{case}", **options)
    assert remote.total_cost == local.total_cost
    assert content(remote.folder)[2] == content(local.folder)[2]
    assert report(remote.folder).stat().st_size


@slow
def test_under_a_deadline_only_the_broker_judges_a_lost_worker(spread, shared, pjm5, tmp_path):
    shared.add("absent")
    scheme, out = dawdling_broker(tmp_path / "dawdle.py"), tmp_path / "out"
    options = {"deadline": 600, "timeout": 3}
    with under_way(spread, scheme, out, place=f"dso1=absent:{pjm5}", **options) as running:
        wait_for(lambda: is_cleared(out))
        (agent,) = shared.agents("absent")
        shared.workers["absent"].kill()
        assert running.result(timeout=30).status == "safe" and not is_alive(agent)
    with pytest.raises(RunError, match=r"^fsp-dso1 ended with status 3 on the worker"):
        spread(pjm5, strategy={"fsp-dso1": dying_strategy(tmp_path / "die.py")}, **options)


@slow
def test_a_worker_that_is_lost_in_the_market_counts_as_absent(spread, shared, pjm5, tmp_path):
    shared.add("doomed")
    scheme, out = exact_but(tmp_path / "own.py", dso="time.sleep(600)"), tmp_path / "out"
    options = {"deadline": 600, "timeout": 3, "place": f"dso1=doomed:{pjm5}"}
    with under_way(spread, scheme, out, 0, **options) as running:
        (agent,) = shared.agents("doomed")
        shared.workers["doomed"].kill()
        result = running.result(timeout=60)
    assert result.late == ["dso1"] and "it counts as absent" in " ".join(result.warnings)
    assert not is_alive(agent)


@slow
def test_no_worker_no_flexrelay_or_no_scheduler_is_one_error(sleepy, launcher, tmp_path):
    with Cluster(tmp_path / "cluster") as cluster:

        def spread(case, scheme, **options):
            where = {"scheduler": cluster.address, "spread": "agents"}
            return run(case, scheme, launcher=launcher, timeout=3, **where, **options)

        with pytest.raises(RunError, match="no worker joined"):
            spread("pjm5", "exact", wait=0.2)
        cluster.add("only")
        (broken := tmp_path / "cluster" / "only" / "flexrelay.py").write_text("import no_such")
        with pytest.raises(InputError, match=r"worker only .* cannot load flexrelay"):
            spread("pjm5", "exact")
        broken.unlink()
        with under_way(spread, sleepy, tmp_path / "out") as running:
            started = cluster.agents()
            cluster.scheduler.kill()
            with pytest.raises(RunError, match=r"with it tso, .*: the scheduler is out of reach"):
                running.result(timeout=40)
        wait_for(lambda: not any(map(is_alive, started)), 15)
