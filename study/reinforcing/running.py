"""`reinforce`: the case as it stands, and then a sweep with each candidate built."""

import hashlib
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from ...market.errors import InputError, UnsupportedError
from ...scenarios.format.grids import read_grid_series
from ...scenarios.format.public import read_system
from ..api import Case, run
from ..comparisons.variants import BENCHMARK
from ..files.folders import RUNS, give_back, safe_name
from ..files.json_files import encode, read_stored, write_stored
from ..launch.running import Progress
from ..results.result import RESULT_FILE, Result
from ..results.resuming import can_resume
from ..scenario import folder_of
from ..sweeps import running
from ..sweeps.design import STUDY_FORMAT, Study
from ..sweeps.folder import SWEEP_FILE, read_points
from ..sweeps.measures import measure
from ..sweeps.points import SweepPoint, single_point
from ..sweeps.workers import fingerprint
from .candidates import Candidate, read_candidates
from .folder import BASE_FOLDER, REINFORCE_FILE, REINFORCE_FORMAT, Reinforcement, Stored
from .terms import INTEREST, LIFETIME, UPKEEP, checked_terms

TOP = 5


def reinforce(
    case: Case,
    scheme: str | Path = BENCHMARK,
    *,
    candidates: Any = None,
    top: int | None = None,
    interest: float = INTEREST,
    lifetime: float = LIFETIME,
    upkeep: float = UPKEEP,
    per_year: float | None = None,
    out: str | Path | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    retry_failed: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Reinforcement:
    """Clear the case again with a second circuit beside some lines, and rank what each saves.

    `candidates` is a CSV or xlsx file, a data frame or a list of lines. Its columns are `line`,
    and perhaps `cost`, `operator`, `circuits` and `candidate`. Without it, lines are picked for
    the `top` most valuable limits, which are 5 by default.

    `interest` and `upkeep` are fractions of the investment a year, and `lifetime` is in years.
    `per_year` is how many times a year the case happens; by default it fills the year.
    `options` are those of `run`, and the other arguments those of `sweep`. The same call resumes,
    and with other costs or terms it clears nothing again.
    """
    running.check_cores(scheduler, workers)
    if top is not None and candidates is not None:
        raise InputError("--top has no meaning with --candidates, as all of those are tried")
    if top is not None and not (type(top) is int and top >= 1):
        raise InputError(f"--top must be a whole number, at least 1, not {top}")
    kept: list[object] = []
    first = single_point(folder_of(case, kept), scheme, options)
    time = (system := read_system(scenario := Path(first.case))).periods
    if (hours := sum(map(time.weight_h, time.all))) <= 0:
        raise InputError("every day of the case has the weight 0, so nothing stands for a year")
    terms = checked_terms(interest, lifetime, upkeep, per_year, hours)
    grids = {name: read_grid_series(scenario, system, name) for name in system.operators}
    given = None if candidates is None else read_candidates(candidates, grids)
    asked = [(own.name, own.circuits) for own in given] if given else top or TOP
    digest = hashlib.sha256(encode([fingerprint({0: first}), asked])).hexdigest()
    has_ac = any(not own.base.physics.linear for own in grids.values())
    stored = Stored(REINFORCE_FORMAT, digest, terms, hours, time.hours * len(time.all), has_ac)
    folder = Path(out or RUNS / f"{safe_name(system.name)}-reinforce-{digest[:8]}").expanduser()
    with running.journal_in(folder) as journal:
        _take_up(folder, stored)
        base = _base(folder, first, scheduler, workers, progress)
        if given:
            chosen, notes = given, []
        else:
            # pandas takes longer to import than most commands take to start.
            from .proposing import propose

            chosen, notes = propose(base, system, grids, top or TOP)
        points = [_built(first, own) for own in (Candidate("nothing built", ()), *chosen)]
        running.begin(folder, running.stored_of(Study(STUDY_FORMAT, system.name, []), points))
        write_stored(folder / REINFORCE_FILE, replace(stored, candidates=chosen, notes=notes))
        if 0 not in read_points(folder):
            running.keep(journal, measure(0, base))
        running.run_the_rest(folder, journal, scheduler, workers, retry_failed, progress, 1)
        done = Reinforcement(folder)
        running.store_table(folder, "reinforce", done.table)
    return done


def _take_up(folder: Path, stored: Stored) -> None:
    if (path := folder / REINFORCE_FILE).exists():
        if read_stored(path, Stored, REINFORCE_FORMAT).fingerprint != stored.fingerprint:
            raise InputError(
                f"{folder} holds runs of other candidates, options or data; pick a new --out"
            )
    elif (folder / SWEEP_FILE).exists():
        raise InputError(f"{folder} holds a sweep; pick a new --out")
    else:
        write_stored(path, stored)


def _base(
    folder: Path,
    point: SweepPoint,
    scheduler: str | None,
    workers: int | None,
    progress: Progress | None,
) -> Result:
    """Its whole folder is kept, as the limits are picked from the operators' tables."""
    if ((out := folder / BASE_FOLDER) / RESULT_FILE).exists():
        return Result(out)
    if not (is_resumed := can_resume(out)):
        shutil.rmtree(out, ignore_errors=True)

    def tell(done: int, total: int, doing: str) -> None:
        if progress:
            progress(done, total, f"with nothing built: {doing}")

    clear = partial(run, point.case, point.scheme, out=out, progress=tell, **point.options)
    try:
        try:
            return clear(scheduler=scheduler, workers=workers)
        except UnsupportedError:
            # Days that need each other cannot be spread, though the candidates can.
            if not (scheduler or (workers or 1) > 1):
                raise
        if not is_resumed:
            shutil.rmtree(out, ignore_errors=True)
        return clear()
    except InputError:
        if not (is_resumed or (folder / SWEEP_FILE).exists()):
            give_back(folder)
        raise


def _built(point: SweepPoint, candidate: Candidate) -> SweepPoint:
    factors: Sequence[object] = point.options.get("factors", ())
    factors = [*factors, *(circuit.factor for circuit in candidate.circuits)]
    columns = point.columns | {"label": candidate.name}
    return replace(point, options=point.options | {"factors": factors}, columns=columns)
