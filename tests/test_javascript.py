"""The agents of examples/javascript, which know only the manual, against the real broker."""

import fcntl
import json
import os
import shutil
import socket
import subprocess
import tomllib
from pathlib import Path

import pytest
from commands import edit, finish, flexrelay, start, wait_for
from relay import Relay

from flexrelay.scenarios.format.locate import locate
from flexrelay.study import InputError, run

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[1] / "examples" / "javascript"


@pytest.fixture(scope="session")
def example(tmp_path_factory):
    """A copy with its packages, which xdist's workers share."""
    if not (shutil.which("node") and shutil.which("npm")):
        (pytest.fail if "CI" in os.environ else pytest.skip)("node and npm are needed")
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    copy = shared / "javascript"
    with (shared / "javascript.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (copy / "installed").exists():
            packages = shutil.ignore_patterns("node_modules")
            shutil.copytree(EXAMPLE, copy, ignore=packages, dirs_exist_ok=True)
            command = ["npm", "install", "--no-audit", "--no-fund"]
            subprocess.run(command, cwd=copy, check=True, timeout=180)
            (copy / "installed").touch()
    return copy


class Node:
    """Starts the example's programs, and keeps them so that they can be ended."""

    def __init__(self, example):
        self.example, self.started = example, []

    def invite(self, name, bundle, *arguments):
        public = tomllib.loads((Path(bundle) / "scenario.toml").read_text(encoding="utf-8"))
        program = self.example / f"{public['agents'][name]['role']}.js"
        self.started.append(subprocess.Popen(["node", program, bundle, *arguments]))

    def statuses(self):
        return [process.wait(30) for process in self.started]


@pytest.fixture
def node(example):
    programs = Node(example)
    yield programs
    for process in programs.started:
        process.kill()
        process.wait()


@pytest.fixture
def clear(launcher, tmp_path_factory):
    def clear(case, **options):
        out = tmp_path_factory.mktemp("run")
        return run(case, "exact", launcher=launcher, out=out, **options)

    return clear


def same(figure):
    return pytest.approx(figure, rel=0, abs=1e-6)


def assert_alike(mixed, local):
    assert (mixed.status, local.status) == ("safe", "safe")
    assert mixed.total_cost == same(local.total_cost)
    assert list(mixed.fsps["revenue"]) == same(list(local.fsps["revenue"]))
    assert mixed.communication["rounds"] == local.communication["rounds"]


def add_column(path, name, cell):
    header, *rows = path.read_text(encoding="utf-8").splitlines()
    lines = [f"{header},{name}", *(f"{row},{cell(i)}" for i, row in enumerate(rows))]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


@pytest.fixture
def day33(tmp_path):
    return shutil.copytree(locate("day33"), tmp_path / "day33")


@pytest.mark.parametrize(
    ("case", "external", "options"),
    [
        ("pjm5", ["dso1", "fsp-dso1", "fsp-tso"], {}),
        ("bus102-congested", ["dso1", "dso3", "fsp-dso1", "fsp-dso2"], {}),
        ("forwarding-b", ["dso141", "fsp-dso69"], {"repeat": 2}),
        ("day33", ["dso", "plants"], {"piece": 7, "jitter": 20, "loss": 0.3, "seed": 1}),
    ],
)
def test_the_result_is_the_local_runs(node, clear, case, external, options):
    mixed = clear(case, external=external, invite=node.invite, **options)
    assert_alike(mixed, clear(case))
    assert mixed.accounts["true_cost"] is None
    assert node.statuses() == [0] * len(external)
    if "loss" in options:
        assert mixed.communication["duplicates"] > 0


def test_voltage_limits_bind_as_in_the_local_run(node, clear, day33):
    model = 'role = "dso"\ngrid_model = "lindistflow"\npower_factor = 0.9'
    edit(day33 / "scenario.toml", 'role = "dso"', model)
    edit(day33 / "scenario.toml", "max_mw = 5", "max_mw = 5\nv_pu = 1.01")
    loose = clear(day33)
    add_column(day33 / "dso" / "buses.csv", "v_min_pu", lambda _: 0.953)
    local = clear(day33)
    assert local.total_cost > loose.total_cost + 1
    assert_alike(clear(day33, external="dso", invite=node.invite), local)


def test_stages_of_several_days_in_a_meshed_grid(node, clear, day33):
    days = ", ".join(f'{{ name = "day{n}", weight = {n} }}' for n in (1, 2, 3))
    edit(day33 / "scenario.toml", "count = 24", f"count = 8\ndays = [{days}]")
    edit(day33 / "dso" / "lines.csv", "limit_mw\n", "limit_mw\n18,33,0.3,0.3,0.2\n")
    # Periods clear in stages only if something links them.
    edit(day33 / "scenario.toml", "[agents.ders]", '[agents.store]\nrole = "fsp"\n[agents.ders]')
    (day33 / "store").mkdir()
    (day33 / "store" / "assets.csv").write_text(
        "asset,kind,operator,bus,capacity_mw,price,energy_mwh\nstore,battery,tso,5,1,2,3\n"
    )
    with (day33 / "plants" / "bids.csv").open("a") as bids:
        bids.write("local,dso,18,up,0.1,1\n")
    add_column(day33 / "plants" / "bids.csv", "period", lambda row: 10 if row == 6 else "")
    options = {"one_by_one": True, "piece": 16}
    mixed = clear(day33, external=["dso", "plants"], invite=node.invite, **options)
    assert_alike(mixed, clear(day33, **options))
    assert mixed.communication["rounds"] == 16


def test_the_fsp_bids_minimums(node, clear, pjm5):
    add_column(pjm5 / "fsp-dso1" / "bids.csv", "min_mw", lambda row: 5 if row == 2 else "")
    local = clear(pjm5)
    assert local.total_cost > clear("pjm5").total_cost + 1
    assert_alike(clear(pjm5, external="fsp-dso1", invite=node.invite), local)


def test_the_command_leaves_its_address_in_the_bundle(node, clear, tmp_path):
    out = tmp_path / "mixed"
    command = start("run", "pjm5", "-s", "exact", "--external", "dso1", "--out", out, "--json")
    try:
        wait_for((out / "dso1" / "bundle" / "address.txt").exists)
        node.invite("dso1", out / "dso1" / "bundle")
    except BaseException:
        command.kill()
        raise
    finally:
        finished = finish(command)
    assert json.loads(finished.out)["total_cost"] == same(clear("pjm5").total_cost)
    assert (finished.status, node.statuses()) == (0, [0])


@pytest.mark.parametrize("case", ["pjm5", "nordic", "cascade-3", "simbench-rural", "three-levels"])
def test_the_fingerprint_is_flexrelays(example, case):
    script = """
        import { fingerprint, readScenario } from "./fingerprint.js";
        console.log(fingerprint(readScenario(process.argv[1])));
    """
    command = ["node", "--input-type=module", "--eval", script, locate(case)]
    printed = subprocess.check_output(command, cwd=example, text=True, timeout=30)
    assert printed.strip() == flexrelay("protocol", case).out.splitlines()[-1]


@pytest.mark.parametrize(
    ("case", "external", "options", "reason"),
    [
        ("day33", "ders", {}, "assets.csv"),
        ("pjm5", "dso1", {"max_points": 3}, "the option max_points"),
        ("batteries", "dso1", {}, "fsp1's energy links"),
    ],
)
def test_what_they_cannot_honour_is_refused(node, clear, case, external, options, reason):
    with pytest.raises(InputError, match=f"cannot honour {reason}"):
        clear(case, external=external, invite=node.invite, **options)
    assert node.statuses() == [1]


def test_in_a_joint_system_the_fsp_joins_and_the_dso_refuses(node, clear, pjm5):
    edit(
        pjm5 / "scenario.toml", 'role = "tso"', 'role = "tso"\ngrid_model = "ac"\nratings = "power"'
    )
    add_column(pjm5 / "tso" / "buses.csv", "v_set_pu", lambda row: "" if row else 1)
    with pytest.raises(InputError, match="cannot honour grids that are solved together"):
        clear(pjm5, external="dso1", invite=node.invite)
    assert_alike(clear("three-levels", external="loads", invite=node.invite), clear("three-levels"))
    assert node.statuses() == [1, 0]


def test_they_give_up_on_a_broker_that_is_silent(node, tmp_path, capfd):
    flexrelay("keys", "pjm5", "--out", tmp_path / "bundles")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        node.invite("fsp-tso", tmp_path / "bundles" / "fsp-tso", address, "--wait", "0")
        assert node.statuses() == [1]
    assert f"no broker at {address}" in capfd.readouterr().err


@pytest.mark.parametrize("way", ["down", "up"])
def test_a_cut_connection_is_resumed(node, clear, way):
    """The handshake, `Hello` and `Start` fit the lifetime, and the bids and curves do not."""
    with Relay(None, lifetimes=[4000], way=way) as relay:

        def invite(name, bundle, address):
            relay.target_port = int(address.rpartition(":")[2])
            node.invite(name, bundle, relay.address)

        mixed = clear("day33", external="dso", invite=invite)
        assert node.statuses() == [0]
    assert (relay.cuts, relay.accepted) == (1, 2)
    assert_alike(mixed, clear("day33"))
