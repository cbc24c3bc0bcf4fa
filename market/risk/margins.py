"""The margins with which an operator's grid is unsafe in at most some share of a period's draws.

Each limit's margin is a number of its own errors' spreads. That number is the least with which no
dispatch of the `Outlook` is unsafe too often, so limits that err together share one risk. A limit
whose margin is cheap may get a wider one, which leaves more of the risk to the dear ones: this is
the risk allocation of Ono and Williams (2008).
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence, Set
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import numpy as np

from ..arrays import Vector
from ..bids.bid import Bid
from ..grids.grid import Grid
from ..joint.response import Effects, Response
from ..ports import Axes
from ..system import System
from .errors import Errors
from .outlook import Dispatch, Outlook
from .tree import Tree

KNOTS = np.array([-4.0, -2.5, -1.6, -0.8, 0.8, 1.6, 2.5, 4.0])
"""The errors at which operators tell each other a group's effects."""
ByGroup = Mapping[int, Sequence[Effects]]
"""Then by knot."""
# In spreads: the most that a cheap margin gets beyond a dear one, and all beyond a lone limit's.
_LIFTS, _MOST_MORE, _CLOSE = (0.6, 1.2, 2.0), 2.5, 0.005
_MOST_STEPS, _HALVINGS = 12, 8


