"""What a market has moved: energy by kind of asset, and money from each party to each."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from ...market.system import System
from .ledger import Ledger
from .summary import Energy, OperatorCost, Payment, tidy

_HALF_A_MILLIONTH = 5e-7


class EnergyByKind:
    def __init__(self) -> None:
        self._mwh: defaultdict[tuple[str, bool], float] = defaultdict(float)

    def add(self, ledgers: Iterable[Ledger]) -> None:
        """A piece's markets. What one layer or market buys and another undoes does not count."""
        net: defaultdict[tuple[object, str], float] = defaultdict(float)
        for key, kind, mwh in (move for ledger in ledgers for move in ledger.moves()):
            net[key, kind] += mwh
        for (_, kind), mwh in net.items():
            self._mwh[kind, mwh > 0] += abs(mwh)

    def totals(self) -> dict[str, Energy]:
        kinds = sorted({kind for (kind, _), mwh in self._mwh.items() if tidy(mwh)})
        return {k: Energy(tidy(self._mwh[k, True]), tidy(self._mwh[k, False])) for k in kinds}


def payments(
    system: System, paid: Mapping[tuple[str, str], float], costs: Mapping[str, OperatorCost]
) -> list[Payment]:
    """`paid` is by buyer and FSP. The rest of an operator's net cost passes its interfaces."""
    rest = {name: own.net_cost for name, own in costs.items()}
    for (buyer, _), amount in paid.items():
        rest[buyer] -= amount
    between = {
        (dso, parent): math.fsum(rest[name] for name in system.subtree(dso))
        for dso, parent in system.parents.items()
    }
    return sorted(
        _directed({**paid, **between}), key=lambda own: (-own.amount, own.payer, own.payee)
    )


def _directed(amounts: Mapping[tuple[str, str], float]) -> Iterator[Payment]:
    for (a, b), amount in amounts.items():
        if abs(amount) > _HALF_A_MILLIONTH:
            yield Payment(*((a, b) if amount > 0 else (b, a)), tidy(abs(amount)))
