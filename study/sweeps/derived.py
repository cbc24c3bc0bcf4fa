"""The table's columns that follow from a point's options, or from another point."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ...market.errors import InputError, did_you_mean
from ..comparisons.folder import change
from ..comparisons.lateness import OF_TIME
from ..comparisons.variants import BENCHMARK
from ..files.json_files import encode
from ..results.wording import market_status_of

if TYPE_CHECKING:
    from .points import SweepPoint

CHANGES = {"tso_change": "tso_net_cost", "dso_change": "dso_net_cost"}
_UNTIMED = (*OF_TIME, "seed")


def option_parts(options: Mapping[str, Any]) -> dict[str, float]:
    """The numbers within pairs and prices, which can be an axis as the whole cannot."""
    parts = {f"interface_price_{dso}": price for dso, price in options.get("price", {}).items()}
    for name in ("band", "price_range"):
        parts |= dict(zip((f"{name}_low", f"{name}_high"), options.get(name, ()), strict=False))
    return parts


def references(points: Sequence["SweepPoint"], label: str) -> dict[int, int]:
    """For each point that has one, the point with this label under the same conditions.

    If there is none with the same deadline and absences, one with neither stands in.
    """
    found: dict[bytes, int] = {}
    named = [(i, point) for i, point in enumerate(points) if point.columns["label"] == label]
    # Where `common` shares its grid's label with another scheme, that one is meant.
    with_others = {_conditions(point) for _, point in named if point.scheme != BENCHMARK}
    for index, point in named:
        if point.scheme == BENCHMARK and _conditions(point) in with_others:
            continue
        if found.setdefault(_conditions(point), index) != index:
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
    against = {}
    for index, point in enumerate(points):
        keys = (_conditions(point, own) for own in ((), ("deadline", "absent"), _UNTIMED))
        if (key := next((key for key in keys if key in found), None)) is not None:
            against[index] = found[key]
    return against


def _conditions(point: "SweepPoint", without: Sequence[str] = ()) -> bytes:
    """A benchmark stands for a case and its conditions, but runs with deadlines share one."""
    timed = {k: v for k, v in point.options.items() if k in _UNTIMED and k not in without}
    return encode([point.benchmark, timed], order="sorted")


def changes(own: Mapping[str, Any], reference: Mapping[str, Any] | None) -> dict[str, float | None]:
    """Fractions of the reference's costs. Both runs must be safe."""
    if not (reference and market_status_of(own) == market_status_of(reference) == "safe"):
        return dict.fromkeys(CHANGES)
    return {name: change(own.get(cost), reference.get(cost)) for name, cost in CHANGES.items()}
