"""The files that a run reads, packed for a machine that does not have them."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

import msgspec

from ...market.errors import legible
from ...scenarios.format.locate import PUBLIC_FILE, paths_in
from ...scenarios.format.public import read_system
from ...scenarios.tables.writing import write_file

CASE = "case"


def files_of(scenario: Path, plugins: Iterable[str]) -> dict[str, Path]:
    """By their names in a parcel. Of one that cannot be read, its agent will say what is wrong."""
    agents = read_system(scenario).agents
    tables = [path for name in agents for path in paths_in(scenario / name)]
    paths = {
        f"{CASE}/{p.relative_to(scenario).as_posix()}": p for p in (scenario / PUBLIC_FILE, *tables)
    }
    paths |= {plugin_name(plugin): Path(plugin) for plugin in plugins}
    return {legible(n): p for n, p in paths.items() if os.path.isfile(p) and os.access(p, os.R_OK)}


def digest_of(scenario: Path) -> str:
    """Of all that a run reads there."""
    digest = hashlib.sha256()
    for name, path in files_of(scenario, ()).items():
        with path.open("rb") as file:
            digest.update(os.fsencode(name) + hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def plugin_name(reference: str) -> str:
    folder = hashlib.sha256(os.fsencode(Path(reference).parent)).hexdigest()[:8]
    return legible(f"{folder}/{Path(reference).name}")


def pack(files: dict[str, Path]) -> bytes:
    return msgspec.msgpack.encode({name: path.read_bytes() for name, path in files.items()})


def unpack(parcel: bytes, folder: Path) -> None:
    for name, content in msgspec.msgpack.decode(parcel, type=dict[str, bytes]).items():
        (path := folder / name).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_file(path, content)
