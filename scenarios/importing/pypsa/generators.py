"""PyPSA's generators, with their ranges and costs in each snapshot."""

import re
from collections.abc import Mapping

import numpy as np

from ...tables.cells import quoted
from ..network import Device, Kind, Offer, Series
from .model import Model, is_outside, offer_of
from .operation import commitment_term, running_costs, tie_over_time
from .tables import Component

_KINDS: dict[Kind, str] = {"wind": "wind", "solar": "solar|^pv"}


def read_generator(model: Model, row: Component, capped: Mapping[str, str]) -> Device:
    """`capped` has the carriers under a global constraint."""
    if not (sign := row.number("sign")):
        raise row.error("sign is 0, so that it would inject nothing")
    p, offer = model.schedule(row), None
    if model.is_market:
        p, offer = _dispatched(model, row, p, capped)
    elif model.whole:
        offer = _unpriced(model, row, p)
    carrier = row.text("carrier").lower()
    kinds: list[Kind] = [kind for kind, words in _KINDS.items() if re.search(words, carrier)]
    kind = kinds[0] if kinds else "plant"
    device = model.device(row, model.bus(row), kind, sign * p, sign * row.series("q_set"))
    device.offer = offer
    return device


def _unpriced(model: Model, row: Component, p: Series) -> Offer | None:
    """A power flow heeds no range, so one that does not hold the schedule means nothing."""
    if row.flag("p_nom_extendable") or not row.number("p_nom", infinite=True):
        return None
    low, high = model.power_range(row)
    if ((p < low) | (p > high)).any():
        model.note("the range is not used, as p_set lies outside it", row)
        return None
    if tie := tie_over_time(row) or "committable" * row.flag("committable"):
        model.leave_out(f"{tie} is left out, as in a power flow, for there are no costs", row)
    return _signed(row, low, high, None)


def _dispatched(
    model: Model, row: Component, p: Series, capped: Mapping[str, str]
) -> tuple[Series, Offer]:
    (low, high), least = model.power_range(row), np.zeros(model.size)
    pinned = model.pinned(row)
    if row.flag("committable"):
        term = commitment_term(row) or "a sign below 0" * (row.number("sign") < 0)
        if term or model.saved.is_optimised:
            obstacle = f"committable with {term}" if term else "a start or a stop"
            status = model.optimum(row, "status", obstacle, "set committable to False")
            if np.abs(status - status.round()).max() > 1e-4:
                raise row.error("its saved status is a fraction; optimise with whole commitments")
            running = status > 0.5
            low, high = np.where(running, low, 0), np.where(running, high, 0)
        else:
            least, high = np.where(low > high, 0, low), np.where(low > high, 0, high)
            low, p = np.zeros(model.size), np.nan_to_num(pinned)
    obstacle = tie_over_time(row)
    if name := capped.get(row.text("carrier")):
        obstacle = f"the global constraint {quoted(name)}"
    free = np.isnan(pinned)
    if obstacle and free.any():
        low = high = model.optimum(row, "p", obstacle, "remove that")
    elif obstacle:
        model.leave_out(f"p_set is not checked against {obstacle}", row)
    if not free.all():
        model.note("generators offer nothing where they have a p_set, as in optimize()", row)
        if is_outside(pinned, np.where((pinned != 0) & (least > 0), least, low), high):
            model.leave_out("p_set is kept outside the range, where optimize() would fail", row)
        low, high = np.where(free, low, pinned), np.where(free, high, pinned)
    offer = _signed(row, low, high, running_costs(model, row), np.where(free, least, 0))
    return np.clip(p, low, high), offer


def _signed(
    row: Component, low: Series, high: Series, costs: Series | None, least: Series | None = None
) -> Offer:
    """From PyPSA's p to the power injected, which is `sign` times as much."""
    sign = row.number("sign")
    ends = (low * sign, high * sign) if sign > 0 else (high * sign, low * sign)
    costs = None if costs is None else costs / [sign**2, sign, 1]
    return offer_of(*ends, costs, None if least is None else least * sign)
