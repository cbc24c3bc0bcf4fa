"""`read_prices`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def read_prices(path: str | Path, zone: str | None = None, *, sequence: int = 1) -> "pd.Series":
    """The day-ahead prices in a file from ENTSO-E's Transparency Platform or SMARD, in €/MWh.

    The index has the start of each price's time, in the file's time zone. A time with no price is
    left out. `zone` picks the bidding zone if the file has several, and `sequence` the auction.
    """
    import pandas as pd

    from ...scenarios.importing.prices import read_zone_prices

    prices = read_zone_prices(Path(path).expanduser(), zone, sequence)
    for text in prices.warnings:
        warnings.warn(text, stacklevel=2)
    times = pd.DatetimeIndex(list(prices.by_start), name="time").tz_convert(prices.timezone.key)
    return pd.Series(list(prices.by_start.values()), times, name="price")
