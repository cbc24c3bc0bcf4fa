"""The exchange of `admm` where grids are solved together.

The TSO and every second level below it take one step of ADMM, and the levels between take the
other. So an iteration takes two rounds, however deep the cascade is.
"""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
from msgspec.structs import replace

from ...market.bids.clearing import Clearing
from ...market.clearing.model import OperatorModel
from ...market.clearing.period import Ports
from ...market.decomposition.joint_admm import Agreement, Block, Terms, spans
from ...market.errors import InputError
from ...market.formulations.network import Period
from ...market.ports import Axes
from ...market.system import ancestors
from ..clock import MissedError
from ..conversation import Repeat, Script
from ..messages import Disclosure, Glimpse, Message
from ..report import Findings
from ..roles.day import Day
from ..roles.downward import Downward, layer_2_model
from ..roles.operator import Side
from ..roles.upward import Upward, children_of, from_parent
from .in_time import InTime

Stage = Literal["search", "round", "finish", "keep"]
"""From `round` on, all choices are whole. In `finish` the penalties rise until the ports meet."""

# The dual residual counts as a share of this price, in €/MWh.
_DEAR = 1000.0
# Choices are made once the residuals are within the first. A safe verdict may need the second.
_NEAR, _MET = 1e-3, 1e-6
# At most so many iterations finish, and no more than a quarter of all.
_FINISHING = 40


class PortProposal(Message, frozen=True):
    """The axes that a parent would like at a port, with the price and the penalty on each."""

    stage: Stage
    axes: Axes = ()
    prices: Axes = ()
    penalties: Axes = ()

    def discloses(self) -> Disclosure:
        lesson = "the MW, Mvar, voltages and angles that the parent wants, and what each is worth"
        return {"prices": len(self.prices), "flows": len(self.axes)}, lesson


class PortWish(Message, frozen=True):
    """The axes that a DSO would like in return, and how far the operators below it have come."""

    axes: Axes
    size_mw: float = 0.0
    """In the first, whose axes are those before the market."""
    primal: float = 0.0
    dual: float = 0.0
    """The greatest residuals at the ports below it."""
    is_sound: bool = True
    """Whether there and in its own grid, all choices are whole and power flows find them safe."""

    def discloses(self) -> Disclosure:
        lesson = (
            "its rough size, and a marginal price at each wished MW, Mvar, voltage and angle, "
            "from the penalties and the prices"
        )
        return {"flows": len(self.axes)}, lesson

    def glimpses(self, before: Message | None, options: Mapping[str, Any]) -> Iterable[Glimpse]:
        if isinstance(before, PortProposal) and before.axes:
            yield before.prices[0] + before.penalties[0] * (self.axes[0] - before.axes[0]), None


AGREEING: Script = (Repeat(("dso", PortWish, "tso"), ("tso", PortProposal, "dso")),)


class _Children:
    """An operator's ports below, of which it may have none."""

    def __init__(self, day: Iterable[Downward] | None) -> None:
        self._day = list(day or ())
        self.ports: dict[str, Agreement] = {}
        self._told: list[PortWish] = []

    async def hear(self) -> None:
        heard = [await parent.gather(PortWish) for parent in self._day]
        self._told = [sent for own in heard for sent in own.values()]
        for dso, sent in sorted(heard[0].items()) if heard else ():
            axes, parent = [own[dso].axes for own in heard], self._day[0]
            if dso not in self.ports:
                own = spans(parent.ports[dso].substations, sent.size_mw)
                self.ports[dso] = Agreement(own, axes, parent.options.penalty)
            self.ports[dso].wished = np.array(axes)

    def step(self, block: Block, above: Mapping[str, Terms], stage: Stage) -> list[Clearing]:
        below = {d: Terms(own.wished, -own.prices, own.penalties) for d, own in self.ports.items()}
        clearings = block.step({**above, **below}, rounds=stage != "search")
        for dso, own in self.ports.items():
            own.proposed = block.axes[dso]
        return clearings

    def update(self, stage: Stage, goes_second: bool) -> None:
        for own in self.ports.values():
            own.update(own.proposed if goes_second else own.wished, insists=stage == "finish")

    def tell(self, stage: Stage) -> None:
        for t, parent in enumerate(self._day):
            for dso, own in self.ports.items():
                figures = () if stage == "keep" else (own.proposed[t], own.prices[t], own.penalties)
                parent.send(dso, PortProposal(stage, *(tuple(each.tolist()) for each in figures)))

    def standing(self, block: Block) -> PortWish:
        """With no axes."""
        every = [PortWish(()), *self.ports.values(), *self._told]
        return PortWish(
            (),
            primal=max(own.primal for own in every),
            dual=max(own.dual for own in every),
            is_sound=block.is_sound and block.is_whole and all(s.is_sound for s in self._told),
        )


