"""Names and numbers as a reader sees them."""

import math
import re

_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ufffe\uffff]")


def printable(text: str) -> str:
    """Without the control characters that no SVG file may hold."""
    return _CONTROL.sub("?", text)


def number(value: float | None, decimals: int = 2) -> str:
    if value is None or math.isnan(value):
        return ""
    return f"{round(value, decimals) + 0:,.{decimals}f}".replace("-", "−")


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
