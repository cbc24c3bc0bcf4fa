"""What is paid, what the resources truly cost, and who keeps the difference."""

import math
from collections.abc import Callable, Mapping

from msgspec.structs import replace

from ...market.system import System
from .summary import Accounts, Profit, tidy


def accounts_of(
    system: System,
    total: Callable[..., float],
    markups: Mapping[str, float | None],
) -> tuple[Accounts, dict[str, Profit]]:
    """`total` gives a ledger's sum by its name. `markups` has the FSPs that know their costs."""
    profits = {}
    for fsp in system.named("fsp"):
        keys = ("revenue", "true_cost", "day_ahead_revenue", "day_ahead_true_cost")
        revenue, cost, sold, made = (total(key, fsp) for key in keys)
        profits[fsp] = Profit(revenue, None, None, None, None, None)
        if fsp in markups:
            profit = tidy(revenue - cost + sold - made)
            sold, made = (sold, made) if system.market_operator else (None, None)
            profits[fsp] = Profit(revenue, cost, sold, made, profit, markups[fsp])

    def of_all(key: str) -> float | None:
        values = [getattr(own, key) for own in profits.values()]
        return None if None in values else tidy(math.fsum(values))

    sold, made, cost = map(of_all, ("day_ahead_revenue", "day_ahead_true_cost", "true_cost"))
    accounts = Accounts(of_all("revenue") or 0.0, cost, total("redispatched"))
    if system.market_operator and not (sold is None or made is None or cost is None):
        price = tidy(sold / mwh) if (mwh := total("day_ahead_mwh")) else None
        accounts = replace(accounts, day_ahead_price=price, day_ahead_paid=sold)
        accounts = replace(accounts, day_ahead_true_cost=made, whole_true_cost=tidy(made + cost))
    return accounts, profits
