"""The table's columns that follow from a point's options, or from another point."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ...market.errors import InputError, did_you_mean
from ..comparisons.folder import change
from ..comparisons.variants import BENCHMARK
from ..results.wording import market_status_of

if TYPE_CHECKING:
    from .points import SweepPoint

CHANGES = {"tso_change": "tso_net_cost", "dso_change": "dso_net_cost"}


def option_parts(options: Mapping[str, Any]) -> dict[str, float]:
    """The numbers within pairs and prices, which can be an axis as the whole cannot."""
    parts = {f"interface_price_{dso}": price for dso, price in options.get("price", {}).items()}
    for name in ("band", "price_range"):
        parts |= dict(zip((f"{name}_low", f"{name}_high"), options.get(name, ()), strict=False))
    return parts


def references(points: Sequence["SweepPoint"], label: str) -> dict[int, int]:
    """The point with this label for each benchmark, which stands for a case and its conditions."""
    found: dict[int, int] = {}
    named = [(i, point) for i, point in enumerate(points) if point.columns["label"] == label]
    # Where `common` shares its grid's label with another scheme, that one is meant.
    with_others = {point.benchmark for _, point in named if point.scheme != BENCHMARK}
    for index, point in named:
        if point.scheme == BENCHMARK and point.benchmark in with_others:
            continue
        if found.setdefault(point.benchmark, index) != index:
            raise InputError(
                f"reference: several runs of {point.columns['case']} under the same conditions "
                f'have the label "{label}"; give one a [[grid]] and a label of its own'
            )
    if not found:
        labels = dict.fromkeys(point.columns["label"] for point in points)
        raise InputError(
            f'reference: unknown label "{label}"{did_you_mean(label, labels)}; give its [[grid]] '
            f"that label, or choose from {' | '.join(labels)}"
        )
    return found


def changes(own: Mapping[str, Any], reference: Mapping[str, Any] | None) -> dict[str, float | None]:
    """Fractions of the reference's costs. Both runs must be safe."""
    if not (reference and market_status_of(own) == market_status_of(reference) == "safe"):
        return dict.fromkeys(CHANGES)
    return {name: change(own.get(cost), reference.get(cost)) for name, cost in CHANGES.items()}
