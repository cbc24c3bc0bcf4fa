"""What a user's own scheme or strategy is written against."""

import importlib
from typing import TYPE_CHECKING

from msgspec.structs import replace

from ..agents.strategies import Forecast, Strategy
from ..market.bids.bid import Bid
from ..market.clearing.day_ahead import Unit
from ..market.forwarding.trimming import Trim
from ..protocols.conversation import Repeat
from ..protocols.messages import CostCurve, Message, Reach, SetPoint
from ..protocols.one_period import Dso, LayeredScheme, Scheme, Tso, clear_layer_1
from ..protocols.steps.layers import forward

if TYPE_CHECKING:
    from ..agents.fleets.devices import Device, Job, Storage

__all__ = [
    "Bid",
    "CostCurve",
    "Device",
    "Dso",
    "Forecast",
    "Job",
    "LayeredScheme",
    "Message",
    "Reach",
    "Repeat",
    "Scheme",
    "SetPoint",
    "Storage",
    "Strategy",
    "Trim",
    "Tso",
    "Unit",
    "clear_layer_1",
    "forward",
    "replace",
]


def __getattr__(name: str) -> object:
    """A device is a Mesa agent, and no other plugin need wait for Mesa."""
    if name not in ("Device", "Job", "Storage"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("..agents.fleets.devices", __package__), name)
