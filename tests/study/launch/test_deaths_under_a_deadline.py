"""Under a deadline the launcher leaves an agent's death to the broker, once the market is open."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from clusters import is_alive
from commands import wait_for
from systems import exact_but
from test_failures import process_of

from flexrelay.study import RunError, run

IN_A_RUN = "import os, sys, time\nif 'launch' in sys.argv[0].split(os.sep)[-2:]:\n"


def dawdling_broker(path):
    """After the market it outwaits the launcher's grace, and then ends well whoever has died."""
    path.write_text(
        f"{exact_but(path).read_text()}{IN_A_RUN}"
        "    from flexrelay.study.launch import broker_process as own\n"
        "    own.append_file = lambda *a, add=own.append_file: (add(*a), time.sleep(4))\n"
    )
    return path


def dying_strategy(path):
    """Its FSP dies before it joins."""
    path.write_text(
        "from flexrelay.agents.strategies import AtCost\n"
        f"class Dying(AtCost):\n    name = 'dying'\n{IN_A_RUN}    os._exit(3)\n"
    )
    return path


def is_cleared(out):
    return (out / "pieces.jsonl").exists()


@pytest.mark.parametrize(
    ("victim", "how", "deadline", "error"),
    [
        ("dso1", "kill", 600, None),
        pytest.param("dso1", "suspend", 600, None, marks=pytest.mark.slow),
        ("dso1", "kill", None, "^dso1 was killed"),
        ("broker", "kill", 600, "^broker was killed"),
    ],
)
def test_the_broker_decides(victim, how, deadline, error, launcher, tmp_path):
    scheme, out = dawdling_broker(tmp_path / "dawdle.py"), tmp_path / "out"
    options = {"out": out, "launcher": launcher, "deadline": deadline, "timeout": 1}
    with ThreadPoolExecutor() as pool:
        running = pool.submit(run, "pjm5", scheme, **options)
        wait_for(lambda: is_cleared(out))
        process, broker = process_of(victim, out), process_of("broker", out)
        getattr(process, how)()
        if error:
            with pytest.raises(RunError, match=error):
                running.result(timeout=30)
        else:
            wait_for(lambda: not is_alive(process))
            assert is_alive(broker) and running.result(timeout=30).status == "safe"


def test_a_death_before_the_market_opens_still_ends_the_run(launcher, tmp_path):
    strategy = {"fsp-dso1": dying_strategy(tmp_path / "die.py")}
    with pytest.raises(RunError, match=r"^fsp-dso1 ended with status 3"):
        run("pjm5", "exact", strategy=strategy, deadline=600, launcher=launcher)
