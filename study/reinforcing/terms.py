"""From a saving in the case to one in a year, and from an investment to its annuity."""

import math
from numbers import Real

from ...market.errors import InputError
from ...market.record import Record

INTEREST, LIFETIME, UPKEEP = 0.05, 40.0, 0.0
HOURS_A_YEAR = 8760
_IN_A_LEAP_YEAR = 8784
# Above this, a rate was more likely meant in per cent.
_HIGHEST_RATE = 0.3


class Terms(Record, frozen=True):
    interest: float
    lifetime: float
    """In years."""
    upkeep: float
    """The share of the investment that each year costs on top."""
    per_year: float | None
    """How many times a year the case happens. By default, as often as it fits."""

    @property
    def annuity_factor(self) -> float:
        """Each year's payment for 1 € that is invested now, due at the year's end."""
        if not self.interest:
            return 1 / self.lifetime + self.upkeep
        repaid = -math.expm1(-self.lifetime * math.log1p(self.interest))
        return self.interest / repaid + self.upkeep

    def times_a_year(self, hours: float) -> float:
        return self.per_year or (1.0 if is_a_year(hours) else HOURS_A_YEAR / hours)


def is_a_year(hours: float) -> bool:
    return HOURS_A_YEAR <= round(hours) <= _IN_A_LEAP_YEAR


def checked_terms(
    interest: float, lifetime: float, upkeep: float, per_year: float | None, hours: float
) -> Terms:
    rate = 0, _HIGHEST_RATE, f"a fraction from 0 to {_HIGHEST_RATE}, such as 0.05 for 5 %"
    most = max(_IN_A_LEAP_YEAR / hours, 1)
    fitting = f"above 0 and at most {most:,.6g}, as the case stands for {hours:,.6g} h"
    return Terms(
        _within("--interest", interest, *rate),
        _within("--lifetime", lifetime, 1, 200, "a number of years from 1 to 200"),
        _within("--upkeep", upkeep, *rate),
        None if per_year is None else _within("--per-year", per_year, 1e-9, most, fitting),
    )


def _within(flag: str, value: object, low: float, high: float, words: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{flag} must be {words}, not {value}")
    return float(value)
