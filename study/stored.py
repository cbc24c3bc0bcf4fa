"""JSON files that carry a format version."""

import os
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from ..market.errors import InputError

S = TypeVar("S", bound=msgspec.Struct)


def read_stored(path: Path, kind: type[S], version: int) -> S:
    try:
        document = msgspec.json.decode(path.read_bytes(), type=dict[str, Any])
        if (found := document.get("format")) != version:
            raise InputError(f"{path} has format {found}; this flexrelay reads format {version}")
        return msgspec.convert(document, kind)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: {error}") from None


def write_stored(path: Path, document: object) -> None:
    write_whole(path, as_json(document))


def write_whole(path: Path, content: bytes) -> None:
    """The file appears whole or not at all."""
    partial = path.with_name(f".{path.name}.partial")
    partial.write_bytes(content)
    os.replace(partial, path)


def as_json(document: object) -> bytes:
    return msgspec.json.format(msgspec.json.encode(document)) + b"\n"
