"""The bases of the coordination schemes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from ..market.errors import RunError
from .conversation import Script
from .mailbox import side_by_side
from .messages import Activations, ForwardedBids
from .options import Options
from .report import Findings
from .roles.day import Day, days_of
from .roles.downward import Downward
from .roles.operator import Operator
from .roles.upward import Upward
from .steps.bidding import bidding_script, collect_bids, send_awards
from .steps.day_ahead import DAY_AHEAD
from .steps.layers import clear_layer_2
from .steps.losses import with_metering
from .steps.pricing import LEADING, pricing_script, set_interface_prices
from .steps.true_split import TRUE_SPLIT, find_true_flows, learn_true_flows

Found = Sequence[Findings | None] | None
"""What a role returns, if anything: its findings for each period."""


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
    honours_links: ClassVar[bool] = True
    """If not, assets with energy limits make the periods clear one by one."""
    several_interfaces: ClassVar[bool] = False
    """Whether a DSO may have more than one."""
    sides: ClassVar[tuple[type[Upward], type[Downward]]] = (Upward, Downward)

    def __init__(self, options: Options) -> None:
        self.options = options

    @abstractmethod
    async def dso_day(self, day: Day[Upward]) -> Found: ...

    @abstractmethod
    async def tso_day(self, day: Day[Downward]) -> Found: ...

    def holds_the_day(self) -> bool:
        """`honours_links`, with these options."""
        # A leading TSO picks each period's price from that period's curve.
        return (
            self.honours_links
            and not self.options.one_by_one
            and self.options.pricing not in LEADING
        )

    def between_operators(self) -> Script:
        """`allowed`, for a scheme whose messages depend on its options to override."""
        return self.allowed

    def script(self) -> Script:
        market = (*with_metering(self.between_operators()), *TRUE_SPLIT)
        return (*DAY_AHEAD, *bidding_script(self.options, market))

    async def operate(
        self, operators: Sequence[Operator]
    ) -> list[tuple[Upward | Downward, Findings]]:
        """One operator's part in the periods that clear together, and how each has ended."""
        first, (upward, downward) = operators[0], self.sides
        mailbox = first.seat.mailbox
        if first.name == first.system.tso:
            sides, check = [downward(operator) for operator in operators], find_true_flows
        else:
            sides, check = [upward(operator) for operator in operators], learn_true_flows

        async def trade() -> list[Findings]:
            days = await side_by_side(map(self._trade, days_of(sides)))
            return [findings for day in days for findings in day]

        found = await mailbox.play(trade())
        await mailbox.play(Day(sides).each(check))
        await mailbox.play(Day(operators).each(send_awards))
        return list(zip(sides, found, strict=True))

    async def _trade(self, day: Day[Any]) -> list[Findings]:
        await day.each(lambda side: collect_bids(side.operator))
        faces_down = isinstance(day.first, Downward)
        found = await (self.tso_day(day) if faces_down else self.dso_day(day))
        if faces_down and any(2 not in tso.operator.nodal_prices for tso in day):
            raise RunError(f"the TSO of {self.name} ended without `activate` or `set_flows`")
        return [findings or Findings() for findings in found or [None] * len(day)]


class Layered(DayScheme):
    """Layer 1 in each DSO, then Layer 2 on what they forward. A subclass writes the DSO's part."""

    accepts = (
        *("pricing", "price", "entry_threshold"),
        *("bidding", "split", "layer1_markup", "layer2_markup"),
    )
    allowed = (("dso", ForwardedBids, "tso"), ("tso", Activations, "dso"))

    def between_operators(self) -> Script:
        return (*pricing_script(self.options), *self.allowed)

    async def tso_day(self, day: Day[Downward]) -> Found:
        await set_interface_prices(day)
        await clear_layer_2(day)
