"""Names and numbers as a reader sees them, in the terminal, a notebook and a report."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from ...protocols.options import CHOICES, Options
from ..plans.settings import Settings
from .summary import Summary, market_status

UNSAFE_UNDER_AC, NOT_RUN = "unsafe under AC", "not run yet"

_UNLABELLED = (
    "price",
    "link",
    "timeout",
    "require_isolation",
    "ac_check",
    "factors",
    "grant",
    "device",
)
# Their values alone would not tell which option is meant.
_NAMED = ("counter_activation", "controls", "delivery")
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """Without control characters, which could drive a terminal and which no SVG file may hold."""
    return _CONTROL.sub("?", text)


def fixed(value: float, decimals: int) -> str:
    """Never with a minus sign on zero."""
    return f"{round(value, decimals) + 0:,.{decimals}f}"


def figure(value: float | None, decimals: int = 2) -> str:
    """As it is typed, so that it can be copied into a program."""
    return "-" if value is None else fixed(value, decimals)


def number(value: float | None, decimals: int = 2) -> str:
    """As it is set in print."""
    return "" if value is None or math.isnan(value) else fixed(value, decimals).replace("-", "−")


def hours(value: float) -> str:
    return number(value).rstrip("0").rstrip(".")


def brief(value: object) -> str:
    return f"{value:zg}" if isinstance(value, float) else str(value)


def standing(status: str, converged: bool | None, unsafe_under_ac: bool | None) -> str:
    """The verdict, which also tells whether the cost can be trusted."""
    if status == "safe" and unsafe_under_ac in (True,):
        status = UNSAFE_UNDER_AC
    if converged not in (False,):
        return status
    return "not converged" if status == "safe" else f"{status}, not converged"


def standing_of(row: Mapping[Any, Any]) -> str:
    """Of a row of a sweep's table."""
    return standing(row["status"], row["converged"], row["unsafe_under_ac"])


def market_status_of(row: Mapping[Any, Any]) -> str:
    """Of such a row, in which NaN stands for no value."""
    cells = (row.get(key) for key in ("status", "planned_status", "real_time_cost"))
    status, planned, late = (None if isinstance(x, float) and math.isnan(x) else x for x in cells)
    return market_status(status, planned, late)


def tally(standings: Sequence[str]) -> str:
    counts = ", ".join(f"{count:,} {each}" for each, count in Counter(standings).items())
    return f"{counted(len(standings), 'run')}: {counts}" if standings else "no runs"


def lead_of(status: str) -> str:
    """The word before a run's note."""
    return "Warning" if status == "safe" else status[0].upper() + status[1:]


def percent(share: float | None, decimals: int = 2) -> str:
    return number(None if share is None else 100 * share, decimals)


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def shortened(name: str, most: int = 28) -> str:
    """Cut in the middle, as names often differ only at the end."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def titled(scheme: str, label: str) -> str:
    return f"{scheme} ({label})" if label else scheme


def selection(shown: int, total: int, which: str) -> str:
    """The sentence that admits to leaving some out, if any are."""
    return f" Shown: {shown:,} of {total:,} {which}." if shown < total else ""


def listed(names: Sequence[str], most: int = 6) -> str:
    """As in a sentence."""
    shown = [*names[:most], f"{len(names) - most:,} more"] if names[most + 1 :] else [*names]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def label_of(options: Mapping[str, Any], with_links: bool = False) -> str:
    """The options that differ from their defaults, briefly.

    The faults of single links are named only if asked for, or if a deadline makes them matter.
    """
    defaults = msgspec.to_builtins(Options()) | msgspec.to_builtins(Settings())
    words = []
    for name, value in options.items():
        value = tuple(value) if isinstance(value, list) else value
        if (
            name == "link"
            and isinstance(value, Mapping)
            and (with_links or options.get("deadline"))
        ):
            words += [f"link {ends} {_faults(own)}" for ends, own in value.items()]
        if name not in _UNLABELLED and (value != defaults.get(name) or name in ("step", "penalty")):
            values = value.values() if isinstance(value, dict) else value
            text = " ".join(map(brief, values)) if isinstance(value, dict | tuple) else brief(value)
            if value is True:
                words.append(name.replace("_", "-"))
                continue
            speaks = name in CHOICES and name not in _NAMED
            words.append(text if speaks else f"{name.replace('_', '-')} {text}")
    return ", ".join(words)


def _faults(given: object) -> str:
    if not isinstance(given, Mapping):
        return str(given)
    return " ".join(f"{name.replace('_', '-')} {brief(value)}" for name, value in given.items())


def accounts_in_words(summary: Summary) -> str:
    own = summary.accounts
    assert own
    cost = "" if own.true_cost is None else f", whose true cost is {number(own.true_cost)} €"
    volume = number(own.redispatched_mwh, 3)
    words = f"The operators pay {number(own.paid)} € for {volume} MWh of redispatch"
    if own.day_ahead_price is None:
        return words + cost
    return (
        f"{words}{cost}. The day-ahead price is {number(own.day_ahead_price)} €/MWh, and the true "
        f"cost of both markets {number(own.whole_true_cost)} €"
    )


def which_repeat(summary: Summary) -> str:
    last, rehearsed = summary.repeats[-1].repeat, not summary.repeats[0].repeat
    if summary.settings.repeat == 1 or not last:
        return "It was rehearsed first, with all bids at cost"
    return f"These figures are of repeat {last:,}" + ", after a rehearsal at cost" * rehearsed


def bound_in_words(summary: Summary) -> str:
    """One sentence, for a run that has an `extra_cost_bound`."""
    cost, gap = summary.total_cost or 0.0, summary.extra_cost_bound or 0.0
    share = f", or {fixed(100 * gap / abs(cost), 2)} %" if gap < abs(cost) else ""
    sure = "As far as a local search of AC can prove, the" if summary.ac_grids else "The"
    return (
        f"{sure} common market costs at least {figure(cost - gap)} €, so the gap to the optimum "
        f"is at most {figure(gap)} €{share}"
    )
