"""`run` and `compare`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .comparisons.agenda import agenda_of
from .comparisons.folder import Comparison
from .comparisons.running import raise_for_failures, run_comparison
from .comparisons.variants import SchemeChoice
from .files.folders import TemporaryFolder
from .launch.launcher import Launcher, server_of
from .launch.references import split_of
from .launch.request import plan_run
from .launch.running import Invite, Progress, carry_out, print_invitation
from .plans.spread import Places
from .results.result import Result
from .scenario import Scenario, folder_of

Case = str | Path | Scenario


def run(
    case: Case,
    scheme: str | Path,
    *,
    out: str | Path | None = None,
    launcher: Launcher | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    spread: str | None = None,
    place: Places | None = None,
    progress: Progress | None = None,
    external: str | Iterable[str] | None = None,
    invite: Invite = print_invitation,
    listen: str | None = None,
    wait: float | None = None,
    cost_split: bool = False,
    **options: Any,
) -> Result:
    """Clear one case under one scheme, with every agent in a process of its own.

    `case` is a folder, a bundled case's name or a `Scenario`. `options` are `flexrelay run`'s,
    such as `pricing="fixed", price={"dso1": -20}`. `out` must be new or empty; without it, the
    run's files last as long as the result does. If it holds the same run, cut short, that resumes.

    `workers` spreads independent days over so many cores, and `scheduler` over a Dask cluster.
    `progress(done, total, text)` is told of the days, or else the periods, that are done.

    With `spread="agents"`, the cluster's workers start the agents instead, and reach the broker on
    this machine, at `listen` if that is given. `place={"dso1": "WORKER:FOLDER"}` pins an agent to
    the worker that has its data, where its tables then stay.

    `external` names agents that other programs play. `invite(name, bundle, address)` is called for
    each once the broker listens, and should start the program and return. By default it prints.

    With `cost_split`, the market is also cleared with no limits, for `Result.cost_split`.

    An unsafe or infeasible market is a result. Bad input raises `InputError`, and a failed agent
    or link raises `RunError`.
    """
    kept: list[object] = []
    plan, over = plan_run(
        folder_of(case, kept),
        scheme,
        options,
        workers=workers,
        scheduler=scheduler,
        spread=spread,
        place=place,
        external=external,
        listen=listen,
        wait=wait,
    )
    folder, temporary = _destination(out)
    with server_of(launcher) as server:
        result = carry_out(plan, folder, server, progress, over, invite)
        if cost_split:
            split_of(result, server, progress, over)
    result._keep_alive = temporary, kept
    return result


def compare(
    *cases: Case | Iterable[Case],
    schemes: str | Path | Iterable[SchemeChoice] | None = None,
    out: str | Path | None = None,
    launcher: Launcher | None = None,
    progress: Progress | None = None,
    cost_split: bool = False,
    **options: Any,
) -> Comparison:
    """Run several schemes on each case, and measure each against the common market.

    `schemes` holds names, or (name, options) pairs; the default is a usual set. Each of
    `options` goes to every scheme that takes it, and a list of values gives a run for each.
    `progress(done, total, label)` is called before each run. If `out` holds the same comparison,
    cut short, that resumes. With `cost_split`, each run is also cleared with no limits, for
    `Comparison.cost_split`.

    A scheme that refuses a case is a row. If a run fails, the others still run and the table is
    stored, and then `RunError` is raised.
    """
    flat = [c for item in cases for c in ([item] if isinstance(item, Case) else item)]
    kept: list[object] = []
    agenda = agenda_of([folder_of(case, kept) for case in flat], schemes, options)
    folder, temporary = _destination(out)
    with server_of(launcher) as server:
        comparison = run_comparison(agenda, folder, server, progress)
        if cost_split:
            comparison._split_costs(server, progress)
    comparison._keep_alive = temporary, kept
    raise_for_failures(comparison._stored.runs)
    return comparison


def _destination(out: str | Path | None) -> tuple[Path, TemporaryFolder | None]:
    if out is not None:
        return Path(out).expanduser(), None
    temporary = TemporaryFolder()
    return temporary.path, temporary
