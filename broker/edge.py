"""Frames to and from bytes, in the version of the protocol that an agent speaks."""

from contextlib import suppress

import msgspec
from msgspec.structs import replace

from ..market.errors import UnsupportedError
from ..market.system import System
from ..protocols.conversation import Script, turns_of
from ..protocols.mailbox import Envelope
from . import frames
from .rules import RefusalError, body_decoder
from .versions import (
    PROTOCOL_VERSION,
    Found,
    as_of,
    lines_after,
    may_be_newer,
    messages_after,
    start_of_6,
)

_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
_ADVICE = "update its program, or let this flexrelay play it"


class Edge:
    def __init__(self, script: Script, system: System) -> None:
        self._script, self._system = script, system
        self._kinds = {kind.__name__: kind for _, kind, _ in turns_of(script)}

    def inward(self, data: bytes, version: int) -> frames.FromAgent:
        """Raises `RefusalError`."""
        try:
            frame = frames.decode_from_agent(data)
        except _UNREADABLE as error:
            raise RefusalError(f"malformed: {error}") from None
        if version < PROTOCOL_VERSION and isinstance(frame, frames.Hello):
            for since, cause in lines_after(version, self._system):
                raise RefusalError(
                    f"it speaks protocol {version}, but the fingerprint of a scenario with {cause} "
                    f"needs {since}; {_ADVICE}"
                )
        if version < PROTOCOL_VERSION and may_be_newer(data, version):
            # The rules say what is wrong with a body that cannot be read.
            with suppress(KeyError, *_UNREADABLE):
                for addition, _ in self._as_of(version, frame)[1]:
                    field = f"{addition.record.__name__}.{addition.field}"
                    raise RefusalError(
                        f"malformed: it speaks protocol {version}, which lacks {field}"
                    )
        return frame

    def outward(self, frame: frames.FromBroker, receiver: str, version: int) -> bytes:
        """Raises `UnsupportedError` if the frame would mean something else in that version."""
        if version < PROTOCOL_VERSION and isinstance(frame, frames.Start):
            self._check_script(frame, receiver, version)
        if version < 7 and isinstance(frame, frames.Start):
            frame, lacking = start_of_6(frame, receiver, self._system)
            if lacking:
                raise UnsupportedError(
                    f"{receiver} speaks protocol {version}, but the run needs 7 for {lacking}; "
                    + _ADVICE
                )
        data = frames.encode(frame)
        if version == PROTOCOL_VERSION or not may_be_newer(data, version):
            return data
        data, found = self._as_of(version, frame)
        for addition in (own.addition for own in found if own.is_needed):
            where = (
                f"{frame.type} from {frame.sender}" if isinstance(frame, Envelope) else "the run"
            )
            raise UnsupportedError(
                f"{receiver} speaks protocol {version}, but {where} needs {addition.version} for "
                f"{addition.feature} ({addition.record.__name__}.{addition.field}); {_ADVICE}"
            )
        return data

    def _check_script(self, start: frames.Start, name: str, version: int) -> None:
        """The others would wait in vain for a message that it does not know."""
        system = self._system
        for since, feature in messages_after(version, self._script, system.agents[name].role):
            other_way = ", or leave out --ac-check" * (start.ac_check and not system.is_joint)
            raise UnsupportedError(
                f"{name} speaks protocol {version}, but the run needs {since} for {feature}; "
                f"{_ADVICE}{other_way}"
            )

    def _as_of(
        self, version: int, frame: frames.FromAgent | frames.FromBroker
    ) -> tuple[bytes, list[Found]]:
        if not isinstance(frame, Envelope):
            return as_of(version, frame)
        content = body_decoder(self._kinds[frame.type], bool(frame.periods)).decode(frame.body)
        body, found = as_of(version, content)
        return frames.encode(replace(frame, body=body)), found
