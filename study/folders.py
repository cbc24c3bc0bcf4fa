"""Where results go. A run never overwrites an earlier one."""

import itertools
import os
import re
import shutil
import tempfile
import time
import weakref
from pathlib import Path

from ..market.errors import InputError

RUNS = Path("runs")


class TemporaryFolder:
    """Removed when the last result that refers to it is."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="flexrelay-result-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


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


def new_folder(label: str) -> Path:
    """A folder under `runs`, named for the time, that did not exist before."""
    stem = f"{time.strftime('%Y%m%d-%H%M%S')}-{safe_name(label)}"
    try:
        RUNS.mkdir(exist_ok=True)
        for count in itertools.count(1):
            folder = RUNS / (stem if count == 1 else f"{stem}-{count}")
            try:
                folder.mkdir(mode=0o700)
            except FileExistsError:
                continue
            return folder
    except OSError as error:
        raise InputError(f"cannot write to {RUNS}: {error.strerror}; give --out DIR") from None
    raise AssertionError


def safe_name(label: str) -> str:
    return re.sub(r"[^\w.-]+", "-", label).strip("-.")[:80] or "run"


def write_atomically(path: Path, data: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_bytes(data)
    os.replace(partial, path)
