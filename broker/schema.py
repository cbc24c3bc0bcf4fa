"""The JSON Schema of every frame and message, generated from their types."""

import ast
import inspect
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any

import msgspec

from ..protocols.catalogue import built_in_messages
from ..protocols.messages import Message
from . import frames
from .versions import PROTOCOL_VERSION

_FRAMES = (
    *(frames.Hello, frames.Start, frames.WireEnvelope, frames.Waiting),
    *(frames.Gone, frames.Overdue, frames.Done, frames.Release),
)


def wire_schema(more: Iterable[type[Message]] = ()) -> dict[str, Any]:
    """It checks a frame, and `#/$defs/NAME` a message. `more` are a plugin's."""
    messages = sorted({*built_in_messages().values(), *more}, key=lambda kind: kind.__name__)
    references, definitions = msgspec.json.schema_components([*_FRAMES, *messages])
    for kind in _below(msgspec.Struct):
        found = definitions.get(kind.__name__)
        if found and set(found.get("properties", ())) - {"frame"} == set(kind.__struct_fields__):
            _describe(kind, found.get("properties", {}))
    definitions["Envelope"] = definitions.pop("WireEnvelope") | {"title": "Envelope"}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": f"A frame of flexrelay's protocol {PROTOCOL_VERSION}",
        "oneOf": [{"$ref": r["$ref"].replace("Wire", "")} for r in references[: len(_FRAMES)]],
        "$defs": dict(sorted(definitions.items())),
    }


def _below(base: type[Any]) -> Iterator[type[Any]]:
    for kind in base.__subclasses__():
        yield kind
        yield from _below(kind)


def _describe(kind: type[Any], properties: dict[str, Any]) -> None:
    """Python drops the docstring of a field, so it is read from the source."""
    for base in kind.__mro__:
        with suppress(OSError, TypeError):
            (node,) = ast.parse(textwrap.dedent(inspect.getsource(base))).body
            for field, after in pairwise(getattr(node, "body", ())):
                match field, after:
                    case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                        properties[name]["description"] = " ".join(text.split())
