"""Where results go. A run never overwrites an earlier one."""

import itertools
import re
import shutil
import sys
import tempfile
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...market.errors import InputError

RUNS = Path("runs")
TEMPORARY_PREFIX = "flexrelay-result-"


class TemporaryFolder:
    """Removed when the last result that refers to it is."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix=TEMPORARY_PREFIX))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def is_temporary(path: Path) -> bool:
    return any(part.startswith(TEMPORARY_PREFIX) for part in path.parts)


def claim(folder: Path, marker: str) -> None:
    """Take an empty or new folder by creating `marker` in it, which only one caller can do."""
    taken = InputError(
        f"{folder} is not empty, and results are never overwritten; pick a new --out"
    )
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file; --out takes a folder")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise taken
        (folder / marker).touch(exist_ok=False)
    except FileExistsError:
        raise taken from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None


def give_back(folder: Path) -> None:
    """Empty a claimed folder whose input was refused, so that the same command can run again."""
    for item in folder.iterdir():
        if item.is_dir():
            shutil.rmtree(item)
        else:
            item.unlink()


@contextmanager
def all_or_nothing(folder: Path, marker: str) -> Iterator[None]:
    """Claim a folder, and give it back if the block does not finish."""
    claim(folder, marker)
    try:
        yield
    except BaseException:
        give_back(folder)
        raise


@contextmanager
def destination(out: Path | None, label: str) -> Iterator[Path]:
    """`out`, or a new folder under `runs`, named for the time, which goes if it stays empty."""
    folder = out or _new_folder(f"{time.strftime('%Y%m%d-%H%M%S')}-{safe_name(label)}")
    try:
        yield folder
    finally:
        if out is None:
            with suppress(OSError):
                folder.rmdir()


def _new_folder(stem: str) -> Path:
    try:
        RUNS.mkdir(exist_ok=True)
        names = numbered(stem)
        while True:
            with suppress(FileExistsError):
                (folder := RUNS / next(names)).mkdir(mode=0o700)
                return folder
    except OSError as error:
        raise InputError(f"cannot write to {RUNS}: {error.strerror}; give --out DIR") from None


def numbered(name: str) -> Iterator[str]:
    """`name`, `name-2`, `name-3` and so on."""
    yield name
    yield from (f"{name}-{count}" for count in itertools.count(2))


def safe_name(label: str) -> str:
    return re.sub(r"[^\w.-]+", "-", label).strip("-.")[:80] or "run"


def lock(handle: int, folder: Path, writer: str) -> None:
    """Until the handle is closed. Windows has no such lock."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another {writer} is writing to {folder}") from None
