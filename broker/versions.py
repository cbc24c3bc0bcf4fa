"""What each version of the protocol added, and a frame as an agent of an earlier one must see it.

The rest of the broker, and every agent of ours, know only the latest.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from ..market.bids.bid import Bid, Offer
from ..market.bids.book import Award
from ..market.bids.links import EnergyLink
from ..market.factors import GRID_SETTINGS, Factor
from ..market.formulations.limit_rows import LimitRow
from ..market.grids.grid import Bus, Grid, Line
from ..market.system import Role, System
from ..protocols.conversation import Script, turns_of
from ..protocols.mailbox import Envelope
from ..protocols.messages import BEFORE_THE_MARKET, Awards, ForwardedBids, Reach
from ..protocols.options import OF_FORECASTS
from ..protocols.report import Findings, PeriodReport, Repair, Report
from ..protocols.schemes.aggregation import StepCosts, StepPrices
from ..protocols.schemes.flow_based import LimitRows
from ..protocols.schemes.fragmented import Layer1Result
from ..protocols.steps.plans import PlanPart, Tariffs
from ..protocols.steps.pricing import Schedule
from .frames import Hello, Start
from .vetting import is_built_in

OLDEST_VERSION, PROTOCOL_VERSION = 6, 7
CONTROLS = "taps and reactive power"
BRANCHING = "branching among plans"
SUBSTATIONS = "several substations under this scheme"
FORECASTS = "forecast errors"
TIME = "a deadline"
ENVELOPES = "operating envelopes"
JOINT = "grids that are solved together"
_OF_STAGES = (
    *("stage", "last", "samples", "has_errors", "has_actual"),
    *("metering", "void_repairs", "last_resort", "late_layers"),
)
_OF_TIME = ("compute", "deadline", "stop_by", "lost")
# These come only from and to an agent that has said that it plays the stages.
_IF_IT_PLAYS = ("Deviations", "FlowErrors", "PortErrors", "FlowMargins", "MeterReadings")


class Addition(NamedTuple):
    """A field whose default means what the version before meant."""

    version: int
    record: type[msgspec.Struct]
    field: str
    feature: str
    matters: Callable[[Any], bool] = lambda _: True
    """Whether it has any effect within the record that holds its own."""


ADDITIONS = (
    Addition(
        7,
        Line,
        "equipment",
        "lines that N-1 takes out together, or never",
        lambda holder: getattr(holder, "security", "") != "none",
    ),
    Addition(7, EnergyLink, "free_start", "cyclic storage, whose starting charge is free"),
    Addition(7, PeriodReport, "rebounds", "rebounds"),
    Addition(7, Findings, "wider_step_mw", "a ladder's wider step"),
    *(
        Addition(7, record, field, CONTROLS)
        for record, fields in (
            *((kind, ("unit", "changer", "stops", "firm", "backing")) for kind in (Bid, Offer)),
            (Award, ("mvar",)),
            (Grid, ("min_mvar", "max_mvar")),
            (PeriodReport, ("taps", "own_mvar", "rounding")),
            (Repair, ("taps", "own_mvar")),
        )
        for field in fields
    ),
    *(
        Addition(7, record, field, CONTROLS, lambda grid: grid.physics.voltages)
        for record, fields in (
            (Bus, ("q_min_mvar", "q_max_mvar")),
            (Line, ("ratio_min", "ratio_max", "ratio_step")),
        )
        for field in fields
    ),
    Addition(
        7, Grid, "holds_mvar", CONTROLS, lambda sent: any(o.unit == "mvar" for o in sent.offers)
    ),
    Addition(7, Grid, "ratings", "ratings of power", lambda sent: not sent.grid.physics.linear),
    *(Addition(7, Grid, field, JOINT) for field in ("feeds", "slack", "steered")),
    *(Addition(7, kind, "mvar_by_flow", JOINT) for kind in (ForwardedBids, Layer1Result)),
    Addition(7, PeriodReport, "power_flow_rounds", JOINT),
    Addition(7, LimitRow, "splits", SUBSTATIONS),
    Addition(7, LimitRows, "angles", SUBSTATIONS),
    *(Addition(7, kind, "shares", SUBSTATIONS) for kind in (Schedule, StepCosts, StepPrices)),
    *(Addition(7, Report, field, "the assets behind bids") for field in ("assets", "kinds")),
    Addition(7, Report, "unmendable", "the limits that stay broken"),
    Addition(7, Start, "reference", "a run with no limits"),
    Addition(7, Awards, "below", ENVELOPES),
    Addition(7, Hello, "clock", "clock time"),
    Addition(7, Grid, "flow_margins", FORECASTS),
    Addition(7, Grid, "feeder", "a grid in three phases"),
    *(
        Addition(7, record, field, FORECASTS)
        for record, fields in (
            (Hello, ("plays_stages", "has_errors", "has_actual")),
            (Start, _OF_STAGES),
            (PeriodReport, ("unsafe_draws", "broken_limits", "undelivered_mw")),
            (Report, ("first_surprise",)),
        )
        for field in fields
    ),
    *(
        Addition(7, record, field, TIME)
        for record, fields in (
            (Hello, ("keeps_time",)),
            (Start, _OF_TIME),
            (Envelope, ("time_s", "late_s")),
            (Findings, ("out_of_time", "fell_back")),
        )
        for field in fields
    ),
    # A parent makes use of the first two only if it is told them.
    Addition(7, Reach, "separable", BRANCHING, lambda _: False),
    Addition(7, PlanPart, "sides", BRANCHING, lambda _: False),
    Addition(7, PlanPart, "void", BRANCHING),
    *(Addition(7, Tariffs, field, BRANCHING) for field in ("banned", "apart")),
)
NEW_MESSAGES = {
    **dict.fromkeys(("PortResponse", "PortState"), (7, "the power flow of all grids together")),
    **dict.fromkeys(("PossibleSteps", "ChosenStep"), (7, "the search for the joint optimum")),
    **dict.fromkeys((*_IF_IT_PLAYS, "PortInDraws", "GivenInDraws"), (7, FORECASTS)),
    **dict.fromkeys(("Nomination", "Statement", "NextReading", "Silence"), (7, TIME)),
    **dict.fromkeys(BEFORE_THE_MARKET, (7, ENVELOPES)),
    **dict.fromkeys(("DirectBids", "Orders", "Use", "ReactiveOrders"), (7, ENVELOPES)),
    "FlowRegion": (7, "regions of flows"),
    **dict.fromkeys(("PortWish", "PortProposal"), (7, f"admm on {JOINT}")),
}
"""By type, the version and the feature. A run's script has one only if the run may need it."""
NEW_LINES = {
    "reactive": (7, "min_mvar or max_mvar"),
    "shared_voltage": (7, "shared_voltage"),
    "ratings": (7, 'ratings = "power"'),
    "max_unbalance": (7, "max_unbalance"),
    "length": (7, "days of unequal length"),
}
"""Of the fingerprint, by their first field: the version, and what in a scenario brings them."""
# It stands in for a factor that is left out, as a report names the others by their places.
_NO_FACTOR = Factor("demand", 1.0)


