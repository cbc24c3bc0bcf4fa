"""PyPSA's generators, with their ranges and costs in each snapshot."""

import math
import re
from collections.abc import Sequence

import numpy as np

from ..network import Device, Kind, Offer, Series
from .constraints import Cap
from .model import Model, is_outside, offer_of
from .operation import commitment_term, running_costs, tie_over_time
from .ramps import first_range
from .tables import Component

_KINDS: dict[Kind, str] = {"wind": "wind", "solar": "solar|^pv"}
_HELD = {0: "these are held at", 1: "their p may only fall from", -1: "their p may only rise from"}


def read_generator(model: Model, row: Component, caps: Sequence[Cap]) -> Device:
    if not (sign := row.number("sign")):
        raise row.error("sign is 0, so that it would inject nothing")
    p, offer = model.schedule(row), None
    if model.is_market:
        p, offer = _dispatched(model, row, p, caps)
    elif model.whole:
        offer = _unpriced(model, row, p)
    carrier = row.text("carrier").lower()
    kinds: list[Kind] = [kind for kind, words in _KINDS.items() if re.search(words, carrier)]
    kind = kinds[0] if kinds else "plant"
    device = model.device(row, model.bus(row), kind, sign * p, sign * row.series("q_set"))
    device.offer = offer
    if model.whole and not offer:
        device.rating_mw = sign * row.number("p_nom", infinite=True)
    return device


def _unpriced(model: Model, row: Component, p: Series) -> Offer | None:
    """A power flow heeds no range, so one that does not hold the schedule means nothing."""
    if row.flag("p_nom_extendable") or not row.number("p_nom", infinite=True):
        return None
    low, high = model.power_range(row)
    if ((p < low) | (p > high)).any():
        model.note("the range is not used, as p_set lies outside it", row)
        return None
    if tie := tie_over_time(model, row) or "committable" * row.flag("committable") or _sum(row):
        model.leave_out(f"{tie} is left out, as in a power flow, for there are no costs", row)
    return _signed(row, low, high, None)


def _sum(row: Component) -> str:
    return next((n for n in ("e_sum_min", "e_sum_max") if math.isfinite(row.number(n))), "")


def _dispatched(
    model: Model, row: Component, p: Series, caps: Sequence[Cap]
) -> tuple[Series, Offer]:
    (low, high), least = model.power_range(row), np.zeros(model.size)
    pinned = model.pinned(row)
    if row.flag("committable"):
        term = commitment_term(row) or "a sign below 0" * (row.number("sign") < 0)
        if term or model.saved.is_optimised:
            obstacle = f"committable with {term}" if term else "a start or a stop"
            remedy = "set committable to False"
            status = model.optimum(row, "status", obstacle, remedy, "their status is held at")
            if np.abs(status - status.round()).max() > 1e-4:
                raise row.error("its saved status is a fraction; optimise with whole commitments")
            running = status > 0.5
            low, high = np.where(running, low, 0), np.where(running, high, 0)
        else:
            least, high = np.where(low > high, 0, low), np.where(low > high, 0, high)
            low, p = np.zeros(model.size), np.nan_to_num(pinned)
    low, high = _from_the_start(model, row, low, high)
    free = np.isnan(pinned)
    if tie := tie_over_time(model, row):
        caps = [Cap(tie, (1, -1))]
    for cap in caps:
        if not free.any():
            model.leave_out(f"p_set is not checked against {cap.name}", row)
            continue
        optimum = model.optimum(row, "p", cap.name, "remove that", _HELD[sum(cap.barred)])
        high = optimum if 1 in cap.barred else np.maximum(high, optimum)
        low = optimum if -1 in cap.barred else np.minimum(low, optimum)
    if not free.all():
        model.note("generators offer nothing where they have a p_set, as in optimize()", row)
        if is_outside(pinned, np.where((pinned != 0) & (least > 0), least, low), high):
            model.leave_out("p_set is kept outside the range, where optimize() would fail", row)
        low, high = np.where(free, low, pinned), np.where(free, high, pinned)
    offer = _signed(row, low, high, running_costs(model, row), np.where(free, least, 0))
    return np.clip(p, low, high), offer


def _from_the_start(
    model: Model, row: Component, low: Series, high: Series
) -> tuple[Series, Series]:
    least, most = first_range(model, row)
    low, high = low.copy(), high.copy()
    low[0], high[0] = max(low[0], least), min(high[0], most)
    if low[0] > high[0] + 1e-9:
        raise row.error(
            "from its p_init, or from 0 if up_time_before is 0, its ramp limits leave it no output "
            "in the first snapshot, and optimize() would fail"
        )
    return np.minimum(low, high), high


def _signed(
    row: Component, low: Series, high: Series, costs: Series | None, least: Series | None = None
) -> Offer:
    """From PyPSA's p to the power injected, which is `sign` times as much."""
    sign = row.number("sign")
    ends = (low * sign, high * sign) if sign > 0 else (high * sign, low * sign)
    costs = None if costs is None else costs / [sign**2, sign, 1]
    return offer_of(*ends, costs, None if least is None else least * sign)
