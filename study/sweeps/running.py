"""Running or resuming a sweep."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from io import FileIO
from pathlib import Path
from typing import Any

from ...market.errors import InputError
from ...scenarios.tables.writing import append, write_file, write_table
from ..files.folders import RUNS, claim, lock, safe_name
from ..files.json_files import encode, write_stored
from ..scenario import Scenario, folder_of
from .folder import POINTS_FILE, SWEEP_FILE, SWEEP_FORMAT, Stored, Sweep, read_points
from .points import read_study
from .workers import fingerprint, on_dask, on_local_cores


def sweep(
    study: str | Path | Mapping[str, Any],
    *,
    out: str | Path | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    retry_failed: bool = False,
    progress: Callable[[int, int, str], object] | None = None,
) -> Sweep:
    """Run each point of a study that `out` does not hold yet.

    `study` is a file, a bundled study's name, or a dictionary with the file's keys. By default
    `out` is a folder under `runs` that is named for the study's content, so the same call resumes.
    """
    if scheduler and workers:
        raise InputError("--workers has no meaning with --scheduler, whose cluster has its own")
    kept: list[object] = []
    design, listed = read_study(_with_folders(study, kept))
    points, show = dict(enumerate(listed)), progress or (lambda *_: None)
    stored = Stored(SWEEP_FORMAT, fingerprint(points), design, listed)
    folder = Path(out or RUNS / f"{safe_name(design.name)}-{stored.fingerprint[:8]}").expanduser()
    with _journal(folder, stored) as journal:
        for index, measured in read_points(folder).items():
            if not (retry_failed and measured.figures["status"] == "failed"):
                del points[index]
        done = len(listed) - len(points)
        doing = f"{'resuming' if done else 'sweeping'} in {folder}"
        show(done, len(listed), doing)
        results = (
            on_dask(points, scheduler, lambda news: show(done, len(listed), news))
            if scheduler
            else on_local_cores(points, workers)
        )
        with closing(results):
            for measured in results:
                append(journal, encode(measured) + b"\n")
                show(done := done + 1, len(listed), doing)
        _write_tables(finished := Sweep(folder))
    return finished


def _with_folders(value: Any, kept: list[object]) -> Any:
    if isinstance(value, Mapping):
        return {key: _with_folders(own, kept) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return [_with_folders(own, kept) for own in value]
    return folder_of(value, kept) if isinstance(value, Scenario) else value


@contextmanager
def _journal(folder: Path, stored: Stored) -> Iterator[FileIO]:
    if not (folder / POINTS_FILE).exists():
        claim(folder, POINTS_FILE)
    with open(folder / POINTS_FILE, "a+b", buffering=0) as journal:
        lock(journal.fileno(), folder, "sweep")
        earlier = Sweep(folder)._stored if (folder / SWEEP_FILE).exists() else stored
        if earlier.fingerprint != stored.fingerprint:
            raise InputError(
                f"{folder} holds a sweep of other points or other data; pick a new --out"
            )
        write_stored(folder / SWEEP_FILE, stored)
        # A kill in mid-write leaves part of a line, whose point then runs again.
        journal.seek(0, os.SEEK_SET)
        journal.truncate(journal.read().rfind(b"\n") + 1)
        yield journal


def _write_tables(finished: Sweep) -> None:
    for name, table in (("sweep", finished.table), ("history", finished.history)):
        if len(table):
            cells = table.astype(object).where(table.notna(), None)
            write_table(finished.folder / f"{name}.csv", list(table), cells.itertuples(index=False))
            write_file(finished.folder / f"{name}.parquet", table.to_parquet(index=False))
