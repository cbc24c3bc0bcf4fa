"""JSON that may hold any path, and files of it that carry a format version."""

import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal, TypeVar

import msgspec

from ...broker.journal import unsigned_zeros
from ...market.errors import InputError
from ...scenarios.tables.writing import new_file
from .rows import Rows

S = TypeVar("S", bound=msgspec.Struct)


def encode(
    document: object,
    order: Literal["sorted"] | None = None,
    enc_hook: Callable[[Any], object] | None = None,
) -> bytes:
    """A path that is not UTF-8 holds lone surrogates, which `json` escapes and msgspec refuses."""
    try:
        return msgspec.json.encode(document, order=order, enc_hook=enc_hook)
    except UnicodeEncodeError:
        return json.dumps(msgspec.to_builtins(document, order=order, enc_hook=enc_hook)).encode()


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


def read_stored(
    path: Path, kind: type[S], version: int, read: Callable[[Path], bytes] = Path.read_bytes
) -> S:
    try:
        text = read(path)
        if (found := decode(text, _Versioned).format) != version:
            raise InputError(f"{path} has format {found}; this flexrelay reads format {version}")
        return decode(text, kind)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: {error}") from None


def write_stored(path: Path, document: object) -> None:
    with new_file(path) as file:
        file.writelines(as_json(document))


def as_json(document: object) -> Iterator[bytes]:
    """In parts, so that `Rows` are never held whole. Each of those gets one line."""
    lists: list[Rows[Any]] = []

    def stand_in(rows: Rows[Any]) -> str:
        lists.append(rows)
        return f"\0rows {len(lists) - 1}"

    text = unsigned_zeros(encode(document, enc_hook=stand_in))
    try:
        text = msgspec.json.format(text)
    except msgspec.DecodeError:
        text = json.dumps(json.loads(text), indent=2).encode()
    for i, part in enumerate(re.split(rb'"\\u0000rows (\d+)"', text) if lists else [text]):
        if not i % 2:
            yield part
            continue
        yield b"["
        for place, row in enumerate(lists[int(part)]):
            yield (b",\n    " if place else b"\n    ") + unsigned_zeros(encode(row))
        yield b"]"
    yield b"\n"
