"""A worker with a network and files of its own, in namespaces that the test makes and ends."""

import subprocess
import sys

import pytest

from flexrelay.study import Result, run

pytestmark = pytest.mark.slow

UNSHARE = "unshare --user --map-root-user --net --pid --fork --kill-child --mount-proc"
CABLE = "ip link add home type veth peer name far"
# Home is 10.99.0.1. The worker sees an empty folder where home has the scenario and the run.
SCRIPT = f"""set -e
ip link set lo up; {CABLE}; ip addr add 10.99.0.1/24 dev home; ip link set home up
export QUIET="--no-dashboard --dashboard-address 127.0.0.1:0" TMPDIR=$PWD/temporary
$PYTHON -m distributed.cli.dask_scheduler --host 10.99.0.1 $QUIET 2> scheduler.log &
unshare --net --mount sh -ec '
    mount -t tmpfs none home; touch apart
    until ip link show far > /dev/null 2>&1; do sleep 0.05; done
    ip link set lo up; ip addr add 10.99.0.2/24 dev far; ip link set far up
    exec $PYTHON -m distributed.cli.dask_worker 10.99.0.1:8786 --host 10.99.0.2 --no-nanny $QUIET
' 2> worker.log &
until [ -e apart ]; do sleep 0.05; done
ip link set far netns $!
RUN="$PYTHON -m flexrelay run home/pjm5 -s exact --scheduler 10.99.0.1:8786 --spread agents"
RUN="$RUN --place dso1=10.99.0.2:dso1"
$RUN --out home/usual
$RUN --out home/closed --listen 127.0.0.1:5570 --timeout 1 || true
"""


def test_the_workers_find_the_broker_or_the_error_says_how(pjm5, launcher, tmp_path):
    if subprocess.run(f"{UNSHARE} {CABLE}", shell=True, capture_output=True).returncode:
        pytest.skip("this system lets no user make namespaces")
    local = run(pjm5, "exact", launcher=launcher)
    for folder in ("home", "temporary"):
        (tmp_path / folder).mkdir()
    (pjm5 / "dso1").rename(tmp_path / "dso1")
    pjm5.rename(tmp_path / "home" / "pjm5")
    command = [*UNSHARE.split(), "env", f"PYTHON={sys.executable}", "sh", "-c", SCRIPT]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert Result(usual := tmp_path / "home" / "usual").total_cost == local.total_cost
    assert "listening on tcp://10.99.0.1:" in (usual / "broker.log").read_text()
    assert (usual / "tso" / "flows.csv").exists() and list(tmp_path.glob("dso1/runs/*/flows.csv"))
    assert "could not reach the broker at tcp://127.0.0.1:5570; give --listen" in done.stderr
