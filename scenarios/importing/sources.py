"""Telling which reader a file or a SimBench code needs."""

import json
import re
import warnings
from importlib import import_module
from pathlib import Path

from ...market.errors import InputError, did_you_mean
from ..limits import MAX_FILE_BYTES
from ..locate import GRID_SUFFIXES
from .matpower_case import read_m, read_mat
from .network import Network
from .pandapower_net import read_json

_SIMBENCH_CODE = re.compile(r"[0-9]-(E?HV|MV|LV|complete)[\w.-]*", re.IGNORECASE)


def read_network(source: str) -> Network:
    path = Path(source)
    suffix = path.suffix.lower()
    if suffix not in GRID_SUFFIXES and _SIMBENCH_CODE.fullmatch(source):
        return _simbench(source)
    try:
        if not path.is_file():
            raise InputError(f"{source}: there is no such file")
        if suffix not in GRID_SUFFIXES:
            raise InputError(
                f"{source}: import takes a MATPOWER .m or .mat file, "
                "a pandapower .json file or a SimBench code"
            )
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{source}: the file is over {MAX_FILE_BYTES // 2**20} MiB, the limit")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{source}: {error.strerror}") from None
    if suffix == ".mat":
        return read_mat(data, path.name)
    return (read_m if suffix == ".m" else read_json)(_decode(data), path.name)


def _decode(data: bytes) -> str:
    """Only ASCII carries meaning in these files, so a code page need not be known."""
    text = data.decode(json.detect_encoding(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _simbench(code: str) -> Network:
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
        # A year of quarter-hourly profiles is most of the net, and none of the grid.
        net.pop("profiles", None)
        return read_json(pandapower.to_json(net), code)
