"""The bids that a first market leaves for real time.

None may endanger what that market has bought, so a bid that a condition names is left out unless it
has cleared, and so are blocks. A fleet's pools must end the day level, and so offer nothing.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping

from msgspec.structs import replace

from ...market.bids.bid import NEGLIGIBLE_MW, Bid, Direction
from ...market.bids.book import Book, Entry
from ...market.bids.groups import whole_groups
from ..assets import Asset
from .outputs import Output


def plain_bids_left(
    bids: Iterable[Bid], sold: Mapping[str, float], is_free: Callable[[Bid], bool]
) -> list[Bid]:
    """A bid that has not cleared stays only if it `is_free` to."""
    book = Book(Entry("", bid) for bid in bids)
    amounts = (min(sold.get(e.bid.name, 0.0), e.bid.volume_mw) for e in book.entries)
    book.activate(1, {key: amount for key, amount in enumerate(amounts) if amount})
    left = book.open_bids()
    kept = {k: bid for k, bid in left.items() if book.entries[k].activated_mw or is_free(bid)}
    return [replace(bid, mark="", needs=()) for bid in whole_groups(left, kept).values()]


def asset_bids_left(
    asset: Asset, period: int, now: Output, spare_mw: tuple[float, float]
) -> Iterator[Bid]:
    """At cost. `spare_mw` is what its energy allows, up and down."""
    data, mw, (idle_mw, least_mw, most_mw) = asset.data, float(now.mw), map(float, now.reach)
    start_mw = data.min_output_mw if mw <= NEGLIGIBLE_MW else 0.0
    up_mw = 0.0 if start_mw and asset.start_commits else most_mw - max(mw, idle_mw)
    up_price, down_price = asset.prices(period)
    ways: tuple[tuple[Direction, float, float, float], ...] = (
        ("up", min(up_mw, spare_mw[0]), up_price, start_mw),
        ("down", min(min(mw, idle_mw) - least_mw, spare_mw[1]), down_price, 0.0),
    )
    for way, volume_mw, price, min_mw in ways:
        if volume_mw > max(min_mw, 1e-6):
            yield Bid(f"{asset.name}-{way}", data.bus, way, volume_mw, price, min_mw)
