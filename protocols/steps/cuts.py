"""The proposals and cuts of Benders decomposition."""

from collections.abc import Iterable, Mapping
from typing import Any

from ...market.decomposition.benders import CutMaster, CutSearch
from ...market.decomposition.tangents import Tangent
from ...market.ports import Axes
from ..messages import Disclosure, Glimpse, Message
from ..roles.day import Day
from ..roles.downward import Downward


class Proposal(Message, frozen=True):
    """An interface flow whose cost the parent wants to know."""

    flow_mw: float
    split: tuple[float, ...] = ()
    """With several substations, the flows and then the angles at all but the first."""
    miss_price: float | None = None
    """Over a day, the DSO may miss the proposal at this price."""

    @property
    def axes(self) -> Axes:
        return self.flow_mw, *self.split

    def discloses(self) -> Disclosure:
        return {"flows": 1}, "the flow that its parent wants"


class Cut(Message, Tangent, frozen=True):
    """A DSO's least cost at the proposed flow, and its slope there."""

    def discloses(self) -> Disclosure:
        counts = {"cuts": int(not self.joined), "flows": len(self.reached)}
        return counts, "the least cost and marginal price at each proposed flow"

    def glimpses(self, before: Message | None, options: Mapping[str, Any]) -> Iterable[Glimpse]:
        return [(-self.slope, None)] if self.feasible else ()


async def propose(day: Day[Downward], search: CutMaster | CutSearch) -> None:
    """One iteration."""
    for dso, points in search.proposal.items():
        for parent, (flow_mw, *split) in zip(day, points, strict=True):
            parent.send(dso, Proposal(flow_mw, tuple(split), search.miss_price))
    cuts = await day.each(lambda parent: parent.gather(Cut))
    search.learn({dso: [own[dso] for own in cuts] for dso in search.proposal})
