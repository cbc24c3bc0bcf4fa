"""What ties a generator's or a link's snapshots together, and what its running costs."""

import math

import numpy as np

from ..network import Series
from .model import Model
from .tables import Component

_RAMPS = ("ramp_limit_up", "ramp_limit_down")
_SWITCHING = ("start_up_cost", "shut_down_cost", "stand_by_cost")
# Limits on what is built, which the saved capacities keep.
_OF_INVESTMENT = (
    "transmission_volume_expansion_limit",
    "transmission_expansion_cost_limit",
    "tech_capacity_expansion_limit",
)


def tie_over_time(row: Component) -> str:
    """The attribute that limits one snapshot by the others, if there is one."""
    low, high = row.series("p_min_pu").min(), row.series("p_max_pu").max()
    committable = row.flag("committable")
    for ramp in _RAMPS:
        if (row.series(ramp) < max(high, 0) - min(low, 0)).any():
            return ramp
    for ramp in ("ramp_limit_start_up", "ramp_limit_shut_down") if committable else ():
        if row.number(ramp) < high:
            return ramp
    for total in ("e_sum_min", "e_sum_max") if row.table.component == "generators" else ():
        if math.isfinite(row.number(total)):
            return total
    if committable and row.number("p_nom_mod"):
        return "p_nom_mod"
    return "maintainable" if row.flag("maintainable") else ""


def commitment_term(row: Component) -> str:
    """The attribute that makes a committable unit more than a minimum output, if any."""
    costs = [name for name in (*_SWITCHING, "marginal_cost_quadratic") if row.series(name).any()]
    times = [name for name in ("min_up_time", "min_down_time") if row.number(name) > 1]
    return next(iter(costs + times), "p_min_pu" * bool((row.series("p_min_pu") < 0).any()))


def running_costs(model: Model, row: Component) -> Series:
    """Of an hour in each snapshot, as polynomials in p, with the saved starts and stops."""
    constant = np.zeros(model.size)
    if row.flag("committable") and model.saved.is_optimised:
        status = row.series("status").round()
        change = np.diff(status, prepend=float(row.number("up_time_before") > 0))
        switching = np.maximum(change, 0) * row.series("start_up_cost")
        switching += np.maximum(-change, 0) * row.series("shut_down_cost")
        constant = status * row.series("stand_by_cost") + switching / model.weights("objective")
    terms = row.series("marginal_cost_quadratic"), row.series("marginal_cost"), constant
    return np.column_stack(terms)


def cost_at(costs: Series, p: Series) -> Series:
    return (costs[:, 0] * p + costs[:, 1]) * p + costs[:, 2]


def has_prices(model: Model) -> bool:
    """Whether shadow prices are saved. A program with integers has none."""
    units = (*model.active("generators"), *model.active("links"))
    integers = any(row.flag("committable") or row.number("p_nom_mod") for row in units)
    return model.saved.is_optimised and not integers


def capped_carriers(model: Model) -> dict[str, str]:
    """For each carrier under a global constraint that may bind, that constraint."""
    capped = {}
    for row in model.active("global_constraints") if model.is_market else ():
        kind, attribute = row.text("type"), row.text("carrier_attribute")
        if kind in _OF_INVESTMENT:
            continue
        if has_prices(model) and not row.number("mu"):
            model.leave_out("global constraints that do not bind the optimum are left out", row)
        elif kind == "operational_limit":
            capped[attribute] = row.name
        elif kind == "primary_energy":
            carriers = model.active("carriers")
            capped |= {carrier.name: row.name for carrier in carriers if carrier.number(attribute)}
        else:
            model.leave_out("global constraints of a type that PyPSA lacks are left out", row)
    return capped
