"""An FSP's checks of what it was awarded, whatever scheme or program awarded it."""

import math
from collections import defaultdict
from collections.abc import Mapping

from ..market.bids.bid import Bid
from ..market.bids.groups import broken_groups, is_dependent
from ..market.errors import RunError
from ..market.grids.limits import SAFETY_TOLERANCE
from ..protocols.roles.party import Fsp
from .blocks import Blocks
from .conditions import Conditions


def awarded(party: Fsp) -> defaultdict[str, float]:
    by_bid: defaultdict[str, float] = defaultdict(float)
    for award in (award for answer in party.answers.values() for award in answer.awards):
        by_bid[award.bid] += award.amount
    return by_bid


def check_groups(party: Fsp) -> dict[str, Bid]:
    """Returns the bids that depend on others."""
    tied = {bid.name: bid for own in party.bids.values() for bid in own.bids if is_dependent(bid)}
    for kind, names in broken_groups(tied, awarded(party)):
        raise RunError(f"{party.when}the awards break the {kind} group of {', '.join(names)}")
    return tied


def check_dependencies(party: Fsp, awarded_mw: Mapping[str, float], conditions: Conditions) -> None:
    tied = check_groups(party)
    for bid in conditions.broken(tied.values(), awarded_mw):
        raise RunError(f"{party.when}{bid.name} was activated against its condition")
    awards = [award for answer in party.answers.values() for award in answer.awards]
    conditions.learn(party.period, tied.values(), awards)


def check_blocks(awarded_mw: Mapping[int, Mapping[str, float]], blocks: Blocks) -> None:
    """From the awards of the periods that cleared together."""
    for period in awarded_mw:
        for block in (block for block in blocks.at(period) if block.start == period):
            if block.broken(awarded_mw, SAFETY_TOLERANCE):
                raise RunError(f'the awards break the block "{block.name}" from period {period}')


def check_offered(party: Fsp) -> None:
    prices_stand = party.options.bidding == "same"
    for operator, answer in party.answers.items():
        bids = {bid.name: bid for bid in party.bids[operator].bids} if answer.awards else {}
        sold_mw: defaultdict[str, float] = defaultdict(float)
        for award in answer.awards:
            sold_mw[award.bid] += award.amount
            if (bid := bids.get(award.bid)) is None or bid.direction != award.direction:
                fault = f"is no {award.direction} bid of {party.name}"
            elif sold_mw[bid.name] > bid.volume_mw + SAFETY_TOLERANCE * max(bid.volume_mw, 1):
                fault = f"offers only {bid.volume_mw:g} MW"
            elif prices_stand and not math.isclose(award.price, bid.price, abs_tol=1e-9):
                fault = f"has the price {bid.price:g}, not {award.price:g}"
            else:
                continue
            sold = f'{sold_mw[award.bid]:g} MW of "{award.bid}"'
            raise RunError(f"{party.when}{operator} awarded {sold}, which {fault}")
