"""`Scenario`: a scenario's folder, held in memory and edited as data frames."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from datetime import datetime
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from msgspec.structs import replace

from ..agents.plugins import device_parameters
from ..market.errors import InputError, one_of, writing
from ..scenarios.format.calendar import from_start, in_named_zone, keys_of, periods_at
from ..scenarios.format.checking import check_scenario
from ..scenarios.format.locate import MASTER_FILE, PUBLIC_FILE, locate, paths_in
from ..scenarios.format.public import FORMAT, read_system
from ..scenarios.tables.writing import write_file
from .files.folders import TemporaryFolder, all_or_nothing, safe_name

if TYPE_CHECKING:
    import pandas as pd

_README = "README.md"
_SUFFIXES = (".csv", ".xlsx")


class Scenario:
    """Make one empty, or `load` one, and hand it to `run`, `compare` or `sweep`.

    `scenario["town", "buses"]` is that agent's table as a data frame, which you may edit or
    replace. `public` holds the keys of `scenario.toml`. A run reads the files that `save` would
    write, so each agent still gets only its own.
    """

    def __init__(
        self,
        name: str,
        *,
        periods: "int | Sequence[datetime] | pd.Index | None" = None,
        minutes: float | None = None,
        start: str | datetime | None = None,
        timezone: str | None = None,
    ) -> None:
        """`periods` is their count, or their times. By default the first series brings its own."""
        given = {"count": periods, "minutes": minutes, "start": start, "timezone": timezone}
        keys = {key: own for key, own in given.items() if own is not None}
        self.public: dict[str, Any] = {"format": FORMAT, "name": name, "agents": {}}
        self.public |= {"periods": keys, "interfaces": []}
        if isinstance(periods, Iterable):
            from pandas import DataFrame, Index

            del keys["count"]
            if start or not self._take_times(DataFrame(index=Index(periods))):
                raise InputError("periods must be a count, or time stamps with no other start")
        self._files: dict[str, bytes] = {}
        """By path, as they were loaded."""
        self._loaded: dict[str, Any] = {}
        """The keys of the public file among them."""
        self._frames: dict[tuple[str, str], pd.DataFrame] = {}
        self._as_read: dict[tuple[str, str], pd.DataFrame] = {}
        self._home: Path | None = None
        """Where it was last loaded from, or written to."""
        self._temporary: TemporaryFolder | None = None

    @classmethod
    def load(cls, case: str | Path) -> Self:
        """A scenario folder, or a bundled case. Its tables may have faults, which you can mend."""
        from ..scenarios.format.editing import read_public

        scenario, folder = cls(""), locate(case)
        scenario.public, scenario._home = read_public(folder), folder
        scenario._files, scenario._loaded = scenario._read(folder), deepcopy(scenario.public)
        return scenario

    @property
    def name(self) -> str:
        return str(self.public.get("name", ""))

    @property
    def agents(self) -> dict[str, dict[str, Any]]:
        """By name, each agent's public keys."""
        return self.public.setdefault("agents", {})

    def add_tso(self, name: str = "tso", **keys_and_tables: Any) -> None:
        """Give tables such as `buses=frame`, and keys such as `grid_model="ac"`."""
        self._add(name, "tso", keys_and_tables)

    def add_dso(self, name: str, script: str | None = None, **keys_and_tables: Any) -> None:
        """As `add_tso`. Then `connect` it. `script` is the text of an OpenDSS `master.dss`."""
        if script is None:
            self._add(name, "dso", keys_and_tables)
            return
        if not isinstance(script, str):
            raise InputError("script takes the commands as text; for files, use import_scenario")
        self._add(name, "dso", {"grid_model": "opendss"} | keys_and_tables)
        self._files[f"{name}/{MASTER_FILE}"] = script.encode(errors="replace")

    def add_fsp(self, name: str, **tables: Any) -> None:
        """Give tables such as `bids=frame` or `assets=frame`."""
        self._add(name, "fsp", tables)

    def connect(self, dso: str, **keys: Any) -> None:
        """Add a substation. The keys are an interface's, such as `tso_bus` and `dso_bus`."""
        interface = {"dso": one_of("agent", dso, self.agents), **keys}
        self.public.setdefault("interfaces", []).append(interface)

    def tables(self, agent: str) -> list[str]:
        """The names of those that it has."""
        from ..scenarios.format.editing import TABLES

        agent = one_of("agent", agent, self.agents)
        return [t for t in TABLES if (agent, t) in self._frames or self._paths(agent, t)]

    def __getitem__(self, key: tuple[str, str]) -> "pd.DataFrame":
        from ..scenarios.format.editing import frame_of

        if (key := self._key(key)) not in self._frames:
            if not (paths := self._paths(*key)):
                raise InputError(f"{key[0]} has no table {key[1]} yet; assign it a data frame")
            if paths[1:]:
                raise InputError(f"{paths[0]}: {paths[1]} is there too, and they may differ")
            self._as_read[key] = frame_of(self._files[paths[0]], paths[0])
            self._frames[key] = self._as_read[key].copy()
        return self._frames[key]

    def __setitem__(self, key: tuple[str, str], table: Any) -> None:
        """It keeps a copy of a data frame, or of what makes one, such as a list of rows."""
        import pandas as pd

        key = self._key(key)
        try:
            self._frames[key] = pd.DataFrame(table).copy()
        except (TypeError, ValueError) as error:
            raise InputError(f"{key[0]}'s {key[1]} must be a data frame: {error}") from None
        if key[1] in ("profiles", "actual"):
            self._take_times(self._frames[key])

    def _take_times(self, series: "pd.DataFrame") -> bool:
        """What `[periods]` leaves open comes from the stamps of a series."""
        from ..scenarios.format.editing import times_of

        keys = self.public.setdefault("periods", {})
        is_settled = "days" in keys or ("start" in keys and ("count" in keys or self._loaded))
        order = str(keys.get("date_order", ""))
        if is_settled or not (times := times_of(series, order)):
            return False
        if zone := keys.get("timezone"):
            times = in_named_zone(times, zone)
        if "start" in keys and not (times := from_start(times, keys["start"], order)):
            return False
        if "count" not in keys and not self._loaded:
            try:
                found = keys_of(periods_at(times, keys.get("minutes")))
            except InputError as error:
                hint = "; if the clocks change there, give their timezone" * (not times[0].tzinfo)
                raise InputError(f"{error}{hint}") from None
        else:
            first = periods_at(sorted(times)[: 1 if self._loaded or "minutes" in keys else 2])
            found = keys_of(replace(first, days=(), count=1))
        keys |= {key: own for key, own in found.items() if key not in keys}
        return True

    def __delitem__(self, key: tuple[str, str]) -> None:
        self._frames.pop(key := self._key(key), None)
        self._as_read.pop(key, None)
        for path in self._paths(*key):
            del self._files[path]

    def copy(self) -> Self:
        twin = type(self)("")
        kept = {key: own for key, own in vars(self).items() if key != "_temporary"}
        vars(twin).update(deepcopy(kept), _temporary=self._temporary)
        return twin

    def check(self, devices: Sequence[str] | None = None) -> list[str]:
        """Raise `InputError` with every fault that `flexrelay check` finds, or return its notes."""
        found = check_scenario(self._folder(), kinds=device_parameters(devices))
        if found.faults:
            raise InputError("\n".join(found.faults))
        return found.notes

    def save(self, out: str | Path) -> Path:
        """Into a new or empty folder. A file that you have not changed stays as it was."""
        files, folder = self._contents(), Path(out).expanduser()
        with all_or_nothing(folder, PUBLIC_FILE):
            _write(files, folder)
        self._home = folder.resolve()
        return folder

    def __repr__(self) -> str:
        return f"<Scenario {self.name}: {', '.join(self.agents) or 'no agents'}>"

    def _repr_html_(self) -> str:
        rows = [("agent", "role", "grid model", "tables"), *self._overview()]
        cells = (
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for row, tag in zip(rows, ["th"] + ["td"] * len(self.agents), strict=True)
        )
        body = "".join(f"<tr>{own}</tr>" for own in cells)
        return f"<p><b>{escape(self.name)}</b></p><table>{body}</table>"

    def _overview(self) -> Iterator[tuple[str, str, str, str]]:
        for name, keys in self.agents.items():
            role = str(keys.get("role", ""))
            model = str(keys.get("grid_model", "dc")) * (role in ("tso", "dso"))
            yield name, role, model, ", ".join(self.tables(name))

    def _add(self, name: str, role: str, given: Mapping[str, Any]) -> None:
        from ..scenarios.format.editing import TABLES

        if name in self.agents:
            raise InputError(f'the scenario already has an agent "{name}"')
        self.agents[name] = {"role": role} | {k: x for k, x in given.items() if k not in TABLES}
        # A grid of one bus has no line.
        tables = {"lines": []} if role != "fsp" and given.get("grid_model") != "opendss" else {}
        for table, frame in (tables | {k: x for k, x in given.items() if k in TABLES}).items():
            self[name, table] = frame

    def _key(self, key: object) -> tuple[str, str]:
        from ..scenarios.format.editing import TABLES

        if not (isinstance(key, tuple) and len(key) == 2):
            raise InputError('name an agent and its table, as in scenario["tso", "buses"]')
        return one_of("agent", str(key[0]), self.agents), one_of("table", str(key[1]), TABLES)

    def _paths(self, agent: str, table: str) -> list[str]:
        return [path for end in _SUFFIXES if (path := f"{agent}/{table}{end}") in self._files]

    def _read(self, folder: Path) -> dict[str, bytes]:
        own = [
            path
            for agent in folder.iterdir()
            if agent.name in self.agents and agent.is_dir()
            for path in paths_in(agent)
        ]
        paths = filter(Path.is_file, (folder / PUBLIC_FILE, folder / _README, *own))
        try:
            return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
        except OSError as error:
            raise InputError(f"{error.filename}: {error.strerror}") from None

    def _contents(self) -> dict[str, bytes]:
        from ..scenarios.format.editing import csv_of, toml_of

        owners = {PUBLIC_FILE, _README, *self.agents}
        files = {path: data for path, data in self._files.items() if path.split("/")[0] in owners}
        if self.public != self._loaded:
            files[PUBLIC_FILE] = toml_of(self.public)
        # Before anything is written, as an agent's name becomes a folder's.
        public = TemporaryFolder()
        write_file(public.path / PUBLIC_FILE, files[PUBLIC_FILE])
        read_system(public.path)
        for key, frame in self._frames.items():
            if key[0] in self.agents and not (
                key in self._as_read and frame.equals(self._as_read[key])
            ):
                for path in self._paths(*key):
                    del files[path]
                path = "/".join(key) + _SUFFIXES[0]
                files[path] = csv_of(frame, path)
        return files

    def _folder(self) -> Path:
        """One that holds just this. Whatever refers to it must keep `_temporary` alive."""
        files = self._contents()
        if not (self._home and self._home.is_dir() and self._read(self._home) == files):
            self._temporary = TemporaryFolder()
            self._home = self._temporary.path / safe_name(self.name)
            _write(files, self._home)
        return self._home


def _write(files: Mapping[str, bytes], folder: Path) -> None:
    with writing(folder):
        for path, data in files.items():
            (folder / path).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_file(folder / path, data)


def folder_of(case: "str | Path | Scenario", kept: list[object]) -> str | Path:
    """It lasts as long as `kept` does."""
    if not isinstance(case, Scenario):
        return case
    folder = case._folder()
    kept.append(case._temporary)
    return folder