class Found(NamedTuple):
    addition: Addition
    is_needed: bool


def start_of_6(start: Start, receiver: str, system: System) -> tuple[Start, str]:
    """Without the values that version 7 added, and what the receiver would need of those.

    The option `controls` only forbids what an agent of version 6 cannot do.
    """
    new = [factor for factor in start.factors if factor.on in (*GRID_SETTINGS, "circuits")]
    own = [f for f in new if system.agents[receiver].is_operator and f.concerns(receiver, system)]
    options = {k: v for k, v in start.options.items() if k not in ("controls", *OF_FORECASTS)}
    start = replace(start, **{key: getattr(Start("", {}), key) for key in (*_OF_STAGES, *_OF_TIME)})
    factors = tuple(_NO_FACTOR if factor in new else factor for factor in start.factors)
    return replace(
        start, options=options, factors=factors
    ), f"a factor on {own[0].on}" if own else ""


def lines_after(version: int, system: System) -> Iterator[tuple[int, str]]:
    kinds = {line.partition("\t")[0] for line in system.listing().split("\n")}
    return (own for kind, own in NEW_LINES.items() if kind in kinds and own[0] > version)


def messages_after(version: int, script: Script, role: Role) -> Iterator[tuple[int, str]]:
    """Those that an agent in this role would send or read."""
    for sender, kind, receiver in turns_of(script):
        since, feature = NEW_MESSAGES.get(kind.__name__, (0, ""))
        is_needed = role in (sender, receiver) and kind.__name__ not in _IF_IT_PLAYS
        if since > version and is_needed and is_built_in(kind):
            yield since, f"{feature} ({kind.__name__})"


def may_be_newer(data: bytes, version: int) -> bool:
    """A quick look at JSON, for a key that this version lacks."""
    return any(f'"{own.field}"'.encode() in data for own in ADDITIONS if own.version > version)


def as_of(version: int, value: object) -> tuple[bytes, list[Found]]:
    """The value's JSON without the fields that this version lacks, and which those were."""
    data = msgspec.json.decode(msgspec.json.encode(value))
    found = list(_take_out(version, value, data, None))
    return msgspec.json.encode(data), found


def _take_out(version: int, value: Any, data: Any, holder: object) -> Iterator[Found]:
    """`data` is the value as plain JSON."""
    if isinstance(value, msgspec.Struct):
        for own in ADDITIONS:
            if own.version > version and isinstance(value, own.record) and own.field in data:
                (field,) = (f for f in msgspec.structs.fields(value) if f.name == own.field)
                is_set = getattr(value, own.field) != field.default
                del data[own.field]
                yield Found(own, is_set and own.matters(holder))
        holder, value = value, msgspec.structs.astuple(value)
        if isinstance(data, dict):
            data = [data.get(key) for key in holder.__struct_encode_fields__]
    elif isinstance(value, dict):
        value, data = tuple(value.values()), list(data.values())
    for own, plain in zip(value, data, strict=False) if isinstance(value, tuple | list) else ():
        if isinstance(plain, dict | list):
            yield from _take_out(version, own, plain, holder)
