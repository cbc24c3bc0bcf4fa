"""Under `--risk`: before the market, each operator narrows its own limits against forecast errors.

It knows its own errors, those that its FSPs tell, and what its children's do to their flows. These
messages travel up with the market's first. Only a DSO whose voltages or angles follow the grid
above must wait to hear how they err.
"""

from collections.abc import Collection, Sequence

from msgspec import field
from msgspec.structs import replace

from ...market.bids.groups import is_dependent
from ...market.bids.links import linked_keys
from ...market.errors import RunError
from ...market.grids.grid import FlowMargin
from ...market.joint.response import Effects, Response
from ...market.ports import Axes
from ...market.risk.errors import Deviation, Errors, sources_of
from ...market.risk.margins import Margins
from ...market.risk.narrowing import narrowed, with_limits_of
from ..conversation import Repeat, Script
from ..messages import Disclosure, Message
from ..roles.operator import Operator, Side


class Deviations(Message, frozen=True):
    """How far from its plan an FSP's injections end up, for each error of its forecast."""

    deviations: tuple[Deviation, ...] = ()

    def discloses(self) -> Disclosure:
        return {"errors": len(self.deviations)}, "how much of its output at each bus is uncertain"


class FlowErrors(Message, frozen=True):
    """A DSO's expected port, how far its bids could move that, and how each group's error does."""

    response: Response
    moves: tuple[Effects, ...] = ()
    effects: dict[int, tuple[Effects, ...]] = field(default_factory=dict)
    """By group, and then for each of the errors -4, -2.5, -1.6, -0.8, 0.8, 1.6, 2.5 and 4."""

    def discloses(self) -> Disclosure:
        counts = {"errors": len(self.effects), "flows": 1 + len(self.moves)}
        return counts, "its likely flow, the ends of its range, and how much of it is uncertain"


class PortErrors(Message, frozen=True):
    """A DSO's port as its parent expects it, and the `effects` of all errors on its given axes."""

    axes: Axes
    effects: dict[int, tuple[Effects, ...]] = field(default_factory=dict)

    def discloses(self) -> Disclosure:
        return {"errors": len(self.effects)}, "how uncertain the voltages at its substations are"


class FlowMargins(Message, frozen=True):
    """The narrower limits that a DSO keeps at its substations, as its parent must too."""

    margins: tuple[FlowMargin, ...] = ()

    def discloses(self) -> Disclosure:
        return {"flows": len(self.margins)}, "the margins on its interface's limits"


DEVIATIONS: Script = (Repeat(("fsp", Deviations, "tso")), Repeat(("fsp", Deviations, "dso")))
MARGINS: Script = (
    *DEVIATIONS,
    Repeat(("dso", FlowErrors, "tso")),
    Repeat(("tso", PortErrors, "dso")),
    Repeat(("dso", FlowMargins, "tso")),
)


async def hear_deviations(side: Side) -> dict[str, Sequence[Deviation]]:
    """By FSP."""
    told = {fsp: (await side.receive(fsp, Deviations)).deviations for fsp in side.seat.metering}
    return {fsp: own for fsp, own in told.items() if own}


def errors_of(operator: Operator, deviations: Sequence[Deviation]) -> Errors:
    grid = operator.scheduled_grid
    for bus in {own.bus for own in deviations} - {bus.name for bus in grid.buses}:
        raise RunError(f'an FSP has told {operator.name} of errors at "{bus}", which is no bus')
    return Errors(grid, [*operator.own_errors(), *sources_of(grid, deviations)])


async def find_margins(side: Side, deviations: dict[str, Sequence[Deviation]]) -> None:
    operator, system, risk = side.operator, side.system, side.options.risk or 0.5
    bids, parent = side.book.open_bids(), system.parents.get(side.name, "")
    names = [(side.book.entries[key].fsp, bid.name) for key, bid in bids.items()]

    def errors(cleared: Collection[int]) -> Errors:
        capping, told = {names[i] for i in cleared}, deviations.items()
        own = [d for fsp, each in told for d in each if (fsp, d.capped_by) not in capping]
        return errors_of(operator, own)

    told = {dso: await side.receive(dso, FlowErrors) for dso in sorted(operator.below)}
    below = {dso: (sent.response, sent.moves, sent.effects) for dso, sent in told.items()}
    capping = {(fsp, own.capped_by) for fsp, each in deviations.items() for own in each}
    caps, linked = (
        {i for i, name in enumerate(names) if name in capping},
        linked_keys(side.book.links),
    )
    unsure = [
        i for i, (k, b) in enumerate(bids.items()) if k in linked or b.min_mw or is_dependent(b)
    ]
    own = operator.grid_alone(), system, side.name, list(bids.values())
    margins = Margins(*own, errors, caps, unsure, below)
    if waits := bool(margins.tree.given):
        side.send(parent, FlowErrors(*margins.outlook_above()))
        above = await side.receive(parent, PortErrors)
        margins.expect(above.axes, above.effects)
    margins.keep_to(risk)
    if parent and not waits:
        side.send(parent, FlowErrors(*margins.outlook_above()))
    for dso in (dso for dso, sent in told.items() if sent.response.given):
        side.send(dso, PortErrors(*margins.outlook_below(dso)))
    grid, operator.margins = narrowed(
        operator.scheduled_grid, margins.tree, margins.margins, system.interfaces_of(side.name)
    )
    if parent:
        side.send(parent, FlowMargins(grid.flow_margins))
    kept = [own for dso in told for own in (await side.receive(dso, FlowMargins)).margins]
    if operator.margins or kept:
        operator.scheduled_grid = replace(grid, flow_margins=(*grid.flow_margins, *kept))
    if margins.is_short:
        side.seat.warnings.append(
            f"{side.name} has too few bids to keep all the margins of --risk {risk:g}, so its risk "
            "is higher in some periods; --samples tells by how much"
        )


def drop_margins(operator: Operator) -> None:
    """The verdict is of the true limits."""
    if operator.margins or operator.scheduled_grid.flow_margins:
        operator.narrowed_grid = operator.scheduled_grid
        operator.scheduled_grid = with_limits_of(operator.scheduled_grid, operator.stated_grid)
