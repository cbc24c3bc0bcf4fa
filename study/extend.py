"""What a user's own scheme or strategy is written against."""

from msgspec.structs import replace

from ..agents.strategies import Strategy
from ..market.bids import Bid
from ..market.trimming import Trim
from ..protocols.conversation import Repeat
from ..protocols.layers import LayeredScheme, forward
from ..protocols.messages import CostCurve, Message, Reach, SetPoint
from ..protocols.operators import Dso, Tso
from ..protocols.pricing import clear_layer_1
from ..protocols.scheme import Scheme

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
