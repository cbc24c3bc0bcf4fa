"""Taking up a run that was cut short, from its last whole piece."""

import hashlib
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

import msgspec

from ...broker.journal import BROKER_LOG, EARLIER_FILE, JOURNAL_FILE
from ...broker.outcome import PIECES_FILE, Piece
from ...broker.pieces import LONGEST_DAY
from ...market.errors import InputError, writing
from ...market.record import Record
from ..files.folders import RUNS, claim, give_back, lock
from ..files.json_files import decode, encode, read_stored, write_stored
from ..plans.parcels import files_of
from ..plans.plan import Plan
from .result import ACTIVATIONS_FILE, FAILURE_FILE, RESULT_FILE
from .stage_list import STAGES_FILE

UNFINISHED_FILE, UNFINISHED_FORMAT = "unfinished.json", 1
PARTS = ".pieces"
"""The folder of the pieces that workers have finished ahead of their turn."""


class _Unfinished(Record, frozen=True):
    format: int
    fingerprint: str


def can_resume(folder: Path) -> bool:
    return (folder / UNFINISHED_FILE).exists() and any(_checkpoints(folder))


@contextmanager
def claimed(folder: Path, plan: Plan, resumable: bool) -> Iterator[None]:
    time = plan.system.periods
    if not resumable or len(time.all) <= (plan.settings.piece or min(time.count, LONGEST_DAY)):
        claim(folder, JOURNAL_FILE)
        yield
        return
    if (folder / RESULT_FILE).exists():
        claim(folder, JOURNAL_FILE)  # It refuses, even if a kill has left the marker too.
    with taken_up(folder, JOURNAL_FILE, fingerprint_of([plan]), "run") as resuming:
        if resuming:
            _cut_back(folder, plan)
        yield


@contextmanager
def taken_up(folder: Path, first_file: str, fingerprint: str, work: str) -> Iterator[bool]:
    """Claim and lock a folder. Yields whether it holds the same work, cut short."""
    own, marker = _Unfinished(UNFINISHED_FORMAT, fingerprint), folder / UNFINISHED_FILE
    if not (resuming := marker.exists()):
        claim(folder, first_file)
        write_stored(marker, own)
    with marker.open("rb") as held:
        lock(held.fileno(), folder, work)
        if resuming and read_stored(marker, _Unfinished, UNFINISHED_FORMAT) != own:
            raise InputError(
                f"{folder} holds an unfinished {work} of other data, options or version, which "
                "only the same command resumes; pick a new --out"
            )
        if sys.platform == "win32":
            held.close()  # It holds no lock there, and an open file could not be removed.
        yield resuming


def left_unfinished(fingerprint: str) -> Path | None:
    """The latest folder under `runs` that holds this work, and to which nobody is writing."""
    for marker in sorted(RUNS.glob(f"*/{UNFINISHED_FILE}"), reverse=True):
        with suppress(InputError, OSError), marker.open("rb") as held:
            if read_stored(marker, _Unfinished, UNFINISHED_FORMAT).fingerprint == fingerprint:
                lock(held.fileno(), marker.parent, "command")
                return marker.parent
    return None


@contextmanager
def restartable(folder: Path) -> Iterator[None]:
    """For a broker's folder. One that was left before any market message is emptied."""
    if sys.platform == "win32" or (folder.exists() and not folder.is_dir()):
        yield
        return
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    try:
        lock(handle, folder, "run")
        names, journal = {item.name for item in folder.iterdir()}, folder / JOURNAL_FILE
        unopened = JOURNAL_FILE in names and not journal.stat().st_size
        if unopened and names <= {JOURNAL_FILE, BROKER_LOG, FAILURE_FILE}:
            give_back(folder)
        yield
    finally:
        os.close(handle)


def fingerprint_of(plans: Sequence[Plan], more: object = None) -> str:
    """Of all that decides their results."""
    asked = [
        (p.scheme, p.options, msgspec.structs.replace(p.settings, timeout=0.0, plugins=()))
        for p in plans
    ]
    digest = hashlib.sha256(encode((version("flexrelay"), asked, more), "sorted"))
    inputs = dict.fromkeys((plan.scenario, tuple(plan.plugin_files)) for plan in plans)
    for name, path in (file for own in inputs for file in files_of(*own).items()):
        with path.open("rb") as file:
            digest.update(
                os.fsencode(Path(name).name) + hashlib.file_digest(file, "sha256").digest()
            )
    return digest.hexdigest()


def _cut_back(folder: Path, plan: Plan) -> None:
    """To the last piece that every file holds whole: after a power cut, perhaps an early one."""
    sizes = {PIECES_FILE: 0, JOURNAL_FILE: 0}
    for kept in _checkpoints(folder):
        if any(not (folder / f).exists() or (folder / f).stat().st_size < kept[f] for f in kept):
            break
        sizes = kept
    own = (file for name in plan.system.agents for file in (folder / name).glob("*"))
    tables = [file for file in own if file.suffix in (".csv", ".jsonl")]
    shutil.rmtree(folder / PARTS, ignore_errors=True)
    for name in (
        PIECES_FILE,
        JOURNAL_FILE,
        EARLIER_FILE,
        ACTIVATIONS_FILE,
        STAGES_FILE,
        FAILURE_FILE,
    ):
        tables.append(folder / name)
    for file in filter(Path.exists, tables):
        with writing(file):
            if (size := sizes.get(file.relative_to(folder).as_posix())) is None:
                file.unlink()
            else:
                os.truncate(file, size)


def _checkpoints(folder: Path) -> Iterator[dict[str, int]]:
    """The sizes of the run's files as each piece ended."""
    if not (folder / PIECES_FILE).exists():
        return
    with (folder / PIECES_FILE).open("rb") as lines:
        while (line := lines.readline()).endswith(b"\n"):
            try:
                piece: Piece = decode(line, Piece)
            except msgspec.DecodeError:
                return
            if not piece.layout.resumable:
                return
            written = ((name, report.written) for name, report in piece.reports.items())
            sizes = {f"{name}/{file}": size for name, own in written for file, size in own.items()}
            yield sizes | {PIECES_FILE: lines.tell(), JOURNAL_FILE: piece.journal_bytes}
