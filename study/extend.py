"""What a user's own scheme or strategy is written against."""

from msgspec.structs import replace

from ..agents.strategies import Strategy
from ..market.bids.bid import Bid
from ..market.forwarding.trimming import Trim
from ..protocols.conversation import Repeat
from ..protocols.messages import CostCurve, Message, Reach, SetPoint
from ..protocols.one_period import Dso, LayeredScheme, Scheme, Tso, clear_layer_1
from ..protocols.steps.layers import forward

__all__ = [
    "Bid",
    "CostCurve",
    "Dso",
    "LayeredScheme",
    "Message",
    "Reach",
    "Repeat",
    "Scheme",
    "SetPoint",
    "Strategy",
    "Trim",
    "Tso",
    "clear_layer_1",
    "forward",
    "replace",
]
