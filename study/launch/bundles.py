"""A scenario split into one folder per party, each with its key: for a run across machines."""

import shutil
from pathlib import Path

from ...broker.keys import AGENT_KEY, BROKER_KEY, AgentKey, BrokerKey, make_keys, write_key
from ...market.errors import InputError, writing
from ...scenarios.format.locate import PUBLIC_FILE, locate
from ...scenarios.format.public import read_system
from ...scenarios.tables.writing import copy_file
from ..files.folders import claim
from .jobs import BROKER

BUNDLE = "bundle"
"""That of an external agent, within its own folder of the run."""
ADDRESS_FILE = "address.txt"
"""In such a bundle, once the broker listens."""


def make_bundles(case: str | Path, out: Path) -> list[Path]:
    """The broker's bundle comes first. An agent whose folder is absent here can add it later."""
    scenario = locate(case)
    system = read_system(scenario)
    if any((scenario / name) in (out.resolve(), *out.resolve().parents) for name in system.agents):
        raise InputError(f"{out} lies in an agent's folder; pick another --out")
    claim(out, PUBLIC_FILE)
    (out / PUBLIC_FILE).unlink()
    broker_key, agent_keys = make_keys(system.agents)
    keys = {BROKER: broker_key, **{key.name: key for key in agent_keys}}
    for name, key in keys.items():
        write_bundle(out / name, scenario, key)
    return [out / name for name in keys]


def key_in(bundle: Path, file: str) -> Path:
    if not (bundle / file).is_file():
        whose = "the broker's" if file == BROKER_KEY else "an agent's"
        raise InputError(
            f"{bundle} has no {file}, so it is not {whose} bundle from `flexrelay keys`"
        )
    return bundle / file


def write_bundle(bundle: Path, scenario: Path, key: AgentKey | BrokerKey) -> None:
    with writing(bundle):
        bundle.mkdir(mode=0o700)
    copy_file(scenario / PUBLIC_FILE, bundle / PUBLIC_FILE)
    write_key(bundle / (AGENT_KEY if isinstance(key, AgentKey) else BROKER_KEY), key)
    if isinstance(key, AgentKey) and (scenario / key.name).is_dir():
        with writing(bundle / key.name):
            shutil.copytree(scenario / key.name, bundle / key.name)
