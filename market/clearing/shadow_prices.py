"""What more room on each of a grid's limits would have saved, from what its operator knows.

At a market's optimum, an injection is worth its slope on each port and on each limit, times their
prices. The operator knows some of those worths: a nodal price, or the price of a bid that cleared
in part. Other bids bound them. That gives the limits' prices, whoever has solved the market.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import Vector
from ..bids.bid import Bid, sign
from ..bids.groups import is_dependent, least_activation_mw
from ..errors import FlexrelayError
from ..formulations.formulation import Flow
from ..formulations.reached import Bound, Reached, Slopes
from ..grids.terminals import GridValue
from ..solvers.multipliers import Multipliers, alike

# Of the largest price. Searches end near an optimum, and a rating's circle may be a polygon.
_FITS, _FITS_NEARLY = 2e-4, 0.01
# Of a bid's volume: nearer than this to an end, it is there.
_AT_AN_END = 1e-5


class Price(NamedTuple):
    """In € per hour, for a unit more room."""

    alone: float
    shared: float
    """Its part of the saving if the limits that bind with it get more room too."""


@dataclass(frozen=True)
class Optimum:
    """An operator's period, as one market has left it."""

    flow: Flow
    share: float
    """Of a limit's size: so near, it is reached."""
    bids: Mapping[int, Bid]
    """Those in the market, with their whole volumes."""
    activated: Mapping[int, float]
    bought: Mapping[int, float]
    """The part of that which this market has activated, and so could take back."""
    linked: Collection[int]
    nodal_prices: Callable[[], Mapping[str, float]]
    traded_at: Collection[str]
    """The buses at which others than those bids have answered the nodal price."""
    ports: Mapping[GridValue, float | None]
    """The price of each figure that the grid shares with another, or None if the operator does not
    know it. Any other has none, but for the MW at the root."""
    interface: Sequence[tuple[Bound, float]] = ()
    """The limits on those MW that are reached, each with its side."""


def shadow_prices(optimum: Optimum) -> dict[Bound, Price | None]:
    """For each limit that is reached. None where the operator cannot know it."""
    conditions = _Conditions(optimum)
    if not conditions.groups:
        return {}
    with suppress(FlexrelayError, np.linalg.LinAlgError):  # That must not end a run.
        fits = list[_Fit]()
        for source in conditions.sources:
            fits.append(conditions.fit(source))
            if fits[-1].multipliers.miss <= _FITS:
                break
        best = min(fits, key=lambda fit: fit.multipliers.miss)
        if best.multipliers.miss <= _FITS_NEARLY:
            return conditions.sure_prices(best)
    return {conditions.bounds[i]: None for group in conditions.groups for i in group}


Source = Literal["bids", "bids and stores", "prices", "active prices"]
"""What a fit rests on. The bids also show where several nodal prices would fit. Beside the nodal
prices, it takes the controls and the reactive bids, or nothing. A bid with an energy link is worth
its bus's price if it cleared in part, and with `stores` it is taken to be so in any case."""


class _Fit(NamedTuple):
    multipliers: Multipliers
    hidden: Sequence[int]
    """The groups whose price depends on one that the operator does not know."""
    rests_on_stores: bool = False
    """Whether the energy links of bids that are at an end could raise some price."""


Coupling = tuple[tuple[int, float], ...]
"""The weights of a bid in the inverters' ranges that are used up, by the key of their bids."""


