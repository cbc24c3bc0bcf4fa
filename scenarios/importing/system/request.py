"""What a user asks of `import --system`, and which flags go together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ....market.errors import InputError
from ....market.periods import MINUTES_A_DAY
from ....market.system import GridModel, Role, Security
from ..sources import is_simbench_code


@dataclass(frozen=True, kw_only=True)
class Request:
    source: str | None = None
    feeders: Sequence[str] = ()
    buses: Sequence[str] = ()
    """Where each feeder joins `source`."""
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
    has_days = request.series or any(map(is_simbench_code, (source or "", *feeders)))
    if request.days and not has_days:
        raise InputError(
            "--days picks from --series or SimBench's profiles, and no grid is a SimBench code; "
            "of a PyPSA network, all snapshots are taken"
        )
    if request.carry_charge and not request.storage:
        raise InputError("--carry-charge is for batteries, which --no-storage leaves out")
    if not 0 <= request.flexible_load <= 1:
        raise InputError(f"--flexible-load is a share from 0 to 1, not {request.flexible_load:g}")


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
