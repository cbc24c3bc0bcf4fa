"""A scenario split into one folder per party, each with its key: for a run across machines."""

import shutil
from pathlib import Path

from ...broker.keys import make_keys, write_key
from ...market.errors import InputError, writing
from ...scenarios.format.locate import PUBLIC_FILE, locate
from ...scenarios.format.public import read_system
from ...scenarios.tables.writing import copy_file
from ..files.folders import claim
from .jobs import BROKER

BROKER_KEY, AGENT_KEY = "broker.key", "agent.key"


def make_bundles(case: str | Path, out: Path) -> list[Path]:
    """The broker's bundle comes first. An agent whose folder is absent here can add it later."""
    scenario = locate(case)
    system = read_system(scenario)
    if any((scenario / name) in (out.resolve(), *out.resolve().parents) for name in system.agents):
        raise InputError(f"{out} lies in an agent's folder; pick another --out")
    claim(out, PUBLIC_FILE)
    (out / PUBLIC_FILE).unlink()
    broker_key, agent_keys = make_keys(system.agents)
    keys = [(BROKER, BROKER_KEY, broker_key), *((key.name, AGENT_KEY, key) for key in agent_keys)]
    for name, file, key in keys:
        (bundle := out / name).mkdir(mode=0o700)
        copy_file(scenario / PUBLIC_FILE, bundle / PUBLIC_FILE)
        write_key(bundle / file, key)
        if name != BROKER and (scenario / name).is_dir():
            with writing(bundle / name):
                shutil.copytree(scenario / name, bundle / name)
    return [out / name for name, _, _ in keys]


def key_in(bundle: Path, file: str) -> Path:
    if not (bundle / file).is_file():
        whose = "the broker's" if file == BROKER_KEY else "an agent's"
        raise InputError(
            f"{bundle} has no {file}, so it is not {whose} bundle from `flexrelay keys`"
        )
    return bundle / file


def endpoint(address: str) -> str:
    """A ZeroMQ address from `HOST:PORT`, or from a port on this machine."""
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    if not (port.isdecimal() and int(port) < 2**16):
        raise InputError(f'an address is HOST:PORT, such as 127.0.0.1:5570, not "{address}"')
    return f"tcp://{'127.0.0.1' if host in ('', 'localhost') else host}:{port}"
