"""CURVE keys. The broker knows an agent by its key and by nothing else."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, TypeVar

import msgspec
import zmq

from ..market.errors import InputError, writing
from ..market.record import Record

KEY_FORMAT = 1
BROKER_KEY, AGENT_KEY = "broker.key", "agent.key"
Z85Key = Annotated[str, msgspec.Meta(pattern=r"^[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}$")]


class AgentKey(Record, frozen=True):
    format: int
    name: str
    public: Z85Key
    secret: Z85Key
    broker_public: Z85Key


class BrokerKey(Record, frozen=True):
    format: int
    secret: Z85Key
    agents: dict[str, Z85Key]
    """Each agent's public key, by name."""


K = TypeVar("K", AgentKey, BrokerKey)


def make_keys(names: Iterable[str]) -> tuple[BrokerKey, list[AgentKey]]:
    public, secret = _pair()
    agents = [AgentKey(KEY_FORMAT, name, *_pair(), broker_public=public) for name in names]
    return BrokerKey(KEY_FORMAT, secret, {key.name: key.public for key in agents}), agents


def write_key(path: Path, key: AgentKey | BrokerKey) -> None:
    """The file is closed to other users from the moment that it exists."""
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    with writing(path), open(os.open(path, flags, 0o600), "wb") as file:
        file.write(msgspec.json.format(msgspec.json.encode(key)) + b"\n")


def read_key(path: Path, kind: type[K]) -> K:
    try:
        if os.name == "posix" and path.stat().st_mode & 0o077:
            raise InputError(f"{path} is open to other users; run: chmod 600 {path}")
        key = msgspec.json.decode(path.read_bytes(), type=kind)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        whose = "an agent's" if kind is AgentKey else "the broker's"
        raise InputError(f"{path} is not {whose} key file ({error})") from None
    if key.format != KEY_FORMAT:
        raise InputError(f"{path} has format {key.format}; this flexrelay reads {KEY_FORMAT}")
    return key


def _pair() -> tuple[str, str]:
    public, secret = zmq.curve_keypair()
    return public.decode(), secret.decode()
