"""What a grid's injections do if the forecast is wrong, as functions of each group's error ε."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import Vector
from ..formulations.cases import Changes, Powers
from ..grids.grid import Grid
from ..record import Record

STEPS = np.arange(-300, 301) / 50
"""The values of ε at which a function is taken. Beyond them it stays as it is."""


class Deviation(Record, frozen=True, omit_defaults=True):
    """What an FSP injects at a bus beyond its plan. It is linear between the points."""

    bus: str
    group: int
    errors: tuple[float, ...]
    amounts: tuple[float, ...]
    unit: Literal["mw", "mvar"] = "mw"
    capped_by: str = ""
    """Before the market: the bid that fixes this output at its plan, if any of it clears."""


class Source(NamedTuple):
    """An amount that follows one group's error, and what a unit of it changes."""

    group: int
    errors: Sequence[float] | Vector
    amounts: Sequence[float] | Vector
    mva: Powers
    parts: tuple[Powers, ...] = ()
    ratings: Vector | None = None
    shape: int | None = None
    """Its place among those of a feeder's script."""


def group_number(name: str) -> int:
    """The same for every agent, and no word that another could read."""
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:4]) % 10**9


def drawn_errors(seed: int, group: int, period: int, draws: range) -> Vector:
    """Each agent finds the same, however the draws are cut into batches."""
    return np.random.default_rng([seed, group, period]).standard_normal(draws.stop)[draws.start :]


def corners(amounts: Vector) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The errors and the amounts that describe a function over the `STEPS`."""
    bends = abs(np.diff(amounts, 2)) > 1e-10 * abs(amounts).max()
    kept = np.r_[True, bends, True]
    return tuple(STEPS[kept].tolist()), tuple((amounts[kept] + 0.0).tolist())


def sources_of(grid: Grid, deviations: Sequence[Deviation]) -> list[Source]:
    index = {bus.name: i for i, bus in enumerate(grid.buses)} if deviations else {}
    units, sources = {"mw": complex(1, grid.mvar_per_mw), "mvar": 1j}, []
    for own in deviations:
        mva = np.zeros(len(index), complex)
        mva[index[own.bus]] = units[own.unit]
        sources.append(Source(own.group, own.errors, own.amounts, mva))
    return sources


class Errors:
    def __init__(self, grid: Grid, sources: Sequence[Source]) -> None:
        from scipy.sparse import csr_array

        self._sources, self.groups = sources, sorted({own.group for own in sources})
        buses, lines = np.zeros(len(grid.buses), complex), np.zeros(len(grid.lines))
        self._mva = csr_array(np.reshape([own.mva for own in sources], (-1, buses.size)) + 0j)
        self._parts = [
            np.array([own.parts[i] if own.parts else buses for own in sources])
            for i in range(2 * any(own.parts for own in sources))
        ]
        ratings = [lines if own.ratings is None else own.ratings for own in sources]
        self._ratings = np.array(ratings) if any(map(np.any, ratings)) else None
        self._shapes = None
        if grid.feeder and any(own.shape is not None for own in sources):
            places = np.arange(len(grid.feeder.shapes))
            self._shapes = csr_array(np.array([places == own.shape for own in sources], float))

    def at(self, errors: Mapping[int, Vector], count: int) -> Changes:
        """In so many cases, with each group's ε in each."""
        each = [np.interp(errors[own.group], own.errors, own.amounts) for own in self._sources]
        amounts = np.reshape(each, (-1, count)).T
        return Changes(
            np.ascontiguousarray(amounts @ self._mva),
            tuple(np.asarray(amounts @ own, complex) for own in self._parts),
            None if self._ratings is None else 1 + amounts @ self._ratings,
            None if self._shapes is None else amounts @ self._shapes,
        )
