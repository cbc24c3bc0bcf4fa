"""Under `--samples`: the power flow of all grids together, for a batch of draws at a time.

Every agent finds the same errors from the seed. A DSO sends what its port draws in each draw. If
its voltages or angles follow the grid above, it gets those back, until both sides agree.
"""

from collections.abc import Sequence
from itertools import count

import numpy as np

from ...market.arrays import Vector
from ...market.errors import InfeasibleError, RunError
from ...market.formulations.cases import Changes
from ...market.risk.errors import Errors, drawn_errors
from ...market.risk.tally import Judged, Tally
from ...market.risk.tree import Tree
from ..conversation import Repeat, Script
from ..messages import Disclosure, Message, PortResponse
from ..roles.operator import Side
from .margins import DEVIATIONS, errors_of, hear_deviations

# Draws × periods in a message, and draws × limits in memory.
_MOST_SENT, _MOST_HELD, _MOST_DRAWS = 200_000, 4_000_000, 1000
# In MW, Mvar, per cent and hundredths of a radian.
_AGREED, _MOST_SWEEPS = 1e-4, 25


class PortInDraws(Message, frozen=True):
    """For each draw, 32-bit floats: how far each axis lies from its DSO's `response`, and the most
    by which the two sides of a port further down differ."""

    changes: bytes

    def discloses(self) -> Disclosure:
        return {"errors": 1}, "its flow in each draw"


class GivenInDraws(Message, frozen=True):
    """The same for the given axes alone. With none, the batch has ended."""

    changes: bytes = b""

    def discloses(self) -> Disclosure:
        return {"errors": int(bool(self.changes))}, "the voltages at its substations in each draw"


DRAWING: Script = (
    *DEVIATIONS,
    ("dso", PortResponse, "tso"),
    Repeat(("dso", PortInDraws, "tso"), ("tso", GivenInDraws, "dso")),
)


async def judge_draws(side: Side, draws: int, seed: int, periods: int) -> Tally:
    """`periods` is how many travel together."""
    operator, told = side.operator, await hear_deviations(side)
    errors = errors_of(operator, [own for each in told.values() for own in each])
    tree = Tree(operator.with_plants_in_range(operator.grid_alone()), side.system, side.name)
    tree.ports = {dso: port.joint for dso, port in operator.below.items()}
    known = operator.above.joint or operator.above.split_mw
    tree.axes[: len(known)] = known
    below = {dso: (await side.receive(dso, PortResponse)).response for dso in sorted(tree.ports)}
    try:
        tree.reduce(below)
    except InfeasibleError as error:
        raise RunError(f"{side.when}there is nothing to draw around, as {error}") from None
    if parent := side.system.parents.get(side.name, ""):
        side.send(parent, PortResponse(tree.response()))
    tally, size = Tally(tree, side.system.is_joint), min(max(_MOST_SENT // periods, 1), _MOST_DRAWS)
    for first in range(0, draws, size):
        batch = range(first, min(first + size, draws))
        drawn = {group: drawn_errors(seed, group, side.period, batch) for group in errors.groups}
        await _agree(side, _Batch(tree, tally, errors, drawn, len(batch)), parent)
    return tally


class _Batch:
    def __init__(
        self, tree: Tree, tally: Tally, errors: Errors, drawn: dict[int, Vector], size: int
    ) -> None:
        self.tree, self.size, self._tally = tree, size, tally
        self._errors, self._drawn = errors, drawn
        step = max(_MOST_HELD // max(tree.state.excess.size, len(tree.state.index)), 1)
        self._parts = [range(size)[first : first + step] for first in range(0, size, step)]
        self._judged: list[Judged] = []

    def run(self, given: Vector, ports: dict[str, Vector]) -> tuple[Vector, Vector]:
        """The axes above, and those below."""
        self._judged, above, below = [], [], []
        for part in (slice(own.start, own.stop) for own in self._parts):
            own = {dso: axes[part] for dso, axes in ports.items()}
            found = self.tree.vary(changes := self._changes(part), given[part], own)
            self._judged.append(self._tally.judge(found, changes.ratings))
            above.append(found.port)
            below.append(found.below)
        return np.vstack(above), np.vstack(below)

    def keep(self, is_lost: np.ndarray) -> None:
        """The last run."""
        for judged, part in zip(self._judged, self._parts, strict=True):
            self._tally.add(judged, is_lost[part.start : part.stop])

    def _changes(self, part: slice) -> Changes:
        drawn = {group: own[part] for group, own in self._drawn.items()}
        return self._errors.at(drawn, part.stop - part.start)


async def _agree(side: Side, batch: _Batch, parent: str) -> None:
    """An operator that is given no axis leads those below it that are."""
    tree, size = batch.tree, batch.size
    tied = {dso: list(sent.given) for dso, sent in tree.told.items() if sent.given}
    given, ports = np.tile(tree.axes[tree.given], (size, 1)), dict[str, Vector]()
    for sweep in count(1):
        apart = np.zeros(size)
        for dso in tied if ports else tree.told:
            changes = _floats(
                (await side.receive(dso, PortInDraws)).changes, size, tree.told[dso].at, 1
            )
            ports[dso], apart = changes[:, :-1], np.maximum(apart, changes[:, -1])
            if dso not in tied:
                side.send(dso, GivenInDraws())
        above, below = batch.run(given, ports)
        for dso, own in tree.ports_after(below, 0 * given).items():
            apart = np.maximum(
                apart, abs(own - ports[dso])[:, tied.get(dso, [])].max(1, initial=0.0)
            )
        is_over, wanted = apart.max() <= _AGREED or sweep == _MOST_SWEEPS, given
        if parent and (tree.given or is_over):
            told = np.c_[above - tree.port[:, 0], apart * bool(tree.given)]
            side.send(parent, PortInDraws(told.astype("<f4").tobytes()))
            order = (await side.receive(parent, GivenInDraws)).changes
            is_over = not order
            wanted = _floats(order, size, tree.port[tree.given, 0]) if order else given
        following, given = tree.ports_after(below, wanted - given), wanted
        for dso, own in tied.items():
            changes = (following[dso] - tree.told[dso].at)[:, own].astype("<f4")
            side.send(dso, GivenInDraws(b"" if is_over else changes.tobytes()))
        if is_over:
            return batch.keep((apart > _AGREED) & (not tree.given))


def _floats(data: bytes, rows: int, origin: Sequence[float] | Vector, more: int = 0) -> Vector:
    """With `more` columns, whose origin is 0."""
    start = np.concatenate([origin, np.zeros(more)])
    if (
        len(data) != 4 * rows * start.size
        or not np.isfinite(own := np.frombuffer(data, "<f4")).all()
    ):
        raise RunError(f"a batch needs {start.size} finite numbers for each of {rows:,} draws")
    return start + own.reshape(rows, -1)
