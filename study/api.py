"""`run` and `compare`."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ..scenarios.locate import locate
from ..scenarios.public import read_system
from .comparing import run_comparison
from .comparison import Comparison
from .folders import TemporaryFolder
from .launcher import Launcher, nursery_of
from .lineup import Entrant, line_up
from .local_run import run_locally
from .plan import make_plan
from .result import Result

Case = str | Path


def run(
    case: Case,
    scheme: str | Path,
    *,
    out: str | Path | None = None,
    launcher: Launcher | None = None,
    **options: Any,
) -> Result:
    """Clear one case under one scheme, with every agent in a process of its own.

    `case` is a scenario folder or a bundled case's name. `options` are those of `flexrelay run`,
    such as `pricing="fixed", price={"dso1": -20}`. `out` must be new or empty; without it, the
    run's files last as long as the result does.

    An unsafe or infeasible market is a result. Bad input raises `InputError`, and a failed agent
    or link raises `RunError`.
    """
    plan = make_plan(case, scheme, options)
    folder, temporary = _destination(out)
    with nursery_of(launcher) as nursery:
        result = run_locally(plan, folder, nursery)
    result._keep_alive = temporary
    return result


def compare(
    *cases: Case | Iterable[Case],
    schemes: str | Path | Iterable[Entrant] | None = None,
    out: str | Path | None = None,
    launcher: Launcher | None = None,
    progress: Callable[[int, int, str], object] | None = None,
    **options: Any,
) -> Comparison:
    """Run several schemes on each case, and measure each against the common market.

    `schemes` holds names, or (name, options) pairs; the default is a telling set. Each of
    `options` goes to every scheme that takes it, and a list of values gives a run for each.
    `progress(done, total, label)` is called before each run.
    """
    flat = [c for item in cases for c in ([item] if isinstance(item, str | Path) else item)]
    systems = [read_system(locate(case)) for case in flat]
    variants = line_up([schemes] if isinstance(schemes, str | Path) else schemes, options, systems)
    folder, temporary = _destination(out)
    with nursery_of(launcher) as nursery:
        comparison = run_comparison(flat, variants, folder, nursery, progress)
    comparison._keep_alive = temporary
    return comparison


def _destination(out: str | Path | None) -> tuple[Path, TemporaryFolder | None]:
    if out is not None:
        return Path(out).expanduser(), None
    temporary = TemporaryFolder()
    return temporary.path, temporary
