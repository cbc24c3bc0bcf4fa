"""`import_scenario`, which is `flexrelay import --system` in Python."""

import warnings
from collections.abc import Iterable, Mapping
from datetime import date
from numbers import Integral, Real
from pathlib import Path
from typing import Any, get_args

from ..market.errors import InputError, one_of, writing
from ..market.system import GridModel, Security, System
from ..scenarios.format.locate import PUBLIC_FILE
from ..scenarios.importing.in_memory import Frames, save_series, save_source
from ..scenarios.importing.system.assembly import Assembly, assemble
from ..scenarios.importing.system.error_sizes import error_sizes
from ..scenarios.importing.system.folder import write_system
from ..scenarios.importing.system.request import Request
from .files.folders import TemporaryFolder, all_or_nothing


def import_scenario(
    source: Any = None,
    *,
    out: str | Path,
    days: str | date | int | Iterable[str | date | int] | None = None,
    minutes: int | None = None,
    feeder: str | Path | Iterable[str | Path] | None = None,
    bus: str | int | Iterable[str | int] | None = None,
    replace_load: bool = False,
    dss_command: str | Iterable[str] | None = None,
    role: str | None = None,
    grid_model: str | None = None,
    security: str | None = None,
    zones: str | Iterable[str] | None = None,
    series: str | Path | Frames | None = None,
    timezone: str | None = None,
    carry_charge: bool = False,
    no_storage: bool = False,
    no_controls: bool = False,
    flexible_load: float = 0.0,
    seed: int = 0,
    forecast_error: bool | float | str | Mapping[str, float] | None = None,
    actual: str | Path | Frames | None = None,
    actual_minutes: int | None = None,
    fit_errors: bool = False,
    fit_days: str | int | Iterable[str | int] | None = None,
    no_actual: bool = False,
) -> Path:
    """Make a whole scenario of a grid, and return its folder, for `run` or `compare`.

    `source` is a SimBench code, a name in `pandapower.networks`, a MATPOWER, pandapower or PyPSA
    file, such a net or network in memory, or the master of an OpenDSS script. `out` must be new or
    empty. The options are those of `flexrelay import --system`.

    `series` and `actual` may be data frames, as in `{"load.p_mw": frame}`, whose time stamps give
    the scenario its clock, and by default `minutes` and `timezone`. Without `series`, a net in
    memory brings those of each `ConstControl`.

    `forecast_error` is True for the usual sizes, one share, or shares such as `{"wind": 0.2}`.

    What the scenario cannot hold is a Python warning. The folder's `README.md` says what is real
    and what is made up, such as prices. Bad input raises `InputError`.
    """
    scratch = TemporaryFolder()
    if not (source is None or isinstance(source, str | Path)):
        source, own = save_source(source, scratch.path, series is None)
        series = own or series
    series, zone = _saved(series, scratch.path / "series")
    actual, _ = _saved(actual, scratch.path / "actual")
    if isinstance(zones, Mapping):
        raise InputError('zones takes "each", or texts such as ["tso=1,2", "north=3"]')
    for flag, length in (("--minutes", minutes), ("--actual-minutes", actual_minutes)):
        if not (length is None or isinstance(length, Integral)):
            raise InputError(f"{flag} takes a whole number, not {length!r}")
    if not isinstance(fit_errors, bool):
        raise InputError(f"fit_errors is True or False, not {fit_errors!r}; days go in fit_days")
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"--seed takes a whole number, at least 0, not {seed!r}")
    if not isinstance(flexible_load, Real):
        raise InputError(f"--flexible-load is a share from 0 to 1, not {flexible_load!r}")
    request = Request(
        source=None if source is None else str(source),
        feeders=_texts(feeder),
        buses=[name.strip() for name in _texts(bus)],
        replaces_load=replace_load,
        dss_commands=_texts(dss_command),
        role=choice_of("--role", role, ("tso", "dso")),
        grid_model=choice_of("--grid-model", grid_model, get_args(GridModel)),
        security=choice_of("--security", security, get_args(Security)) or "none",
        zones=_texts(zones),
        series=None if series is None else str(Path(series).expanduser()),
        timezone=zone if timezone is None else str(timezone),
        days=_texts(days),
        minutes=None if minutes is None else int(minutes),
        carry_charge=carry_charge,
        storage=not no_storage,
        controls=not no_controls,
        flexible_load=float(flexible_load),
        seed=int(seed),
        error_sizes=_sizes(forecast_error),
        actual=None if actual is None else str(Path(actual).expanduser()),
        actual_minutes=None if actual_minutes is None else int(actual_minutes),
        fit_days=_texts(fit_days) if fit_errors or fit_days is not None else None,
        writes_actual=not no_actual,
    )
    folder = Path(out).expanduser()
    for warning in write_scenario(request, folder)[0].warnings:
        warnings.warn(warning, stacklevel=2)
    return folder


def write_scenario(request: Request, out: Path) -> tuple[Assembly, System]:
    with all_or_nothing(out, PUBLIC_FILE):
        assembly = assemble(request)
        with writing(out):
            return assembly, write_system(assembly, out)


def _saved(given: str | Path | Frames | None, folder: Path) -> tuple[str | Path | None, str | None]:
    """Its folder, and the zone that it names."""
    if given is None or isinstance(given, str | Path):
        return given, None
    if not isinstance(given, Mapping):
        raise InputError(
            f'{folder.name} takes a folder\'s path or frames such as {{"load.p_mw": frame}}, '
            f"not a {type(given).__name__}"
        )
    return folder, save_series(given, folder)


def _sizes(given: object) -> dict[str, float] | None:
    if given is None or given is False:
        return None
    if isinstance(given, Mapping):
        given = ",".join(f"{kind}={share}" for kind, share in given.items())
    return error_sizes("" if given is True else str(given))


def _texts(given: object) -> list[str]:
    if given is None:
        return []
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    # A pandas timestamp is a date too, and would print its time of day.
    return [f"{each:%Y-%m-%d}" if isinstance(each, date) else str(each) for each in listed]


def choice_of(flag: str, value: str | None, choices: tuple[str, ...]) -> Any:
    return None if value is None else one_of(flag, value, choices)
