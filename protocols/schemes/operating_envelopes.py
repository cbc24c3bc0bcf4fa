from collections import defaultdict
from collections.abc import Sequence

from msgspec.structs import replace

from ...market.bids.clearing import Clearing
from ...market.errors import InfeasibleError
from ..conversation import Repeat, Script
from ..equivalents import OnEquivalents
from ..messages import Awards, Bids, MeteredFlow
from ..options import Options
from ..roles.day import Day
from ..roles.downward import Downward
from ..roles.operator import Operator
from ..roles.party import Fsp
from ..roles.upward import Upward
from ..scheme import Found
from ..steps.bidding import answers_of
from ..steps.direct_bids import DirectBook, hear_direct_bids, sell_within_envelopes
from ..steps.envelope_messages import (
    Capacities,
    Capacity,
    DirectBids,
    Envelopes,
    FlowEnvelope,
    Orders,
    PlannedFlow,
    ReactiveOrders,
    Use,
)
from ..steps.envelopes import follow_use, give_envelopes
from ..steps.layer_2 import clear_offers


class OperatingEnvelopes(OnEquivalents):
    """The DSO limits each connection first; FSPs then bid straight to the TSO."""

    name = "operating-envelopes"
    source = "Australia's DSOs"
    accepts = ("allocation",)
    allowed = (
        ("dso", PlannedFlow, "tso"),
        Repeat(("tso", FlowEnvelope, "dso")),
        Repeat(("dso", MeteredFlow, "tso")),
    )
    bids_go_direct = True
    # A DSO has no prices by which to clear again after a deadline.
    protects = False

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._asked = defaultdict[int, dict[str, Sequence[Capacity]]](dict)
        self._books: dict[int, list[DirectBook]] = {}
        """Both by period."""

    def with_bidding(self, between_operators: Script) -> Script:
        return (
            ("fsp", Bids, "tso"),
            ("fsp", Capacities, "dso"),
            ("dso", Envelopes, "fsp"),
            ("fsp", DirectBids, "tso"),
            ("tso", Orders, "fsp"),
            ("fsp", Use, "dso"),
            *between_operators,
            ("tso", Awards, "fsp"),
            ("dso", ReactiveOrders, "fsp"),
        )

    async def fsp_day(self, day: Day[Fsp]) -> None:
        await day.first.seat.mailbox.play(day.each(sell_within_envelopes))

    async def dso_day(self, day: Day[Upward]) -> Found:
        await day.each(give_envelopes, [self._asked.pop(dso.period, {}) for dso in day])
        await day.each(follow_use)

    async def tso_day(self, day: Day[Downward]) -> Found:
        planned = await day.each(lambda tso: tso.gather(PlannedFlow))
        books = await day.each(hear_direct_bids)

        def order(tso: Downward, clearing: Clearing, _: object) -> None:
            orders = defaultdict[str, dict[str, dict[str, float]]](dict)
            self._books[tso.period] = own = list(books[day.periods.index(tso)].values())
            for fsp, dso, mw in (row for book in own for row in book.activate(clearing)):
                orders[fsp] |= {dso: mw} if mw else {}
            for fsp in tso.operator.bidders:
                tso.send(fsp, Orders(orders[fsp]))

        each = list(zip(books, planned, strict=True))
        told = [{dso: own[dso].as_forwarded(flows[dso]) for dso in own} for own, flows in each]
        rows = [{dso: (own[dso].rows(), ()) for dso in own} for own, _ in each]
        try:
            await clear_offers(day, told, order, "the market within the envelopes", rows)
        except InfeasibleError:
            # Under a deadline the run goes on, and the FSPs must know that nothing is bought.
            for tso in day if day.first.seat.has_deadline else ():
                for fsp in tso.operator.bidders:
                    tso.send(fsp, Orders())
            raise

    async def hear_bids(self, operator: Operator, fsp: str) -> Bids:
        if not operator.above.substations:
            return await super().hear_bids(operator, fsp)
        # The broker stands in for a dead FSP with its schedule, as `Bids`.
        if isinstance(sent := await operator.receive(fsp, Capacities, Bids), Bids):
            return sent
        self._asked[operator.period][fsp] = sent.bids
        return sent.as_bids()

    async def send_awards(self, operator: Operator) -> None:
        below = defaultdict[str, dict[str, Awards]](dict)
        for book in self._books.pop(operator.period, ()):
            for fsp, dso, answer in book.answers(operator.congested):
                below[fsp] |= {dso: answer} if answer != Awards(()) else {}
        if operator.above.substations:
            for fsp in operator.bidders:
                own = (award for award in operator.book.awards[fsp] if award.mvar)
                operator.send(fsp, ReactiveOrders(tuple(own)))
            return
        for fsp, answer in answers_of(operator, operator.bidders).items():
            operator.send(fsp, replace(answer, below=below[fsp]))
