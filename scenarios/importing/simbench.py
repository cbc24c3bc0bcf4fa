"""SimBench's nets, with a cache, as its package takes over ten seconds to read one."""

import os
import tempfile
import warnings
import zipfile
from contextlib import suppress
from functools import lru_cache
from importlib import import_module, metadata
from pathlib import Path

import numpy as np

from ...market.errors import InputError, did_you_mean
from .network import Series

Net = tuple[str, dict[str, Series]]
"""A net as JSON, and the year's profiles of its loads and plants."""


@lru_cache(maxsize=2)
def read_simbench(code: str) -> Net:
    """A cache that cannot be read or written only costs time."""
    path = _cached_at(code)
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        if path:
            with np.load(path) as kept:
                profiles = zip(kept["names"].tolist(), kept["profiles"], strict=True)
                return kept["net"].tobytes().decode(), dict(profiles)
    net = _from_the_package(code)
    with suppress(OSError):
        if path:
            _keep(net, path)
    return net


def _cached_at(code: str) -> Path | None:
    """Another version of either package may give another net."""
    try:
        versions = [f"{name}-{metadata.version(name)}" for name in ("simbench", "pandapower")]
        usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "flexrelay")
    except (metadata.PackageNotFoundError, RuntimeError):
        return None
    return Path(os.environ.get("FLEXRELAY_CACHE") or usual, "-".join(versions), f"{code}.npz")


def _keep(net: Net, path: Path) -> None:
    """Whole or not at all, as another import may be reading it."""
    text, profiles = net
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        np.savez(
            new := Path(folder, path.name),
            net=np.frombuffer(text.encode(), np.uint8),
            names=np.array(list(profiles), str),
            profiles=np.array(list(profiles.values())),
        )
        new.replace(path)


def _from_the_package(code: str) -> Net:
    try:
        simbench, pandapower = import_module("simbench"), import_module("pandapower")
    except ImportError:
        raise InputError(
            f"{code} needs the SimBench extra; in a clone, run: pip install '.[simbench]'"
        ) from None
    if code not in (codes := simbench.collect_all_simbench_codes()):
        raise InputError(f'unknown SimBench code "{code}"{did_you_mean(code, codes)}')
    with warnings.catch_warnings(action="ignore"):
        net = simbench.get_simbench_net(code)
        tables = net.pop("profiles")
        profiles = {
            name: column.to_numpy(float)
            for table in ("load", "powerplants", "renewables")
            for name, column in tables[table].items()
            if name != "time"
        }
        return pandapower.to_json(net), profiles
