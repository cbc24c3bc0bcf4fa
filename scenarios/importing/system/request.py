"""What a user asks of `import --system`, and which flags go together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ....market.errors import InputError
from ....market.periods import MINUTES_A_DAY
from ....market.system import GridModel, Role, Security
from ..opendss.circuit import is_script
from ..sources import is_simbench_code


@dataclass(frozen=True, kw_only=True)
class Request:
    source: str | None = None
    feeders: Sequence[str] = ()
    buses: Sequence[str] = ()
    """Where each feeder joins `source`."""
    replaces_load: bool = False
    """Whether the feeders take the place of the loads there."""
    dss_commands: Sequence[str] = ()
    """They end every script."""
    role: Role | None = None
    grid_model: GridModel | None = None
    security: Security = "none"
    zones: Sequence[str] = ()
    series: str | None = None
    timezone: str | None = None
    days: Sequence[str] = ()
    minutes: int | None = None
    carry_charge: bool = False
    storage: bool = True
    controls: bool = True
    flexible_load: float = 0.0
    seed: int = 0
    error_sizes: Mapping[str, float] | None = None
    """Of made-up forecast errors, by group."""
    actual: str | None = None
    actual_minutes: int | None = None
    fit_days: Sequence[str] | None = None
    """None if no errors are fitted, and empty for all the rows of the series."""
    writes_actual: bool = True

    @property
    def has_simbench(self) -> bool:
        return any(map(is_simbench_code, (self.source or "", *self.feeders)))

    @property
    def scripts(self) -> list[str]:
        return [own for own in (self.source, *self.feeders) if own and is_script(own)]

    @property
    def draws_actual(self) -> bool:
        return self.error_sizes is not None and self.writes_actual and not self.actual

    @property
    def wants_ac_tso(self) -> bool:
        """Outages are checked only in a grid that is dc."""
        return self.grid_model == "ac" and self.security == "none"


def check_request(request: Request) -> None:
    source, feeders, buses = request.source, request.feeders, request.buses
    if not (source or feeders):
        raise InputError("--system needs a SOURCE, or a --feeder FILE")
    if buses and not (source and feeders):
        raise InputError("--bus says where a --feeder FILE joins the TSO's SOURCE, and needs both")
    if source and len(buses) != len(feeders):
        raise InputError(
            f"each --feeder needs its --bus in {source}, "
            f"but there are {len(feeders)} of --feeder and {len(buses)} of --bus"
        )
    if request.replaces_load and not buses:
        raise InputError("--replace-load is for the --bus at which a --feeder FILE joins SOURCE")
    _check_scripts(request)
    if request.role and feeders:
        raise InputError("--role is for a lone SOURCE; beside --feeder, SOURCE is the TSO's grid")
    for flag, given in (("--zones", request.zones), ("--series", request.series)):
        if given and not source:
            raise InputError(f"{flag} is for SOURCE, and there is only a --feeder")
    if request.series and request.carry_charge:
        raise InputError("--series needs no --carry-charge: days in a row keep their charge")
    if request.timezone and not request.series:
        raise InputError("--timezone is the clock of --series; other sources have their own")
    if request.series and request.minutes is not None and not 1 <= request.minutes <= MINUTES_A_DAY:
        raise InputError("--series needs the length of its rows, from --minutes 1 to 1440")
    _check_forecasts(request)
    if request.days and not (request.series or request.has_simbench or request.scripts):
        raise InputError(
            "--days picks from --series, SimBench's profiles or an OpenDSS script's load shapes, "
            "and no grid is a SimBench code or a script; of a PyPSA network, all snapshots "
            "are taken"
        )
    if request.carry_charge and not request.storage:
        raise InputError("--carry-charge is for batteries, which --no-storage leaves out")
    if not 0 <= request.flexible_load <= 1:
        raise InputError(f"--flexible-load is a share from 0 to 1, not {request.flexible_load:g}")


def _check_scripts(request: Request) -> None:
    scripts, source, model = request.scripts, request.source, request.grid_model
    if model == "opendss" and not (scripts and set(scripts) >= set(request.feeders)):
        raise InputError(
            "--grid-model opendss needs an OpenDSS script for each DSO, as no other source has "
            "phases; leave it out, and each script is opendss anyway"
        )
    if request.dss_commands and not scripts:
        raise InputError("--dss-command ends an OpenDSS script, and no grid is one")
    if scripts and model in ("dc", "lindistflow"):
        raise InputError(
            f"--grid-model {model} needs a grid as tables, and {scripts[0]} stays a script in "
            "three phases; leave the flag out, or give ac for the other grids"
        )
    if source not in scripts:
        return
    if request.feeders or request.role == "tso":
        raise InputError(
            f"{source} is an OpenDSS script, whose circuit a source feeds, so it cannot be the "
            "TSO's grid; give it as a --feeder, or as the only SOURCE with no --role"
        )
    if request.zones:
        raise InputError(f"--zones splits a pandapower net, and {source} stays one script")
    if request.series or request.actual or request.fit_days is not None or request.timezone:
        raise InputError(
            f"{source} has its periods from its load shapes, with no time zone, so it takes no "
            "--series, --timezone, --actual or --fit-errors; after the import, put other series "
            "into the DSO's profiles.csv and actual.csv, and a timezone into scenario.toml"
        )


def _check_forecasts(request: Request) -> None:
    is_fitted, is_made_up = request.fit_days is not None, request.error_sizes is not None
    if request.actual and not request.series:
        raise InputError("--actual is what happened in place of the forecast, which is --series")
    if is_fitted and not request.actual:
        raise InputError("--fit-errors needs the forecast in --series, and the outcome in --actual")
    if is_fitted and is_made_up:
        raise InputError("--forecast-error makes up what --fit-errors would fit; give one of them")
    if not (request.writes_actual or is_fitted or is_made_up):
        raise InputError("--no-actual is for --forecast-error or --fit-errors")
    if (steps := request.actual_minutes) is not None:
        if not request.actual:
            raise InputError("--actual-minutes is the length of the rows of --actual, and needs it")
        if steps < 1:
            raise InputError(f"--actual-minutes {steps} must divide --minutes")