class _Conditions:
    """The unknowns are the prices of the `groups` of equal limits, of the inverters' ranges, of
    the state's outputs, and of a grid's promise that its reactive power cancels."""

    def __init__(self, optimum: Optimum) -> None:
        self._optimum, grid = optimum, optimum.flow.grid
        taps = {GridValue("tap", b.bus) for b in optimum.bids.values() if _is_free_tap(b)}
        self._steered = [GridValue("voltage", bus) for bus in grid.steered]
        plants = [GridValue("mvar", bus) for bus in grid.steered]
        inputs, outputs = [*sorted(taps), *self._steered], [*plants, *optimum.ports]
        reached = Reached(optimum.flow, optimum.share, inputs, outputs)
        self._state = state = reached.state
        self.bounds = [*reached.bounds, *(bound for bound, _ in optimum.interface)]
        self.groups: list[list[int]] = []
        if not self.bounds or state.at is None:
            return
        sides = np.array([side for _, side in optimum.interface])[:, None]
        per_mva, per_input = reached.slopes()
        per_mva = np.concatenate([per_mva, sides * per_mva[0]], dtype=np.complex128)
        per_input = np.concatenate([per_input, sides * per_input[0]], dtype=np.float64)
        sizes = abs(per_mva).max(axis=1)
        sizes = np.where(sizes > 1e-9, sizes, abs(per_input).max(axis=1, initial=0.0) / 100)
        sizes = np.where(sizes > 1e-9, sizes, 1.0)[:, None]
        per_mva, per_input, first = per_mva / sizes, per_input / sizes, len(state.outputs)
        every = np.hstack([per_mva.real, per_mva.imag, per_input / 100])[first:]
        self.groups = alike(every, list(map(_as_stated, self.bounds)))
        order = [*(first + group[0] for group in self.groups), *range(first)]
        self._slopes = Slopes(per_mva[order], per_input[order])
        self._output_sizes, self._sizes = sizes[:first, 0], sizes[first:, 0]

    @property
    def sources(self) -> Sequence[Source]:
        """The best first. Only the nodal prices show those of the ports."""
        others = self._optimum.ports.keys() - {GridValue("active", self._state.root)}
        return ("bids", "prices", "active prices")[bool(others) :]

    def fit(self, source: Source) -> _Fit:
        rows = list(self._rows(source))
        count, width = len(self.groups), len(self._slopes.per_mva) + len(self._ranges) + 1
        matrix = np.array([row for row, _, _ in rows]).reshape(-1, width)
        low, high = np.array([ends for _, *ends in rows]).reshape(-1, 2).T
        sizes = np.maximum(abs(matrix).max(axis=1), 1.0)
        used = np.flatnonzero((np.arange(width) < count) | matrix.any(axis=0))
        matrix, signed = matrix[:, used] / sizes[:, None], count + len(self._ranges)
        found = Multipliers(matrix, low / sizes, high / sizes, int((used < signed).sum()))
        equations = matrix[low >= high]
        if source == "active prices":
            return _Fit(found, np.flatnonzero(np.diag(_freedom(equations, count)) > 1e-4).tolist())
        is_open = source == "bids" and bool(self._optimum.linked)
        is_open = is_open and bool((np.diag(_freedom(equations, count)) > 1e-4).any())
        if None not in self._optimum.ports.values():
            return _Fit(found, (), is_open)
        more = _freedom(equations, count) - _freedom(equations[:, :count], count)
        is_hidden = (np.diag(more) > 1e-4) | ~matrix[:, :count].any(axis=0)
        return _Fit(found, np.flatnonzero(is_hidden).tolist(), is_open)

    def sure_prices(self, found: _Fit) -> dict[Bound, Price | None]:
        """Where a full battery just keeps a limit, the price depends on other periods.

        It then lies between the one that leaves the battery out, and that of the market's duals.
        """
        least = self.prices(found)
        if not found.rests_on_stores:
            return least
        most = self.prices(self.fit("bids and stores"))
        return {
            bound: own
            if own and (other := most[bound]) and np.allclose(own, other, _FITS_NEARLY, 0.01)
            else None
            for bound, own in least.items()
        }

    def prices(self, found: _Fit) -> dict[Bound, Price | None]:
        fit, count = found.multipliers, len(self.groups)

        def costs(places: Collection[int], per: Callable[[int], float]) -> Vector:
            own = (sum(per(i) / self._sizes[i] for i in g if i in places) for g in self.groups)
            return np.pad(np.fromiter(own, float), (0, fit.best.size - count))

        bounds, lone = self.bounds, defaultdict[object, dict[int, int]](dict)
        by_size = costs(range(len(bounds)), lambda i: abs(bounds[i].limit) + 1e-6)
        by_size[:count] /= [len(group) for group in self.groups]
        together = fit.least(by_size).clip(min=0.0)
        alone, shared = defaultdict[Bound, float](float), defaultdict[Bound, float](float)
        for k, group in enumerate(self.groups):
            for i in group:
                shared[bounds[i]] += together[k] / self._sizes[i] / len(group)
            if not group[1:]:
                lone[_as_stated(bounds[group[0]])][group[0]] = k
        for own in (own for own in lone.values() if together[list(own.values())].any()):
            least = fit.least(costs(own, lambda _: 1.0)).clip(min=0.0)
            for i, k in own.items():
                alone[bounds[i]] += least[k] / self._sizes[i]
        unknown = {bounds[i] for k in found.hidden for i in self.groups[k]}
        return {b: None if b in unknown else Price(alone[b], x) for b, x in shared.items()}

    def _rows(self, source: Source) -> Iterator[tuple[Vector, float, float]]:
        optimum, state = self._optimum, self._state
        ends: defaultdict[tuple[GridValue, Coupling], list[float]]
        ends, known = defaultdict(lambda: [-math.inf, math.inf]), set(optimum.traded_at)
        units = ("mvar", "tap") * (source != "active prices") + ("mw",) * source.startswith("bids")
        for key, bid in optimum.bids.items():
            if bid.stops or bid.unit not in units:
                continue
            rises, falls = self._leeway(key, bid)
            if key in optimum.linked or bid.inclusive:
                is_priced = (rises and falls) or (source != "bids" and key in optimum.linked)
                known.update([bid.bus] if is_priced and bid.unit == "mw" else ())
                continue
            way = sign(bid.direction)
            own = ends[GridValue(bid.unit, bid.bus), self._coupling(key, way)]
            if falls if way > 0 else rises:
                own[0] = max(own[0], bid.price)
            if rises if way > 0 else falls:
                own[1] = min(own[1], bid.price)
        for (quantity, coupling), (low, high) in ends.items():
            if math.isfinite(low) or math.isfinite(high):
                yield self._worth(quantity, coupling), low, high
        for quantity in self._steered if units else ():
            yield self._worth(quantity), 0.0, 0.0
        for bus in sorted(known) if "mw" in units else state.index:
            price = optimum.nodal_prices()[bus]
            yield self._worth(GridValue("active", bus)), price, price
        for quantity, price in optimum.ports.items():
            if price is not None:
                row = 0 * self._worth(GridValue("active", state.root))
                place = state.outputs[quantity]
                row[len(self.groups) + len(self._ranges) + place] = 1.0
                yield row, *[price * self._output_sizes[place]] * 2

    def _leeway(self, key: int, bid: Bid) -> tuple[bool, bool]:
        """Whether a little more of it could clear, and a little less, with all choices held."""
        amount, near = self._optimum.activated.get(key, 0.0), _AT_AN_END * bid.volume_mw + 1e-8
        rises, falls = amount < bid.volume_mw - near, self._optimum.bought.get(key, 0.0) > near
        if not (bid.min_mw or is_dependent(bid)):
            return rises, falls
        falls = falls and amount > least_activation_mw(bid) + near
        return rises and amount > near, falls and (rises or not bid.multipart)

    @cached_property
    def _ranges(self) -> dict[int, int]:
        """The place of each inverter's range that is used up, by the key of its bid."""
        activated, keys = self._optimum.activated, list[int]()
        for key, bid in self._optimum.bids.items():
            if bid.firm is not None:
                most = bid.firm + sum(w * activated.get(k, 0.0) for k, w in bid.backing)
                keys += [key] * (activated.get(key, 0.0) >= most - _AT_AN_END * bid.volume_mw)
        return {key: place for place, key in enumerate(keys)}

    @cached_property
    def _backs(self) -> dict[int, list[tuple[int, float]]]:
        backs = defaultdict[int, list[tuple[int, float]]](list)
        for key in self._ranges:
            for other, weight in ((key, -1.0), *self._optimum.bids[key].backing):
                backs[other].append((key, weight))
        return backs

    def _coupling(self, key: int, way: float) -> Coupling:
        return tuple((other, way * weight) for other, weight in self._backs.get(key, ()))

    def _worth(self, quantity: GridValue, coupling: Coupling = ()) -> Vector:
        """Of a unit more of it, for each of the unknowns."""
        state, slopes, count = self._state, self._slopes, len(self.groups)
        if quantity in state.inputs:
            own = -slopes.per_input[:, state.inputs[quantity]]
        else:
            mva = {"mw": complex(1, state.grid.mvar_per_mw), "mvar": 1j, "active": 1}[quantity.kind]
            own = -(slopes.per_mva[:, state.index[quantity.place]].conj() * mva).real
        ranges = np.zeros(len(self._ranges))
        for key, weight in coupling:
            ranges[self._ranges[key]] += weight
        cancels = float(state.grid.holds_mvar and quantity.kind == "mvar")
        return np.concatenate([own[:count], ranges, own[count:], [cancels]])


def _is_free_tap(bid: Bid) -> bool:
    return bid.unit == "tap" and not bid.stops


def _as_stated(bound: Bound) -> Bound:
    """One rating holds in every outage."""
    return bound._replace(outage="")


def _freedom(equations: Vector, count: int) -> Vector:
    """The projection onto the ways in which the first `count` unknowns can change unseen."""
    padded = np.pad(equations, ((0, 1), (0, 0)))
    _, sizes, directions = np.linalg.svd(np.linalg.qr(padded, mode="r"))
    free = np.pad(directions[np.count_nonzero(sizes > 1e-5) :, :count], ((0, 1), (0, 0)))
    _, sizes, directions = np.linalg.svd(free, full_matrices=False)
    return directions[sizes > 1e-3].T @ directions[sizes > 1e-3]
