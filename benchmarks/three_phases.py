"""Speed and verdicts on IEEE's feeders in three phases, with seeded bids.

They are in the folder Version8/Distrib/IEEETestCases of GitHub's dss-extensions/electricdss-tst.
"""

import argparse
import os
import resource
import tempfile
from collections import Counter
from pathlib import Path

from ieee_feeders import CASES, Case, Verdict, dispatch, judge, write_case
from measuring import flexrelay

from flexrelay.study import Result

_SCHEMES = ("exact", "common", "filtering", "envelope", "sequential", "centralized")
_WHERE = (
    "get Version8/Distrib/IEEETestCases from GitHub's dss-extensions/electricdss-tst, and name "
    "that folder in IEEE_FEEDERS"
)


def _folder() -> Path | None:
    ieee = Path(os.environ.get("IEEE_FEEDERS", ""))
    if missing := [case.master for case in CASES.values() if not (ieee / case.master).is_file()]:
        print(f"skipped, as {ieee / missing[0]} is missing; {_WHERE}")
        return None
    return ieee


def _judged(folder: Path, case: Case, result: Result) -> list[Verdict]:
    """Each period's, once it agrees with the run's verdict and flow."""
    activations, flows = result.activations, result.interfaces.set_index("period").flow_mw
    unsafe, verdicts = set(result.violations.period), []
    for period in range(1, case.periods + 1):
        verdicts.append(found := judge(folder, case, dispatch(folder, activations, period), period))
        assert found.is_safe == (period not in unsafe), (period, found)
        assert abs(found.drawn_mw - flows[period]) < 1e-6, (period, found)
    return verdicts


def three_phases(_: str, work: Path) -> None:
    if not (ieee := _folder()):
        return
    for name in ("8500", "european-day"):
        folder = write_case(ieee, case := CASES[name], work / name)
        for scheme in ("exact", "common"):
            before = resource.getrusage(resource.RUSAGE_CHILDREN)
            run = flexrelay("run", folder, "-s", scheme, "--out", out := work / f"{name}-{scheme}")
            cpu_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])
            assert run["status"] == "safe"
            binding = sum(own.binds for own in _judged(folder, case, Result(out)))
            print(
                f"{name}, {scheme}: {run['whole_s']:.1f} s, {cpu_s:.1f} s of processor time, "
                f"{run['total_cost']:.4f} €, a limit binds in {binding} of {case.periods} periods",
                flush=True,
            )


def three_phase_verdicts(_: str, work: Path) -> None:
    if not (ieee := _folder()):
        return
    counts = Counter[bool]()
    for name, case in (item for item in CASES.items() if not item[1].minutes):
        folder = write_case(ieee, case, work / name)
        for scheme in _SCHEMES:
            run = flexrelay("run", folder, "-s", scheme, "--out", out := work / f"{name}-{scheme}")
            (found,) = _judged(folder, case, Result(out))
            counts[found.is_safe] += 1
            print(f"{name}, {scheme}: {run['status']}, {run['total_cost']:.4f} €", flush=True)
    print(f"OpenDSS confirms {counts[True]} safe verdicts and {counts[False]} unsafe ones")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ieee", help="the folder with 13Bus, 123Bus, 8500-Node and LVTestCase")
    parser.add_argument("--verdicts", action="store_true", help="check those, in place of speed")
    arguments = parser.parse_args()
    os.environ["IEEE_FEEDERS"] = arguments.ieee
    with tempfile.TemporaryDirectory() as scratch:
        (three_phase_verdicts if arguments.verdicts else three_phases)("", Path(scratch))
