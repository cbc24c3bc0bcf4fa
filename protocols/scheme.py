"""The bases of the coordination schemes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from itertools import pairwise
from typing import Any, ClassVar, cast

from ..market.errors import RunError
from ..market.system import System
from .abilities import (
    ABILITIES,
    ALL,
    NOTHING,
    Exchanges,
    Need,
    Needs,
    check_settings,
    exchange_for,
    joined,
    lost_by,
    needs_of_bids,
    public_needs,
    refusal,
)
from .clock import is_of_the_market
from .conversation import Repeat, Script, turns_of
from .mailbox import Role, side_by_side
from .messages import Activations, Bids, ForwardedBids, ScheduledDraw
from .options import Options
from .report import Findings, Stage
from .roles.children import Children
from .roles.day import Day, days_of
from .roles.downward import Downward
from .roles.operator import Operator
from .roles.party import Fsp, Seat
from .roles.upward import Upward, children_of
from .steps.bidding import bidding_script, collect_bids, sell, send_awards
from .steps.day_ahead import DAY_AHEAD
from .steps.draws import DRAWING
from .steps.gate import Gate, Terms, leave_out_lost
from .steps.joint_flow import JOINT_FLOW, Purpose, is_checked_together, solve_together
from .steps.last_resort import leave_imbalance
from .steps.layer_2 import clear_layer_2
from .steps.layers import take_forwarded
from .steps.limits import close_market
from .steps.margins import MARGINS, drop_margins, find_margins, hear_deviations
from .steps.metering import METERED, SCHEDULED, TRUE_SPLIT, pass_up_draw, read_meters, with_metering
from .steps.pricing import pricing_script, set_interface_prices
from .steps.readings import READINGS
from .steps.rehearsal import REHEARSAL, find_congestion

Found = Sequence[Findings | None] | None
"""What a role returns, if anything: its findings for each period."""
_EXCHANGE = ("allowed", "between_operators", "script", "dso_day", "tso_day", "hear_children")


class DayScheme(ABC):
    """What the TSO and a DSO each do over a day, between the FSPs' bids and their awards.

    Every agent's process makes an instance of its own, which serves all its days.
    The first line of a subclass's docstring is its summary in `flexrelay schemes`.
    """

    name: ClassVar[str]
    source: ClassVar[str] = ""
    accepts: ClassVar[tuple[str, ...]] = ()
    """The options that mean something to this scheme. Any other is refused."""
    defaults: ClassVar[Mapping[str, object]] = {}
    """Those of its own, in place of the usual ones."""
    allowed: ClassVar[Script]
    """The messages between the TSO and each DSO, in order. The broker refuses all others."""
    lets_the_tso_lead: ClassVar[bool] = False
    """Whether the interface price alone sets each flow, as `strategic` pricing assumes."""
    # These stand in for a row of `ABILITIES`.
    several_interfaces: ClassVar[bool] = False
    cascades: ClassVar[bool] = False
    """The TSO's turns in `allowed` are then any parent's. A subclass must say so anew."""
    several_under_a_dso: ClassVar[bool] = False
    joint_allowed: ClassVar[Script | None] = None
    """In place of `allowed` where grids are solved together, if the scheme decides their voltages.
    Under any other, the DSOs clear at voltages that are announced first. A subclass that changes
    the roles or the messages must say so anew."""

    protects: ClassVar[bool] = True
    """Whether its orders are meant to keep each DSO's grid safe."""
    acts: ClassVar[bool] = True
    """Whether anyone clears a market, or mends what the power flow of all grids then shows."""
    subscribes: ClassVar[bool] = False
    """Whether DSOs pay penalties on their flows."""
    bids_go_direct: ClassVar[bool] = False
    """Whether every FSP bids to the TSO alone, wherever its resources are."""

    sides: ClassVar[tuple[type[Upward], type[Downward]]] = (Upward, Downward)

    def __init_subclass__(cls) -> None:
        said = next(base for base in cls.__mro__ if "joint_allowed" in vars(base))
        if any(getattr(cls, key, None) is not getattr(said, key, None) for key in _EXCHANGE):
            cls.joint_allowed = None

    def __init__(self, options: Options) -> None:
        self.options = options

    @abstractmethod
    async def dso_day(self, day: Day[Upward]) -> Found: ...

    @abstractmethod
    async def tso_day(self, day: Day[Downward]) -> Found: ...

    async def hear_children(self, children: Day[Children]) -> None:  # noqa: B027
        """What a DSO with children does before `dso_day`."""

    def with_bidding(self, between_operators: Script) -> Script:
        """The FSPs' turns around the operators'. This and the next three go together."""
        return bidding_script(self.options, between_operators)

    async def fsp_day(self, day: Day[Fsp]) -> None:
        await sell(day)

    async def hear_bids(self, operator: Operator, fsp: str) -> Bids:
        return await operator.receive(fsp, Bids)

    async def send_awards(self, operator: Operator) -> None:
        await send_awards(operator)

    async def provide(self, day: Day[Fsp]) -> None:
        """An FSP's part in the periods that clear together."""
        day.first.seat.mailbox.open_market(fsp.period for fsp in day)
        await self.fsp_day(day)

    @classmethod
    @cache
    def exchanges(cls) -> Exchanges:
        bases = [
            base for base in cls.__mro__ if base.__module__.startswith(f"{__package__}.schemes")
        ]
        said = {
            Need.STORAGE: cls.sides == DayScheme.sides,
            Need.SUBSTATIONS: cls.several_interfaces,
            Need.SUBSTATIONS_BELOW: cls.several_under_a_dso,
        }
        own = {"own": ALL & ~joined(need for need, can in said.items() if not can)}
        row = ABILITIES[vars(bases[0])["name"]] if bases else own
        if cls.joint_allowed is None and "steps" in row:
            row = {name: can for name, can in row.items() if name != "steps"}
        relays = cls in bases or vars(cls).get("cascades")
        return row if relays else {name: can & ~Need.CASCADE for name, can in row.items()}

    @classmethod
    def view_of(cls, system: System) -> System:
        """As all parties to its runs see it."""
        in_steps = exchange_for(cls.exchanges(), joined(public_needs(system))) == "steps"
        return system.joined() if in_steps else system

    def exchange(self, seat: Seat, needs: Needs | None = None) -> str:
        """The one for what an operator knows, by default whether the day clears as one.

        Raises `UnsupportedError` if there is none.
        """
        needs = ({Need.STORAGE: ""} if seat.linked else {}) if needs is None else needs
        if exchange := exchange_for(self.exchanges(), joined(needs)):
            return exchange
        raise refusal(
            self.name, self.exchanges(), {**public_needs(seat.system), **needs}, seat.linked
        )

    def holds_the_day(self) -> bool:
        """If not, assets with energy limits make the periods clear one by one."""
        can = joined(self.exchanges().values()) & ~lost_by(self.options)
        return Need.STORAGE in can and not self.options.one_by_one

    def between_operators(self) -> Script:
        """`allowed`, for a scheme whose messages depend on its options to override."""
        return self.allowed

    def script(self, cascade: bool = False) -> Script:
        own = with_metering(self.between_operators())
        market = (*own, Repeat(*TRUE_SPLIT))
        market = (*SCHEDULED, *market, *METERED) if cascade else market
        return (*DAY_AHEAD, *self.with_bidding((*market, *REHEARSAL)))

    def iterates(self, system: System, linked: bool) -> bool:
        """Whether a DSO may have to answer its parent, which must then leave time for that."""
        return ("tso", "dso") in pairwise(self._senders(system))

    def gives_orders(self, system: System) -> bool:
        return "tso" in self._senders(system)

    def _senders(self, system: System) -> list[str]:
        script = (system.is_joint and self.joint_allowed) or self.between_operators()
        # Turns that repeat also follow themselves.
        steps = [own for step in script for own in [step] * (1 + isinstance(step, Repeat))]
        return [role for role, kind, _ in turns_of(steps) if is_of_the_market(kind.__name__)]

    def in_the_market(self, system: System, bidders: dict[str, list[str]]) -> dict[str, list[str]]:
        """Of each operator's FSPs, those whose bids it must wait for."""
        return {system.tso: bidders[system.tso]} if self.bids_go_direct else bidders

    def begins_anew(self) -> bool:
        """Whether the TSO speaks first, and may start over once it has the DSOs' first answers."""
        return False

    def script_for(
        self, system: System, ac_check: bool, stage: Stage = "market", has_deadline: bool = False
    ) -> Script:
        system = self.view_of(system)
        check = JOINT_FLOW if ac_check and is_checked_together(system) else ()
        if stage in ("samples", "delivery"):
            return DRAWING if stage == "samples" else (*READINGS, *JOINT_FLOW, *check)
        # An FSP may then bid to an operator in whose grid it has no meter.
        readings = tuple(map(Repeat, turns_of(READINGS))) if self.bids_go_direct else READINGS
        first = readings if stage == "real-time" else MARGINS if self.options.risk else ()
        announces = has_deadline and system.is_joint and self.joint_allowed is not None
        return (*first, *(JOINT_FLOW if announces else ()), *self._market_script(system, check))

    def _market_script(self, system: System, check: Script) -> Script:
        if system.is_joint and (self.joint_allowed or type(self).script is DayScheme.script):
            own = self.joint_allowed or (*JOINT_FLOW, *self.between_operators())
            market = (*own, *JOINT_FLOW, *REHEARSAL, *check)
            return (*DAY_AHEAD, *self.with_bidding(market))
        script = self.script(cascade=True) if system.is_cascade else self.script()
        if system.is_joint:
            script = (*JOINT_FLOW, *script, *JOINT_FLOW, *REHEARSAL)
        return (*script, *check)

    def decides_voltages(self, day: Day[Any]) -> bool:
        return day.first.system.is_joint and self.joint_allowed is not None

    async def operate(
        self, operators: Sequence[Operator]
    ) -> list[tuple[Upward | Downward, Findings]]:
        """One operator's part in the periods that clear together, and how each has ended."""
        first, (upward, downward) = operators[0], self.sides
        seat, mailbox = first.seat, first.seat.mailbox
        mailbox.open_market(operator.period for operator in operators)
        if seat.lost:
            await mailbox.play(Day(operators).each(leave_out_lost))
        sides = list(map(downward if first.name == first.system.tso else upward, operators))

        async def whole_day(day: Day[Any]) -> list[Findings]:
            await self._prepare(day)
            return await self._trade(day)

        async def by_the_deadline() -> list[tuple[Upward | Downward, Findings]]:
            await side_by_side(map(self._prepare, days_of(sides)))
            trade, decides = partial(_each_day, self._trade), self.decides_voltages(Day(sides))
            terms = Terms(trade, decides, self.begins_anew(), self.protects, self.subscribes)
            return await Gate(sides, terms).play()

        async def together(purpose: Purpose, resets: bool = False) -> None:
            await side_by_side(
                solve_together(cast(Any, day), purpose, resets) for day in days_of(sides)
            )

        if seat.has_deadline:
            sides, found = map(list, zip(*await mailbox.play(by_the_deadline()), strict=True))
        else:
            found = await mailbox.play(_each_day(whole_day, sides))
        is_mended = sides[0].operator.is_mended
        if first.system.is_joint:
            resets = self.acts and (is_mended or self.joint_allowed is None)
            await mailbox.play(together("verdict" if self.acts else "delivery", resets))
        else:
            await mailbox.play(Day(sides).each(read_meters))
        for side in sides:
            if is_mended and isinstance(side, Downward):
                side.uncovered_mw = 0.0  # What no bid could buy leaves the grid unbalanced.
            drop_margins(side.operator)
            leave_imbalance(side)
        if first.seat.rehearsal:
            await mailbox.play(Day(sides).each(find_congestion))
        if first.seat.ac_check and is_checked_together(first.system):
            await mailbox.play(together("check"))
        await mailbox.play(Day(side.operator for side in sides).each(self.send_awards))
        return list(zip(sides, found, strict=True))

    async def _prepare(self, day: Day[Any]) -> None:
        deviations = await day.each(hear_deviations) if day.first.seat.holds_margins else []
        await day.each(lambda side: collect_bids(side.operator, self.hear_bids))
        faces_down = isinstance(day.first, Downward)
        self._check_bids(day, faces_down)
        if deviations:
            await day.each(find_margins, deviations)
        if (system := day.first.system).is_joint and self.joint_allowed is None and self.acts:
            await solve_together(day, "announce")
        if not faces_down and system.is_cascade and not system.is_joint:
            await day.each(pass_up_draw, [ScheduledDraw] * len(day))

    async def _trade(self, day: Day[Any]) -> list[Findings]:
        faces_down = isinstance(day.first, Downward)
        if not faces_down and (children := children_of(day)):
            await self.hear_children(children)
        found = await (self.tso_day(day) if faces_down else self.dso_day(day))
        if faces_down and self.acts and any(2 not in tso.operator.nodal_prices for tso in day):
            raise RunError(f"the TSO of {self.name} ended without `activate` or `set_flows`")
        system = day.first.system
        is_forecast = system.is_joint or (faces_down and bool(system.meshed_dsos))
        is_metered = faces_down and any(not system.agents[d].physics.linear for d in day.first.dsos)
        if (is_forecast or is_metered) and not self.decides_voltages(day):
            day.map(close_market)
        return [findings or Findings() for findings in found or [None] * len(day)]

    def _check_bids(self, day: Day[Any], faces_down: bool) -> None:
        seat, exchanges = day.first.seat, self.exchanges()
        lost = NOTHING if faces_down else lost_by(self.options)
        takes_any = exchange_for(exchanges, Need.INDIVISIBLE) and Need.INDIVISIBLE not in lost
        if takes_any or self.decides_voltages(day):
            return
        for needs in filter(None, (needs_of_bids(side.book.entries) for side in day)):
            self.exchange(seat, needs)
            check_settings(
                exchanges, self.options, {**public_needs(seat.system), **needs}, seat.linked
            )


async def _each_day(
    role: Callable[[Day[Any]], Role[list[Findings]]], sides: Sequence[Upward | Downward]
) -> list[Findings]:
    return [findings for day in await side_by_side(map(role, days_of(sides))) for findings in day]


class Layered(DayScheme):
    """Layer 1 in each DSO, then Layer 2 on what they forward. A subclass writes the DSO's part."""

    accepts = (
        *("pricing", "price", "entry_threshold", "counter_activation"),
        *("bidding", "split", "layer1_markup", "layer2_markup"),
    )
    allowed = (("dso", ForwardedBids, "tso"), ("tso", Activations, "dso"))

    def between_operators(self) -> Script:
        return (*pricing_script(self.options), *self.allowed)

    async def hear_children(self, children: Day[Children]) -> None:
        await children.each(take_forwarded)

    async def tso_day(self, day: Day[Downward]) -> Found:
        await set_interface_prices(day)
        await clear_layer_2(day)
