"""The exchange that finds the joint optimum of grids that are solved together.

In each iteration every operator runs its own power flow. A DSO tells how its port follows its
voltages, the room on its limits, and the steps that it could take: its offers, or whole plans.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from ...market.bids.bid import NEGLIGIBLE_MW
from ...market.bids.clearing import Clearing
from ...market.clearing.model import OperatorModel
from ...market.clearing.period import PeriodModel
from ...market.errors import InputError
from ...market.formulations.network import Period
from ...market.grids.violations import UnmendableError
from ...market.joint.child import Child
from ...market.joint.master import Master
from ...market.joint.offers import Offered, Offers
from ...market.joint.plans import Planner
from ...market.joint.response import Leeway, Step
from ..clock import MissedError
from ..conversation import Repeat, Script
from ..messages import Disclosure, Glimpse, GridView, Message
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward, layer_2_model
from ..roles.upward import Upward, children_of, from_parent
from .in_time import InTime


class PossibleSteps(Message, frozen=True):
    """A DSO's port and limits at the present dispatch, and the steps that it could take."""

    leeway: Leeway

    def discloses(self) -> Disclosure:
        response, moves = self.leeway.response, self.leeway.moves
        plans = sum(move.offer is None for move in moves)
        counts = {"limits": len(response.rooms), "flows": len(response.drawn), "equivalents": 1}
        each = "the cost and effects of whole plans" if plans else "each offer's effects"
        if any(move.choice for move in moves):
            each += ", which for a whole choice may be those of a single bid,"
        lesson = (
            "the MW and Mvar at each substation, the room on each limit that can bind, how both "
            f"follow the voltages, and {each} on them and on the losses; no bus or line"
        )
        return ({"plans": plans} if plans else {}) | counts, lesson

    def glimpses(self, before: Message | None, options: Mapping[str, Any]) -> Iterable[Glimpse]:
        response = self.leeway.response
        # The flows come first, and after them as many Mvar, which are never given alone.
        count = max(sum(axis < len(response.drawn) for axis in response.drawn) // 2, 1)
        for move in (move for move in self.leeway.moves if move.offer is None):
            if abs(mw := math.fsum(move.effects[:count])) > NEGLIGIBLE_MW:
                yield -move.cost / mw, None

    def shows_of_grid(self) -> GridView:
        response = self.leeway.response
        offers = (move for move in self.leeway.moves if move.offer is not None)
        placed = sum(any(move.effects[len(response.drawn) :]) for move in offers)
        return GridView(limits=len(response.rooms), offers_placed=placed)


class ChosenStep(Message, frozen=True):
    """The step that the parent has chosen, with the voltages and prices that go with it."""

    step: Step

    def discloses(self) -> Disclosure:
        counts = {"prices": len(self.step.prices), "flows": len(self.step.axes)}
        return counts, "the voltages at its substations, and what its MW, Mvar and limits are worth"


SEARCHING: Script = (Repeat(("dso", PossibleSteps, "tso"), ("tso", ChosenStep, "dso")),)
_GAP, _MOST_ITERATIONS = 3e-4, 100
# Of the cost, for what whole choices add.
_NOTABLE = 1e-3
_ENDINGS = ("keep", "fail", "stop")


async def follow(
    day: Day[Upward], periods: Sequence[Period], offers: Sequence[Offers] = ()
) -> list[Child]:
    """A DSO's part, until its parent keeps a dispatch. With no `offers`, it sends plans."""
    first, sides = day.first, children_of(day)
    own = [Child(period, first.system, first.name) for period in periods]
    moves = Offered(own, offers) if offers else Planner(own, first.options.max_points)
    steps = [Step("search")]
    while steps[0].stage not in _ENDINGS:
        heard = await sides.each(_hear) if sides else [{}] * len(day)
        found = day.map(lambda _, child, told: child.look(told), own, heard)
        moves.plan()
        for t, dso in enumerate(day):
            dso.send(dso.parent, PossibleSteps(moves.added_to(found[t], t)))
        steps = [told.step for told in await from_parent(day, ChosenStep)]
        below: list[dict[str, Step]]
        if (last := steps[0]).stage in (*_ENDINGS, "return"):
            for child in own if last.stage == "return" else ():
                child.go_back()
            below = [dict.fromkeys(child.told, Step(last.stage)) for child in own]
        else:
            below = list(map(Child.take, own, steps, moves.amounts(steps)))
        for dso, each in zip(day, below, strict=True):
            for child, step in each.items():
                dso.send(child, ChosenStep(step))
    if steps[0].stage == "fail":
        day.map(_name_broken_limit, own)
    if steps[0].stage != "keep":
        await from_parent(day, ChosenStep)  # The TSO has ended the run, and says why.
    return own


def note_port(dso: Upward, child: Child, layer: int) -> None:
    """Keep what the search has ended with."""
    dso.operator.take_port(tuple(child.subtree.port[:, 0].tolist()))
    dso.operator.nodal_prices[layer] = prices = child.nodal_prices
    for name, port in dso.operator.below.items():
        port.joint = child.subtree.ports[name]
        port.planned_mw = port.joint[: len(port.substations)]
    if children := dso.children:
        children.interface_prices = {name: prices[children.bus_of(name)] for name in children.dsos}


async def lead(
    day: Day[Downward], title: str, fill: Callable[[int, PeriodModel], object] | None = None
) -> tuple[Findings, list[Clearing]]:
    """The TSO's part. It activates a dispatch that every operator's power flow has found safe."""
    tso, found = day.first, Findings()
    most = tso.options.max_iterations or _MOST_ITERATIONS

    def build(periods: Sequence[Period]) -> OperatorModel:
        return layer_2_model(day, True, title, fill, periods)

    master = Master(day.map(Downward.period_of), build, tso.options.gap or _GAP, most)
    if not tso.dsos:
        master.priced_as = master.clearings = build(day.map(Downward.period_of)).clear()
    time, is_hurried = None, False
    while tso.dsos:
        told = await day.each(_hear)
        time = time or InTime(tso, found, bool)
        # This answer is still to be given.
        is_hurried = master.end_within(time.left() + 1) or is_hurried
        steps = master.answer(told)
        for parent, each in zip(day, steps, strict=True):
            for dso, step in each.items():
                parent.send(dso, ChosenStep(step))
        stage = next(iter(steps[0].values())).stage
        figures = {
            "cost": tso.system.periods.weight_h(tso.period) * master.cost,
            "mismatch": master.mismatch,
        }
        found.note_iteration(
            master.converged, **{k: x for k, x in figures.items() if math.isfinite(x)}
        )
        if stage == "fail":
            raise UnmendableError(master.blamed, master.broken)
        if stage == "stop" and is_hurried:
            raise MissedError
        if stage == "stop":
            raise InputError(
                f"{tso.when}after {found.iterations} iterations there is no dispatch that the "
                "power flows have found safe; raise --max-iterations, or see with --scheme "
                "common whether the market can clear"
            )
        if stage == "keep":
            found.out_of_time = is_hurried and not master.converged
            found.defaults = {} if master.converged or is_hurried else {"max_iterations": most}
            break
    if master.doubt > _NOTABLE:
        tso.seat.warnings.append(
            "taps' positions and other whole choices come from a local search, so the cost may be "
            "above that of common"
        )
    for parent, clearing, priced in zip(day, master.clearings, master.priced_as, strict=True):
        parent.activate(dataclasses.replace(clearing, nodal_prices=priced.nodal_prices))
        parent.operator.angle_prices = priced.angle_prices
        parent.interface_prices = priced.interface_prices
    return found, master.clearings


async def _hear(parent: Downward) -> dict[str, Leeway]:
    return {dso: sent.leeway for dso, sent in (await parent.gather(PossibleSteps)).items()}


def _name_broken_limit(dso: Upward, child: Child) -> None:
    """Only its operator can."""
    if broken := child.subtree.state.violations(dso.name, 1.0):
        cause = max(broken, key=lambda violation: violation.excess).describe("stays")
        text = f"in {dso.name}, {cause} with every useful bid active"
        raise UnmendableError(text, ((dso.when, own) for own in broken))
