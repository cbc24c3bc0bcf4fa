"""The base of every coordination scheme."""

from abc import ABC, abstractmethod
from typing import ClassVar

from ..market.errors import RunError
from .bidding import bid, bidding_script, collect_bids, send_awards
from .conversation import Script
from .options import Options
from .parties import Dso, Fsp, Tso


class Scheme(ABC):
    """What the TSO and a DSO each do between the FSPs' bids and their awards.

    Every agent's process makes an instance of its own, so nothing on `self` is shared.
    The first line of a subclass's docstring is its summary in `flexrelay schemes`.
    """

    name: ClassVar[str]
    source: ClassVar[str] = ""
    accepts: ClassVar[tuple[str, ...]] = ()
    """The options that mean something to this scheme. Any other is refused."""
    allowed: ClassVar[Script]
    """The messages between the TSO and each DSO, in order. The broker refuses all others."""
    lets_the_tso_lead: ClassVar[bool] = False
    """Whether the interface price alone sets each flow, as `strategic` pricing assumes."""

    def __init__(self, options: Options) -> None:
        self.options = options

    @abstractmethod
    async def dso(self, dso: Dso) -> None: ...

    @abstractmethod
    async def tso(self, tso: Tso) -> None: ...

    def between_operators(self) -> Script:
        """`allowed`, for a scheme whose messages depend on its options to override."""
        return self.allowed

    def script(self) -> Script:
        return bidding_script(self.options, self.between_operators())

    async def play(self, party: Tso | Dso | Fsp) -> None:
        """One agent's whole part in a market."""
        if isinstance(party, Fsp):
            await bid(party)
            return
        await collect_bids(party)
        await (self.tso(party) if isinstance(party, Tso) else self.dso(party))
        if isinstance(party, Tso) and 2 not in party.nodal_prices:
            raise RunError(f"the TSO of {self.name} ended without `activate` or `set_flows`")
        send_awards(party)
