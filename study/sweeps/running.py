"""Running or resuming a sweep."""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from io import FileIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...market.errors import InputError
from ...scenarios.tables.writing import append, write_file, write_table
from ..files.folders import RUNS, claim, lock, safe_name
from ..files.json_files import encode, write_stored
from ..launch.running import Progress
from ..scenario import Scenario, folder_of
from .design import Study
from .folder import POINTS_FILE, SWEEP_FILE, SWEEP_FORMAT, Stored, Sweep
from .measures import Measured
from .points import SweepPoint, read_study
from .workers import fingerprint, on_dask, on_local_cores

if TYPE_CHECKING:
    from pandas import DataFrame


def sweep(
    study: str | Path | Mapping[str, Any],
    *,
    out: str | Path | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    retry_failed: bool = False,
    progress: Progress | None = None,
) -> Sweep:
    """Run each point of a study that `out` does not hold yet.

    `study` is a file, a bundled study's name, or a dictionary with the file's keys. By default
    `out` is a folder under `runs` that is named for the study's content, so the same call resumes.
    """
    check_cores(scheduler, workers)
    kept: list[object] = []
    stored = stored_of(*read_study(_with_folders(study, kept)))
    name = f"{safe_name(stored.study.name)}-{stored.fingerprint[:8]}"
    folder = Path(out or RUNS / name).expanduser()
    with journal_in(folder) as journal:
        begin(folder, stored)
        return run_the_rest(folder, journal, scheduler, workers, retry_failed, progress)


def check_cores(scheduler: str | None, workers: int | None) -> None:
    if scheduler and workers:
        raise InputError("--workers has no meaning with --scheduler, whose cluster has its own")


def stored_of(design: Study, points: list[SweepPoint]) -> Stored:
    return Stored(SWEEP_FORMAT, fingerprint(dict(enumerate(points))), design, points)


def run_the_rest(
    folder: Path,
    journal: FileIO,
    scheduler: str | None,
    workers: int | None,
    retry_failed: bool,
    progress: Progress | None,
    just_run: int = 0,
) -> Sweep:
    """Of a sweep that has begun. `just_run` of its finished points are no sign of resuming."""
    points = dict(enumerate((begun := Sweep(folder))._stored.points))
    total, show = len(points), progress or (lambda *_: None)
    for index, measured in begun._measured.items():
        if not (retry_failed and measured.figures["status"] == "failed"):
            del points[index]
    done = total - len(points)
    doing = f"{'resuming' if done > just_run else 'sweeping'} in {folder}"
    show(done, total, doing)
    results = (
        on_dask(points, scheduler, lambda news: show(done, total, news))
        if scheduler
        else on_local_cores(points, workers)
    )
    with closing(results):
        for measured in results:
            keep(journal, measured)
            show(done := done + 1, total, doing)
    finished = Sweep(folder)
    for name, table in (("sweep", finished.table), ("history", finished.history)):
        store_table(finished.folder, name, table)
    return finished


def keep(journal: FileIO, measured: Measured) -> None:
    append(journal, encode(measured) + b"\n")


def _with_folders(value: Any, kept: list[object]) -> Any:
    if isinstance(value, Mapping):
        return {key: _with_folders(own, kept) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return [_with_folders(own, kept) for own in value]
    return folder_of(value, kept) if isinstance(value, Scenario) else value


@contextmanager
def journal_in(folder: Path) -> Iterator[FileIO]:
    """The folder is claimed, and locked for as long as this is open."""
    if not (folder / POINTS_FILE).exists():
        claim(folder, POINTS_FILE)
    with open(folder / POINTS_FILE, "a+b", buffering=0) as journal:
        lock(journal.fileno(), folder, "sweep")
        # A kill in mid-write leaves part of a line, whose point then runs again.
        journal.seek(0, os.SEEK_SET)
        journal.truncate(journal.read().rfind(b"\n") + 1)
        yield journal


def begin(folder: Path, stored: Stored) -> None:
    earlier = Sweep(folder)._stored if (folder / SWEEP_FILE).exists() else stored
    if earlier.fingerprint != stored.fingerprint:
        raise InputError(f"{folder} holds a sweep of other points or other data; pick a new --out")
    write_stored(folder / SWEEP_FILE, stored)


def store_table(folder: Path, name: str, table: "DataFrame") -> None:
    if len(table):
        cells = table.astype(object).where(table.notna(), None)
        write_table(folder / f"{name}.csv", list(table), cells.itertuples(index=False))
        write_file(folder / f"{name}.parquet", table.to_parquet(index=False))
