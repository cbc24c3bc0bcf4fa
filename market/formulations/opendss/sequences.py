"""A bus's phases as one balanced voltage, and how far they are from that."""

from typing import Any

import numpy as np

from ...arrays import Indices
from ..nonlinear.flow import Phasors
from .layout import Layout

_FORWARD = np.exp(2j * np.pi / 3 * np.arange(3))
# With no load, three nodes that are less balanced than this are not three phases.
_MOST_UNBALANCE = 0.25


class Sequences:
    """The positive one is that in which a bus's phases follow each other with no load."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        names = [name for name, own in layout.places.items() if len(own) == 3]
        nodes: Indices = np.array([layout.places[name] for name in names], np.intp).reshape(-1, 3)
        forward, backward = (abs(layout.idle[nodes] @ own) for own in (_FORWARD, _FORWARD.conj()))
        kept = np.minimum(forward, backward) < _MOST_UNBALANCE * np.maximum(forward, backward)
        self.buses = {name: i for i, name in enumerate(np.array(names)[kept].tolist())}
        """The place of each that has three phases."""
        self._nodes = nodes[kept]
        self._weights = np.where((forward > backward)[kept, None], _FORWARD, _FORWARD.conj()) / 3

    def balanced(self, place: str) -> tuple[Indices, Phasors]:
        """The nodes and weights whose sum is the positive sequence, or with fewer phases their
        mean, once each is turned onto the first."""
        if place in self.buses:
            return self._nodes[self.buses[place]], self._weights[self.buses[place]]
        nodes = np.array(self._layout.places[place], np.intp)
        sixths = np.angle(self._layout.idle[nodes] / self._layout.idle[nodes[0]]) / (np.pi / 3)
        return nodes, (np.exp(-1j * np.pi / 3 * sixths.round()) / nodes.size).astype(complex)

    def unbalances(self, unknowns: Phasors) -> Phasors:
        """The negative over the positive sequence at each of `buses`, along the last axis."""
        v = unknowns[..., self._nodes]
        return (v * self._weights.conj()).sum(axis=-1) / (v * self._weights).sum(axis=-1)

    def slopes(self, unknowns: Phasors) -> Any:
        """Of those, by the unknowns."""
        from scipy.sparse import csr_array

        positive = (unknowns[self._nodes] * self._weights).sum(axis=1, keepdims=True)
        own = (self._weights.conj() - self.unbalances(unknowns)[:, None] * self._weights) / positive
        starts, shape = 3 * np.arange(len(own) + 1), (len(own), unknowns.size)
        return csr_array((own.ravel(), self._nodes.ravel(), starts), shape)
