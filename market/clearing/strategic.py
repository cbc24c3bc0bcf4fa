"""The prices worth offering to a DSO, for a TSO who leads: Lind, chapter 4."""

from ..curves.curve import Curve
from ..solvers.ties import SAME_PRICE
from .flow_costs import Choice


def best_replies(curve: Curve, scheduled_mw: float, low: float, high: float) -> list[Choice]:
    """For each candidate price, the flows that suit the DSO best, and what the TSO then pays.

    A DSO's reply changes only at minus its curve's slopes, and between two of those the TSO's
    income is linear in the price. So those and the range's ends are all the candidates. A choice's
    price is minus its slope.
    """
    segments = curve.segments()
    prices = {low, high, *(-slope for _, _, slope in segments if low < -slope < high)}
    choices = []
    for price in sorted(prices):
        gains = [end for _, end, slope in segments if slope + price < -SAME_PRICE]
        no_loss = [end for _, end, slope in segments if slope + price <= SAME_PRICE]
        first_mw, last_mw = (max(ends, default=curve.reach[0]) for ends in (gains, no_loss))
        choices.append(Choice(first_mw, last_mw, cost=price * scheduled_mw, slope=-price))
    return choices
