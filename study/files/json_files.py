"""JSON that may hold any path, and files of it that carry a format version."""

import json
from pathlib import Path
from typing import Any, Literal, TypeVar

import msgspec

from ...broker.journal import unsigned_zeros
from ...market.errors import InputError
from ...scenarios.tables.writing import write_file

S = TypeVar("S", bound=msgspec.Struct)


def encode(document: object, order: Literal["sorted"] | None = None) -> bytes:
    """A path that is not UTF-8 holds lone surrogates, which `json` escapes and msgspec refuses."""
    try:
        return msgspec.json.encode(document, order=order)
    except UnicodeEncodeError:
        return json.dumps(msgspec.to_builtins(document, order=order)).encode()


def decode(text: str | bytes, kind: Any) -> Any:
    try:
        return msgspec.json.decode(text, type=kind)
    except msgspec.DecodeError as refusal:
        try:
            return msgspec.convert(json.loads(text), kind, str_keys=True)
        except (ValueError, RecursionError):
            raise refusal from None


class _Versioned(msgspec.Struct):
    format: Any = None


def read_stored(path: Path, kind: type[S], version: int) -> S:
    try:
        text = path.read_bytes()
        if (found := decode(text, _Versioned).format) != version:
            raise InputError(f"{path} has format {found}; this flexrelay reads format {version}")
        return decode(text, kind)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: {error}") from None


def write_stored(path: Path, document: object) -> None:
    write_file(path, as_json(document))


def as_json(document: object) -> bytes:
    text = unsigned_zeros(encode(document))
    try:
        return msgspec.json.format(text) + b"\n"
    except msgspec.DecodeError:
        return json.dumps(json.loads(text), indent=2).encode() + b"\n"