class Margins:
    """`errors` are its own grid's, if the bids at these places clear. They depend on that only
    where a plant `caps` its output. The `unsure` bids have rules that the outlook ignores."""

    def __init__(
        self,
        grid: Grid,
        system: System,
        name: str,
        bids: Sequence[Bid],
        errors: Callable[[Collection[int]], Errors],
        caps: Set[int],
        unsure: Collection[int],
        told: Mapping[str, tuple[Response, Sequence[Effects], ByGroup]],
    ) -> None:
        """Each child has `told` its expected port, its moves, and the effects on what it draws."""
        self.tree = tree = Tree(grid, system, name, bids)
        responses = {dso: own[0] for dso, own in told.items()}
        moves = {dso: own[1] for dso, own in told.items()}
        self._below = {dso: own[2] for dso, own in told.items()}
        self._outlook = outlook = Outlook(tree, bids, responses, moves)
        self._above: ByGroup = {}
        self.margins = np.zeros(tree.excess().size)
        """On the tree's `excess`."""
        self.is_short = False
        """Whether its bids cannot keep all the margins that it would need."""
        self.dispatches = outlook.settle(self.margins, self.margins)
        self._errors_if, self._caps, self._unsure = errors, caps, unsure
        self._capped = self._capped_by(self.margins)
        self._errors = errors(self._capped)
        self._follow()

    def expect(self, axes: Axes, effects: ByGroup) -> None:
        """The port above, and what all errors do to its given axes."""
        self._above = effects
        self._outlook.expect(axes)
        self.dispatches = self._outlook.settle(self.margins, self.margins)
        self._follow()

    def keep_to(self, risk: float) -> None:
        """A margin that curtails a plant may also cap it, and need then be no wider than that."""
        self._keep_to(risk)
        if not (capped := self._capped_by(full := self.margins)) > self._capped:
            return
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS):
            share = (low + high) / 2
            low, high = (low, share) if self._capped_by(share * full) >= capped else (share, high)
        self._errors, self.margins, self.is_short = self._errors_if(capped), 0 * full, False
        self._follow()
        self._keep_to(risk)
        self.margins = np.maximum(self.margins, high * full)
        self.dispatches = self._outlook.dispatches(self.margins)

    def _capped_by(self, margins: Vector) -> Set[int]:
        return self._caps and self._caps & self._outlook.sure_to_clear(margins, self._unsure)

    def _keep_to(self, risk: float) -> None:
        if not self._spreads.any():
            return
        z, outlook = NormalDist().inv_cdf(1 - risk), self._outlook
        outlook.settle(z * self._spreads, _MOST_MORE * self._spreads)
        if not self.tree.state.grid.physics.linear:
            self._follow()
        effects = self._effects[:, :, outlook.rows]
        count = 2 ** math.ceil(math.log2(max(4096 * min(len(effects), 4), 60 / risk)))
        weights = _knot_weights(len(effects), count)
        draws = np.asfortranarray(weights @ np.vstack(list(effects)))
        found = [self._least(z, np.zeros(self._spreads.size), draws, risk)]
        for lift in _LIFTS:
            if (lifts := self._lifts(found[0][1], z, lift))[outlook.rows].any():
                found.append(self._least(z, lifts, draws, risk))
        self.margins, self.dispatches = min(
            found, key=lambda own: round(sum(each.weight * each.cost for each in own[1]), 6)
        )
        missed, rows = self.dispatches[0].missed, outlook.rows
        if (is_short := (missed > 1e-7) & (self.margins[rows] > 0)).any():
            # With some room to spare, as the outlook is only roughly right.
            left = 0.95 * (self.margins[rows] - missed).clip(0)
            self.margins[rows[is_short]], self.is_short = left[is_short], True
            self.dispatches = outlook.dispatches(self.margins)

    def outlook_above(self) -> tuple[Response, tuple[Effects, ...], dict[int, tuple[Effects, ...]]]:
        """What the constructor takes of each child."""
        response = self.tree.response()
        middle, *others = map(self._outlook.port_at, self.dispatches)
        response = Response(_rounded(middle), response.given, response.slopes)
        moves = tuple(_rounded((own - middle)[response.drawn]) for own in others[-2:])
        return response, moves, self._by_group(self._on_port[:, :, response.drawn])

    def outlook_below(self, dso: str) -> tuple[Axes, dict[int, tuple[Effects, ...]]]:
        """What that child can `expect`."""
        ports, given = self._on_ports[dso], list(self.tree.told[dso].given)
        changes = (ports[1:] - ports[0]).reshape(-1, KNOTS.size, ports.shape[1])
        return _rounded(ports[0]), self._by_group(changes[:, :, given])

    def _by_group(self, effects: Vector) -> dict[int, tuple[Effects, ...]]:
        pairs = zip(self._groups, effects, strict=True)
        return {group: tuple(map(_rounded, own)) for group, own in pairs if abs(own).max() > 1e-7}

    def _follow(self) -> None:
        """Each group's error at each knot, by itself. The first case has none."""
        tree, told = self.tree, self.tree.told
        self._groups = groups = sorted(
            {*self._errors.groups, *self._above}.union(*self._below.values())
        )
        count = 1 + len(groups) * KNOTS.size

        def by_case(effects: ByGroup, width: int) -> Vector:
            zeros = np.zeros((KNOTS.size, width))
            return np.vstack([zeros[:1], *(effects.get(group, zeros) for group in groups)])

        errors = {group: by_case({group: KNOTS[:, None].tolist()}, 1)[:, 0] for group in groups}
        ports = {dso: np.tile(sent.at, (count, 1)) for dso, sent in told.items()}
        for dso, sent in told.items():
            ports[dso][:, sent.drawn] += by_case(self._below[dso], len(sent.drawn))
        given = tree.axes[tree.given] + by_case(self._above, len(tree.given))
        found = tree.vary(self._errors.at(errors, count), given, ports)
        self._on_ports = tree.ports_after(found.below, 0 * given)
        is_finite, shape = np.isfinite(found.excess[0]), (len(groups), KNOTS.size)
        excess = np.where(is_finite, found.excess, 0.0)
        self._effects, self._on_port = (
            (own[1:] - own[0]).reshape(*shape, own.shape[1]) for own in (excess, found.port)
        )
        # Near the middle, as far out a power flow may have no solution.
        steepest = (self._effects / abs(KNOTS)[:, None])[:, 1:-1].max(axis=1).clip(0)
        spreads = np.sqrt((steepest**2).sum(axis=0))
        noise = np.r_[tree.state.tolerance, np.zeros(len(tree.port_limits))] / 100 + 1e-7
        self._spreads = np.where(spreads > noise, spreads, 0.0)

    def _least(
        self, z: float, lifts: Vector, draws: Vector, risk: float
    ) -> tuple[Vector, list[Dispatch]]:
        """The narrowest margins of z + `lifts` spreads, for some z, and their dispatches."""
        low, high, best = 0.0, z + _MOST_MORE, None
        step = 0
        while True:
            step += 1
            margins = (z + lifts) * self._spreads
            found = margins, self._outlook.dispatches(margins)
            lack = max(self._lack(own, margins, draws, risk) for own in found[1])
            low, high, best = (low, z, found) if lack <= _CLOSE else (z, high, best)
            if not _CLOSE < abs(lack) < math.inf or high - low < _CLOSE or step == _MOST_STEPS:
                return best or found
            z = z + lack if low < z + lack < high else (low + high) / 2

    def _lack(self, dispatch: Dispatch, margins: Vector, draws: Vector, risk: float) -> float:
        """By how many spreads the margins that bind must grow for this dispatch."""
        rows = self._outlook.rows
        counts = (self._spreads[rows] > 0) & (dispatch.missed <= 1e-7)
        spreads, excess = self._spreads[rows][counts], dispatch.excess[counts]
        binds = (excess + margins[rows][counts]) / spreads > -_CLOSE
        over, allowed = (draws[:, counts] + excess) / spreads, int(risk * len(draws))
        elsewhere = (over[:, ~binds] > 1e-9).any(axis=1)
        if not binds.any() and elsewhere.sum() <= allowed:
            return -math.inf
        if not binds.any() or elsewhere.sum() > 0.9 * allowed:
            return _largest(over, allowed)
        return _largest(over[:, binds][~elsewhere], allowed - elsewhere.sum())

    def _lifts(self, dispatches: Sequence[Dispatch], z: float, most: float) -> Vector:
        """With independent errors, the density at a margin should be in proportion to its price.
        A limit that errs with a dear one gains nothing by a wider margin than that one's."""
        rows = self._outlook.rows
        prices = sum(own.weight * own.prices * (own.missed <= 1e-7) for own in dispatches)
        prices = np.asarray(prices) * self._spreads[rows]
        if not (priced := np.flatnonzero(prices > 1e-9)).size:
            return np.zeros(self._spreads.size)
        own = np.sqrt(z**2 + 2 * np.log(prices.max() / prices[priced])) - z
        ways = self._effects[:, -3] - self._effects[:, 2]
        ways = ways / np.linalg.norm(ways, axis=0).clip(1e-12)
        apart = np.sqrt(1 - (ways.T @ ways[:, rows[priced]]).clip(0, 1) ** 2)
        return (own + most * apart).min(axis=1).clip(0, most).round(3)


def _largest(over: Vector, beyond: int) -> float:
    """The value that only so many draws exceed, in any column."""
    return float(np.partition(over.max(axis=1), -beyond - 1)[-beyond - 1])


@lru_cache(maxsize=4)
def _knot_weights(groups: int, count: int) -> Any:
    """For each of some evenly spread draws, its weight on each group's knots."""
    from scipy.sparse import csr_array, hstack
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    # Its newer name, `rng`, is unknown to SciPy 1.13.
    points = Sobol(groups, seed=0).random(count)  # pyright: ignore[reportCallIssue]
    errors, knots = ndtri(points), np.insert(KNOTS, KNOTS.size // 2, 0)
    hats = np.delete(np.eye(knots.size), KNOTS.size // 2, axis=0)
    each = (np.column_stack([np.interp(own, knots, hat) for hat in hats]) for own in errors.T)
    return hstack(list(map(csr_array, each)), format="csr")


def _rounded(values: Vector) -> tuple[float, ...]:
    return tuple((values.round(8) + 0.0).tolist())
