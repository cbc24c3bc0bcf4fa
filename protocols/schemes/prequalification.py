from ..equivalents import OnEquivalents
from ..roles.day import Day
from ..roles.upward import Upward
from ..scheme import Found, Layered
from ..steps.layers import exposure, prequalify
from ..steps.pricing import clear_layer_1


class Prequalification(OnEquivalents, Layered):
    """Layer 1; the rest is trimmed pro rata until no activation can do harm."""

    name = "prequalification"
    source = "Papayiannis, local market"

    async def dso_day(self, day: Day[Upward]) -> Found:
        scheduled = [exposure(dso, "scheduled") for dso in day]
        await clear_layer_1(day)
        cleared = [exposure(dso, "after Layer 1") for dso in day]
        return await day.each(prequalify, scheduled, cleared)
