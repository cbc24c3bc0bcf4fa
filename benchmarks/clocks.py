"""The simulated clock: what it costs in real time, and whether it agrees with the real one."""

import statistics
from pathlib import Path

from measuring import flexrelay, versus

_LINKS = {
    "jitter": ("--latency", 100, "--jitter", 100),
    "loss": ("--latency", 100, "--jitter", 50, "--loss", 0.1),
    "narrowband": ("--network", "narrowband"),
}


def long_latency(_: str, work: Path) -> None:
    """The aim is 1.2 times."""
    slow, case = ("--clock", "simulated", "--latency", 30_000), ("run", "bus102", "-s", "admm")
    runs = [
        [flexrelay(*case, *flags, "--out", work / f"{i}-{len(flags)}") for flags in (slow, ())]
        for i in range(3)
    ]
    print(runs[0][0]["communication"], runs[0][0]["timing"])
    for key in ("whole_s", "market_s"):
        medians = (statistics.median(run[key] for run in own) for own in zip(*runs, strict=True))
        versus(f"30 s of simulated latency against none, {key}", *medians)


def both_clocks(_: str, work: Path) -> None:
    """The aim is 10 %. A run with perfect links shows how much of the real time is computing."""
    case = ("run", "bus42", "-s", "admm")
    computing_s = flexrelay(*case, "--out", work / "plain")["market_s"]
    for name, flags in _LINKS.items():
        real = flexrelay(*case, *flags, "--out", work / f"{name}-real")
        simulated = flexrelay(*case, *flags, "--clock", "simulated", "--out", work / name)
        what = f"{name}, {real['communication']['rounds']} rounds, simulated against real waiting"
        versus(what, simulated["timing"]["simulated_s"], real["market_s"] - computing_s)