async def wish(day: Day[Upward]) -> None:
    """A DSO's part."""
    first, children = day.first, _Children(children_of(day))
    name, depth = first.name, len(ancestors(first.name, first.system.parents))
    await children.hear()
    periods = [
        Period(d.operator.own_grid(), d.book.open_bids(1), d.book.links, d.when) for d in day
    ]
    ports = Ports(name, first.interfaces, below=first.system, is_joined=True)
    block = Block(OperatorModel(ports, "Layer 1", periods), children.ports)
    standing = PortWish((), block.open_above(name))
    # Each level is a step ahead of what the one above has judged, so the oldest of these is kept.
    steps = deque[list[Clearing]](maxlen=depth)
    while True:
        for dso, axes in zip(day, block.axes[name].tolist(), strict=True):
            dso.send(dso.parent, replace(standing, axes=tuple(axes)))
        told = await from_parent(day, PortProposal)
        if steps:
            await children.hear()
        if (stage := told[0].stage) == "keep":
            break
        if depth % 2 == 0:
            children.update(stage, goes_second=False)
        terms = Terms(
            *map(np.array, zip(*((p.axes, p.prices, p.penalties) for p in told), strict=True))
        )
        steps.append(children.step(block, {name: terms}, stage))
        if depth % 2:
            children.update(stage, goes_second=True)
        _check_runaway(first, children)
        children.tell(stage)
        standing = children.standing(block)
    children.tell(stage)
    day.map(_keep, steps[0])
    _warn_of_choices(first, block)


def _keep(dso: Upward, clearing: Clearing) -> None:
    dso.activate(clearing)
    dso.operator.take_port(clearing.above)
    if children := dso.children:
        children.plan(clearing.substation_flows_mw)
        children.interface_prices = clearing.interface_prices
        for name, port in children.ports.items():
            port.joint = clearing.ports[name]


async def propose(day: Day[Downward]) -> Findings:
    """The TSO's part. It has `converged` if both residuals met the tolerance before the finish."""
    tso, children, found = day.first, _Children(day), Findings()
    most, tolerance = tso.options.max_iterations or 1000, tso.options.tolerance
    depth = max((len(ancestors(dso, tso.system.parents)) for dso in tso.system.parents), default=0)
    finishing = min(_FINISHING, most // 4)
    await children.hear()
    block = Block(layer_2_model(day, True), children.ports)
    stage: Stage = "search"
    time = InTime(tso, found, bool)
    while True:
        if (fitting := found.iterations + max(time.left(), 1)) < most:
            most, found.out_of_time = int(fitting), not found.converged
            finishing = min(finishing, most // 4)
        if (left := most - found.iterations) <= finishing:
            stage = "finish"
        elif stage == "search" and left <= max(2 * finishing, depth):
            stage = "round"
        clearings = children.step(block, {}, stage)
        children.tell(stage)
        await children.hear()
        children.update(stage, goes_second=False)
        _check_runaway(tso, children)
        now = children.standing(block)
        residual = max(now.primal, now.dual / _DEAR)
        agree = stage != "finish" and now.is_sound and residual <= tolerance
        found.note_iteration(
            bool(found.converged) or agree, primal_residual=now.primal, dual_residual=now.dual
        )
        if left == 1 or ((agree or stage == "finish") and now.is_sound and now.primal <= _MET):
            break
        if agree:
            stage, most = "finish", min(most, found.iterations + _FINISHING)
        elif stage == "search" and residual <= max(_NEAR, tolerance):
            stage = "round"
    found.out_of_time &= not found.converged
    if found.out_of_time and not (now.is_sound and now.primal <= _NEAR):
        raise MissedError
    children.tell("keep")
    for parent, clearing in zip(day, clearings, strict=True):
        parent.activate(clearing)
        parent.interface_prices = clearing.interface_prices
    _warn_of_choices(tso, block)
    return found


def _check_runaway(parent: Side, children: _Children) -> None:
    for dso in (dso for dso, own in children.ports.items() if own.runs_away):
        raise InputError(
            f"{parent.when}the prices between {parent.name} and {dso} run away under admm; see "
            "with --scheme exact whether the market can clear"
        )


def _warn_of_choices(operator: Side, block: Block) -> None:
    if block.is_held:
        operator.seat.warnings.append(
            f"under admm, {operator.name} made its whole choices, such as its taps' positions, "
            "by itself and then held them, so the cost may be above that of common"
        )
