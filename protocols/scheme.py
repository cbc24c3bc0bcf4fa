"""The base of every coordination scheme."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from ..market.errors import RunError
from .conversation import Script
from .options import Options
from .roles.operator import Dso, Tso
from .roles.party import Fsp
from .steps.bidding import bid, bidding_script, collect_bids, learn_awards, send_awards
from .steps.day_ahead import DAY_AHEAD
from .steps.losses import with_metering
from .steps.true_split import TRUE_SPLIT, find_true_flows, learn_true_flows


class Scheme(ABC):
    """What the TSO and a DSO each do, in one period, between the FSPs' bids and their awards.

    Every agent's process makes an instance of its own, which serves all its periods.
    The first line of a subclass's docstring is its summary in `flexrelay schemes`.
    """

    name: ClassVar[str]
    source: ClassVar[str] = ""
    accepts: ClassVar[tuple[str, ...]] = ()
    """The options that mean something to this scheme. Any other is refused."""
    defaults: ClassVar[Mapping[str, object]] = {}
    """Those of its own, in place of the usual ones."""
    allowed: ClassVar[Script]
    """The messages between the TSO and each DSO, in order. The broker refuses all others."""
    lets_the_tso_lead: ClassVar[bool] = False
    """Whether the interface price alone sets each flow, as `strategic` pricing assumes."""
    honours_links: ClassVar[bool] = False
    """If not, assets with energy limits make the periods clear one by one."""
    several_interfaces: ClassVar[bool] = False
    """Whether a DSO may have more than one."""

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
        market = (*with_metering(self.between_operators()), *TRUE_SPLIT)
        return (*DAY_AHEAD, *bidding_script(self.options, market))

    async def play(self, parties: Mapping[int, Tso | Dso | Fsp]) -> None:
        """One agent's part in the periods that clear together."""
        mailbox = next(iter(parties.values())).seat.mailbox
        for phase in (self._trade, _check, _settle):
            await mailbox.in_step({period: phase(party) for period, party in parties.items()})

    async def _trade(self, party: Tso | Dso | Fsp) -> None:
        if isinstance(party, Fsp):
            await bid(party)
            return
        await collect_bids(party)
        await (self.tso(party) if isinstance(party, Tso) else self.dso(party))
        if isinstance(party, Tso) and 2 not in party.nodal_prices:
            raise RunError(f"the TSO of {self.name} ended without `activate` or `set_flows`")


async def _check(party: Tso | Dso | Fsp) -> None:
    if not isinstance(party, Fsp):
        await (find_true_flows(party) if isinstance(party, Tso) else learn_true_flows(party))


async def _settle(party: Tso | Dso | Fsp) -> None:
    if isinstance(party, Fsp):
        await learn_awards(party)
    else:
        send_awards(party)
