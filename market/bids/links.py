"""Constraints that tie an asset's or a block's bids together across periods."""

import math
from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from ..record import Record


class EnergyLink(Record, frozen=True, omit_defaults=True):
    """One period's part of a running total, such as a battery's change in charge.

    The total of weight × MW, over this period and all earlier ones with the same `name`, must lie
    between the bounds. Bids with weights of opposite sign cannot both clear in one period.
    """

    name: str
    weights: dict[int, float]
    """MWh per MW, by the bid's key in the list that the link comes with."""
    low_mwh: float
    high_mwh: float
    free_start: bool = False
    """Whether the total begins the day at a level of the market's choice, and not at 0."""

    def use_mwh(self, activations: Mapping[int, float]) -> float:
        return math.fsum(weight * activations.get(key, 0.0) for key, weight in self.weights.items())

    def rekeyed(self, name: str, keys: Mapping[int, int]) -> "EnergyLink":
        """For another list. A bid that is not in it cannot clear, and so needs no weight."""
        weights = {keys[key]: weight for key, weight in self.weights.items() if key in keys}
        return replace(self, name=name, weights=weights)


def linked_keys(links: Iterable[EnergyLink]) -> set[int]:
    return {key for link in links for key in link.weights}
