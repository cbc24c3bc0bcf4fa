"""From how a stretch's processes ended to the error, if any, that its user reads."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ...broker.outcome import Outcome
from ...market.errors import RunError, WriteError
from ..files.folders import is_temporary
from ..files.json_files import decode
from ..plans.plan import Plan
from ..results.verdict import raise_for_faults
from .jobs import BROKER, CANNOT_WRITE, BrokerTask

_LOG_LINES_SHOWN = 5


def outcome_of(task: BrokerTask, deaths: Mapping[str, str]) -> Outcome | None:
    if BROKER in deaths or not (file := Path(task.outcome_file)).exists():
        return None
    return decode(file.read_bytes(), Outcome)


def raise_for_ending(
    plan: Plan,
    outcome: Outcome | None,
    deaths: Mapping[str, str],
    logs: Mapping[str, Path | str],
    losses: Sequence[str] = (),
) -> None:
    """Of a log that stays on another machine, `logs` says in words where it is.

    `losses` are the causes that lie with no single process.
    """
    causes = [*losses, *(f"{name} {death}{_excerpt(logs[name])}" for name, death in deaths.items())]
    for log in logs.values():
        if isinstance(log, Path) and log.exists() and not log.stat().st_size:
            log.unlink()
    if outcome is None:
        raise RunError("\n".join(causes) or "an agent left before the market had ended")
    if outcome.failure:
        crashed = [name for name, report in outcome.reports.items() if report.ending == "crashed"]
        own = [logs[name] for name in crashed[:1] if name in logs]
        hints = [_traceback_hint(log) for log in own if isinstance(log, str) or log.exists()]
        raise RunError("\n".join([*causes, outcome.failure, *hints]))
    # Under a deadline the broker has judged each death, and counts the agent as absent.
    if plan.settings.deadline is None and any(d.startswith(CANNOT_WRITE) for d in deaths.values()):
        raise WriteError("\n".join(causes))
    raise_for_faults(outcome)


def _traceback_hint(log: Path | str) -> str:
    """A temporary log is gone by the time the error is read."""
    if isinstance(log, Path) and is_temporary(log):
        return f"its traceback ends with:{last_lines(log)}"
    return f"its traceback is in {log}"


def _excerpt(log: Path | str) -> str:
    return last_lines(log) if isinstance(log, Path) else f"; its log is {log}"


def last_lines(log: Path) -> str:
    lines = log.read_text(encoding="utf-8", errors="replace").splitlines() if log.exists() else []
    routine = ("listening on ", " joined")
    lines = [x for x in lines if not x.startswith(routine[0]) and not x.endswith(routine[1])]
    return "".join(f"\n  | {line}" for line in lines[-_LOG_LINES_SHOWN:])
