"""A sweep's folder: its design, each result as it arrived, and the tables made from those."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import msgspec

from ...market.errors import InputError
from ...scenarios.writing import write_table
from ..comparison import inefficiency
from ..folders import RUNS, claim, safe_name
from ..stored import read_stored, write_stored
from .design import Point, Study, read_study
from .figures import Figure, default_figures
from .measures import MEASURES, Measured
from .workers import fingerprint, on_dask, on_local_cores

if TYPE_CHECKING:
    from pandas import DataFrame

SWEEP_FORMAT = 1
SWEEP_FILE, POINTS_FILE = "sweep.json", "points.jsonl"


class Stored(msgspec.Struct, frozen=True):
    format: int
    fingerprint: str
    study: Study
    points: list[Point]


class Sweep:
    """The points that have finished. `Sweep(folder)` opens one that was stored earlier."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).resolve()
        self._stored = read_stored(Path(folder) / SWEEP_FILE, Stored, SWEEP_FORMAT)
        self._measured = _read_points(self.folder)
        self.name, self.description = self._stored.study.name, self._stored.study.description
        self.missing = len(self._stored.points) - len(self._measured)
        """How many points have yet to run."""

    @cached_property
    def table(self) -> "DataFrame":
        """A row per point. `inefficiency` is a fraction."""
        import pandas as pd

        points, rows = self._stored.points, []
        for index, measured in sorted(self._measured.items()):
            own, common = measured.figures, self._measured.get(points[index].benchmark)
            common_cost = (
                common.figures["total_cost"]
                if common and common.figures["status"] == "safe"
                else None
            )
            share = inefficiency(own["status"], own.get("total_cost"), common_cost)
            rows.append({"point": index, **points[index].columns, **own, "inefficiency": share})
        design = dict.fromkeys(column for point in points for column in point.columns)
        columns = ["point", *design, *MEASURES[:3], "inefficiency", *MEASURES[3:]]
        table = pd.DataFrame(rows, columns=pd.Index(columns))
        return table.astype({"inefficiency": float, "total_cost": float})

    @cached_property
    def history(self) -> "DataFrame":
        """The bounds or residuals of each iteration, beside its point's own columns."""
        import pandas as pd

        return pd.DataFrame(
            {"point": index, **self._stored.points[index].columns, **row}
            for index, measured in sorted(self._measured.items())
            for row in measured.history
        )

    @property
    def figures(self) -> list[Figure]:
        values: dict[str, set[float]] = {}
        for point in self._stored.points:
            for name, value in point.columns.items():
                if type(value) in (int, float) and name != "seed":
                    values.setdefault(name, set()).add(value)
        axes = [name for name, seen in values.items() if len(seen) > 1]
        return self._stored.study.figures or default_figures(axes)

    def __repr__(self) -> str:
        return f"<Sweep {self.name}: {len(self._measured)} of {len(self._stored.points)} points>"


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
    design, listed = read_study(study)
    points, show = dict(enumerate(listed)), progress or (lambda *_: None)
    stored = Stored(SWEEP_FORMAT, fingerprint(points), design, listed)
    folder = Path(out or RUNS / f"{safe_name(design.name)}-{stored.fingerprint[:8]}").expanduser()
    with _journal(folder, stored) as journal:
        for index, measured in _read_points(folder).items():
            if not (retry_failed and measured.figures["status"] == "failed"):
                del points[index]
        done = len(listed) - len(points)
        show(done, len(listed), design.name)
        results = (
            on_dask(points, scheduler, lambda news: show(done, len(listed), news))
            if scheduler
            else on_local_cores(points, workers)
        )
        with closing(results):
            for measured in results:
                journal.write(msgspec.json.encode(measured) + b"\n")
                show(done := done + 1, len(listed), design.name)
        _write_tables(finished := Sweep(folder))
    return finished


@contextmanager
def _journal(folder: Path, stored: Stored) -> Iterator[BinaryIO]:
    if not (folder / POINTS_FILE).exists():
        claim(folder, POINTS_FILE)
    with open(folder / POINTS_FILE, "a+b", buffering=0) as journal:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another sweep is writing to {folder}") from None
        if (folder / SWEEP_FILE).exists() and Sweep(
            folder
        )._stored.fingerprint != stored.fingerprint:
            raise InputError(
                f"{folder} holds a sweep of other points or other data; pick a new --out"
            )
        write_stored(folder / SWEEP_FILE, stored)
        # A kill in mid-write leaves part of a line, whose point then runs again.
        journal.seek(0, os.SEEK_SET)
        journal.truncate(journal.read().rfind(b"\n") + 1)
        yield journal


def _read_points(folder: Path) -> dict[int, Measured]:
    path, measured = folder / POINTS_FILE, {}
    for number, line in enumerate(path.read_bytes().split(b"\n")[:-1] if path.exists() else (), 1):
        try:
            point = msgspec.json.decode(line, type=Measured)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise InputError(f"{path} line {number}: {error}") from None
        measured[point.point] = point
    return measured


def _write_tables(finished: Sweep) -> None:
    for name, table in (("sweep", finished.table), ("history", finished.history)):
        if len(table):
            cells = table.astype(object).where(table.notna(), None)
            write_table(finished.folder / f"{name}.csv", list(table), cells.itertuples(index=False))
            table.to_parquet(finished.folder / f"{name}.parquet", index=False)
