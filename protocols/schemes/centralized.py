from ..equivalents import OnEquivalents
from ..roles.day import Day
from ..roles.upward import Upward
from ..scheme import Found, Layered
from ..steps.controls import reset_controls
from ..steps.layers import exposure, prequalify


class Centralized(OnEquivalents, Layered):
    """No Layer 1; bids are trimmed pro rata. Overloads present beforehand may remain."""

    name = "centralized"
    source = "Papayiannis, centralised market"
    protects = False
    accepts = ("entry_threshold", "counter_activation")

    async def dso_day(self, day: Day[Upward]) -> Found:
        scheduled = [exposure(dso, "scheduled") for dso in day]
        day.map(reset_controls)
        return await day.each(prequalify, scheduled)
