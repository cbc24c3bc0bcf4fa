"""Telling which reader a file, a SimBench code or a name in pandapower.networks needs."""

import inspect
import json
import os
import random
import re
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path

from ...market.errors import InputError, did_you_mean
from ..format.locate import GRID_SUFFIXES
from ..tables.size_caps import MAX_BUSES, MAX_FILE_BYTES
from .matpower.reader import read_m, read_mat
from .network import Network
from .opendss.circuit import Circuit, is_script
from .opendss.reader import network_of
from .pandapower.reader import read_json
from .pandapower.series import SeriesFolder
from .pypsa.csv_folder import is_pypsa_folder, read_folder
from .pypsa.netcdf import open_netcdf
from .pypsa.reader import read_pypsa
from .simbench import read_simbench

_SIMBENCH_CODE = re.compile(r"[0-9]-(E?HV|MV|LV|complete)[\w.-]*", re.IGNORECASE)
_NETCDF_SUFFIXES = (".nc", ".nc4", ".netcdf")
_SUFFIXES = (*GRID_SUFFIXES, *_NETCDF_SUFFIXES)


def is_simbench_code(source: str) -> bool:
    is_file = Path(source).suffix.lower() in _SUFFIXES
    return not is_file and bool(_SIMBENCH_CODE.fullmatch(source))


def read_network(
    source: str,
    with_offers: bool = False,
    storage: bool = True,
    controls: bool = False,
    series: SeriesFolder | None = None,
    dss_commands: Sequence[str] = (),
) -> Network:
    """Ranges, costs and stores are read only `with_offers`, so a fault in them stops no grid.
    Without `storage`, a reader may skip it. Taps' ranges and reactive limits need `controls`."""
    is_folder = _is_folder(source)
    if series and (is_folder or not (source.isidentifier() or source.lower().endswith(".json"))):
        raise InputError(f"--series is for a pandapower net, by its file or name, not for {source}")
    if not is_folder and is_script(source):
        return network_of(Circuit(Path(source), dss_commands))
    if is_folder:
        try:
            if not is_pypsa_folder(Path(source)) and any(Path(source).glob("*.[dD][sS][sS]")):
                raise InputError(f"{source} holds an OpenDSS script; give the path of its master")
            saved = read_folder(Path(source))
        except OSError as error:
            raise InputError(f"{source}: {error.strerror}") from None
        network = read_pypsa(saved, with_offers, storage, controls)
    elif is_simbench_code(source):
        text, profiles = read_simbench(source)
        network = read_json(text, source, with_offers, controls)
        network.profiles = dict(profiles)
    elif source.isidentifier():
        network = read_json(_example(source), source, with_offers, controls, series)
    else:
        network = _read_file(source, with_offers, storage, controls, series)
    if len(network.nodes) > MAX_BUSES:
        raise InputError(f"{network.label}: it has over {MAX_BUSES:,} buses, the limit")
    return network


def _is_folder(source: str) -> bool:
    """A code or a name keeps its meaning beside a folder, such as an earlier import's output."""
    if not os.path.isdir(source) or Path(source).suffix.lower() in _SUFFIXES:
        return False
    if is_pypsa_folder(Path(source)):
        return True
    return not (is_simbench_code(source) or (source.isidentifier() and source in _makers()))


def _read_file(
    source: str, with_offers: bool, storage: bool, controls: bool, series: SeriesFolder | None
) -> Network:
    path = Path(source)
    suffix = path.suffix.lower()
    try:
        if not path.is_file():
            raise InputError(f"{source}: there is no such file")
        if suffix not in _SUFFIXES:
            raise _wrong_kind(source)
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{source}: the file is over {MAX_FILE_BYTES // 2**20} MiB, the limit")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{source}: {error.strerror}") from None
    if suffix in _NETCDF_SUFFIXES:
        with open_netcdf(data, path.name) as saved:
            return read_pypsa(saved, with_offers, storage, controls)
    if suffix == ".mat":
        return read_mat(data, path.name, with_offers, controls)
    if suffix == ".m":
        return read_m(_decode(data), path.name, with_offers, controls)
    return read_json(_decode(data), path.name, with_offers, controls, series)


def _wrong_kind(source: str) -> InputError:
    return InputError(
        f"{source}: import takes a MATPOWER .m or .mat file, a pandapower .json file, "
        "a PyPSA .nc file or the whole of its CSV folder, an OpenDSS script, "
        "a SimBench code or a name in pandapower.networks"
    )


def _decode(data: bytes) -> str:
    """Only ASCII carries meaning in these files, so a code page need not be known."""
    text = data.decode(json.detect_encoding(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _example(name: str) -> str:
    """One of pandapower's own nets, as JSON."""
    if Path(name).is_file():
        raise _wrong_kind(name)
    if not (makers := _makers()):
        raise InputError(
            f"{name}: there is no such file, and a name in pandapower.networks needs pandapower"
        )
    if name not in makers:
        hint = did_you_mean(name, makers)
        raise InputError(f"{name}: there is no such file, and no such pandapower network{hint}")
    # The Kerber nets draw their cables from the global generator.
    state = random.getstate()
    try:
        random.seed(0)
        with warnings.catch_warnings(action="ignore"):
            return import_module("pandapower").to_json(makers[name]())
    finally:
        random.setstate(state)


def _makers() -> dict[str, Callable[[], object]]:
    """The functions in pandapower.networks that need no argument. None, without pandapower."""
    try:
        import_module("pandapower")
        networks = import_module("pandapower.networks")
    except ImportError:
        return {}
    return {
        key: maker
        for key, maker in inspect.getmembers(networks, inspect.isfunction)
        if maker.__module__.startswith("pandapower.networks")
        and all(
            parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
            for parameter in inspect.signature(maker).parameters.values()
        )
    }
