"""How often a period's draws break each limit, and the band in which they keep its grid."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..arrays import Vector
from ..formulations.cases import KINDS, Cases
from ..grids.limits import JOINT_TOLERANCE, SAFETY_TOLERANCE, BrokenLimit, Kind
from .tree import Tree, Varied

BAND = (0.05, 0.5, 0.95)
_Name = tuple[Kind, str, bool]
_NO_SOLUTION: _Name = ("collapse", "the power flow", False)


class Judged(NamedTuple):
    by_limit: dict[_Name, np.ndarray]
    """Whether each draw breaks it."""
    band: tuple[Vector, ...]


class Tally:
    def __init__(self, tree: Tree, is_joint: bool) -> None:
        self._tree, state = tree, tree.state
        ports = [own.stated for own in tree.port_limits]
        self._tolerance = np.r_[state.tolerance, np.full(len(ports), 10 * SAFETY_TOLERANCE)]
        if is_joint:
            # As in the verdict, the ports agree only so well.
            rows = state.limit_rows()
            rounding = JOINT_TOLERANCE * abs(np.r_[rows.stated, ports]).clip(0.1, 1.0)
            rounding[np.flatnonzero(rows.kind == KINDS.index("voltage"))] = 2e-4
            self._tolerance = np.maximum(self._tolerance, rounding)
        self._unsafe: list[np.ndarray] = []
        self._counts = Counter[_Name]()
        self.voltages_pu = self.loadings_pct = np.zeros((len(BAND), 0))
        """The `BAND`'s quantiles, by bus and by line. They are of the first batch."""

    def judge(self, found: Varied, ratings: Vector | None) -> Judged:
        solved = found.cases.solved
        broken, by_limit = (
            (found.excess > self._tolerance) & solved[:, None],
            {_NO_SOLUTION: ~solved},
        )
        for row in np.flatnonzero(broken.any(axis=0)).tolist():
            limit = self._tree.limit(row)
            key = limit.kind, limit.element, bool(limit.outage)
            by_limit[key] = broken[:, row] | by_limit.get(key, False)
        return Judged(by_limit, () if self._unsafe else self._band(found.cases, ratings))

    def add(self, judged: Judged, is_lost: np.ndarray) -> None:
        """In a draw that `is_lost`, the grids have not come to agree."""
        by_limit = judged.by_limit | {_NO_SOLUTION: judged.by_limit[_NO_SOLUTION] | is_lost}
        self._counts += {key: int(own.sum()) for key, own in by_limit.items()}
        if not self._unsafe:
            self.voltages_pu, self.loadings_pct = judged.band
        self._unsafe.append(np.any(list(by_limit.values()), axis=0))

    @property
    def unsafe(self) -> bytes:
        """A bit for each draw."""
        return np.packbits(np.concatenate(self._unsafe)).tobytes()

    @property
    def broken(self) -> tuple[BrokenLimit, ...]:
        counts = sorted(self._counts.items())
        return tuple(BrokenLimit(kind, name, count, out) for (kind, name, out), count in counts)

    def _band(self, cases: Cases, ratings: Vector | None) -> tuple[Vector, ...]:
        """A line with no rating has no loading."""
        lines = self._tree.state.grid.lines
        limits = np.array([(x.limit_mw, x.limit_mva) for x in lines], float).reshape(-1, 2).T
        with np.errstate(all="ignore"):
            loadings = np.fmax(cases.flows_mw / limits[0], cases.flows_mva / limits[1])
            loadings = 100 * loadings / (1.0 if ratings is None else ratings)
        places = np.round(np.array(BAND) * (len(loadings) - 1)).astype(int)
        return tuple(
            np.sort(own.T.astype(np.float32, order="C"))[:, places].T.astype(float)
            for own in (cases.voltages_pu, loadings)
        )
