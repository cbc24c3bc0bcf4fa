"""What a user asks of `import --system`, and which flags go together."""

from collections.abc import Sequence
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
    days: Sequence[str] = ()
    minutes: int | None = None
    carry_charge: bool = False
    storage: bool = True
    controls: bool = True
    flexible_load: float = 0.0
    seed: int = 0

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
    if request.series and (request.days or request.carry_charge):
        raise InputError("--series gives all the periods, so it takes no --days or --carry-charge")
    if request.series and not 1 <= (request.minutes or 0) <= MINUTES_A_DAY:
        raise InputError("--series needs the length of its rows, from --minutes 1 to 1440")
    if request.days and not any(map(is_simbench_code, (source or "", *feeders))):
        raise InputError(
            "--days picks from SimBench's profiles, and no grid is a SimBench code; "
            "of a PyPSA network, all snapshots are taken"
        )
    if request.carry_charge and not request.storage:
        raise InputError("--carry-charge is for batteries, which --no-storage leaves out")
    if not 0 <= request.flexible_load <= 1:
        raise InputError(f"--flexible-load is a share from 0 to 1, not {request.flexible_load:g}")
