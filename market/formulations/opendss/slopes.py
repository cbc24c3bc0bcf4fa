"""How a solution follows the injections, from the engine's own matrices and load models.

The engine solves Y × V = I(V). Its I is nudged to find the slopes, so every kind of load and plant
counts as the engine has it.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Indices, Vector
from ..nonlinear.flow import Phasors
from .layout import Element, Layout

_NUDGE_PU = 1e-7
_ROUGH, _MOST_PASSES = 1e-4, 6


class Tangent:
    """Its quantities are a `Solution`'s unknowns: all but the last are `linear` × the voltages."""

    def __init__(
        self, volts: Phasors, jacobian: Any, linear: Any, sources: Any, latest: list[Any]
    ) -> None:
        """`latest` holds the last factors that any tangent of this circuit has made."""
        # A node that is cut off has no voltage to divide by, and nothing is injected there.
        self._volts: Phasors = np.where(volts == 0, 1.0, volts)
        self._jacobian, self._linear, self._latest = jacobian, linear, latest
        self._admittance, self._supplied = sources

    @cached_property
    def _factors(self) -> Any:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        self._latest[:] = [splu(csc_array(self._jacobian), relax=1, panel_size=1)]
        return self._latest[0]

    def drawn_per_mva(self) -> Phasors:
        """As `per_mva` for the MW drawn, but roughly. Another tangent's factors often do."""
        by_volts = (self._supplied.conj() - self._volts.conj() @ self._admittance) / 1e6
        right = by_volts.conj().view(float)
        adjoint = np.zeros_like(right)
        for factors in self._latest * _MOST_PASSES:
            adjoint += (step := factors.solve(right - adjoint @ self._jacobian, trans="T"))
            if abs(step).max() <= _ROUGH * abs(adjoint).max():
                break
        else:
            adjoint = self._factors.solve(right, trans="T")
        return 1e6 * (adjoint.view(complex) / self._volts).conj()

    def per_mva(self, gradients: Any) -> Phasors:
        """By node: per MW injected, and imaginary per Mvar. A sparse row of `gradients` says that
        a quantity changes by the real part of row × unknowns."""
        by_drawn = gradients[:, [-1]].toarray() / 1e6
        by_volts = (gradients[:, :-1] @ self._linear).toarray() + by_drawn * self._supplied.conj()
        by_volts -= by_drawn.conj() * (self._volts.conj() @ self._admittance)
        right = np.ascontiguousarray(by_volts.conj()).view(float).T
        adjoints = np.ascontiguousarray(self._factors.solve(right, trans="T").T).view(complex)
        return 1e6 * (adjoints / self._volts).conj()

    def changes(self, mva: Phasors) -> Phasors:
        """Of the unknowns, for each row of injections by node."""
        return self._changes(np.ascontiguousarray((1e6 * mva / self._volts).conj()))

    def with_source(self) -> Phasors:
        """The change of the unknowns for each share by which the source's voltage rises."""
        driving = self._supplied + self._admittance @ self._volts
        (change,) = self._changes(driving[None])
        change[-1] += self._volts @ driving.conj() / 1e6
        return change

    def _changes(self, amps: Phasors) -> Phasors:
        volts = np.ascontiguousarray(self._factors.solve(amps.view(float).T).T).view(complex)
        drawn = volts @ self._supplied.conj() - self._volts @ (self._admittance @ volts.T).conj()
        return np.c_[(self._linear @ volts.T).T, drawn / 1e6]


class Nudges:
    """The slopes of the currents that loads and plants inject at some nodes, which must include
    all of theirs."""

    def __init__(self, context: Any, layout: Layout, nodes: Indices) -> None:
        self._matrix, self._nodes, self._size = context.YMatrix, nodes + 1, len(layout.nodes) + 1
        self._steps = _NUDGE_PU * layout.base_v[nodes]
        # A load joins the nodes of one bus, so one node of every bus can be nudged at once.
        by_bus, places = defaultdict[str, list[int]](list), []
        for i, node in enumerate(nodes.tolist()):
            places.append(len(own := by_bus[layout.bus_of[node]]))
            own.append(i)
        turns = np.array(places) == np.arange(max(places) + 1)[:, None]
        self._nudges = np.r_[turns * self._steps, 1j * turns * self._steps]
        rows, columns = np.array([(a, b) for own in by_bus.values() for a in own for b in own]).T
        self._at = np.r_[(at := np.array(places)[columns]), at + len(turns)], np.r_[rows, rows]
        self._rows, self._columns = _real_places(rows, columns)

    def volts(self) -> Phasors:
        return self._array(self._matrix.GetVPointer())[self._nodes]

    def entries(self) -> tuple[Indices, Indices, Vector]:
        """At the engine's present solution: rows, columns and values, with each real part before
        its imaginary one."""
        matrix, nodes = self._matrix, self._nodes
        v, amps = self._array(matrix.GetVPointer()), self._array(matrix.GetIPointer())

        def injected(at: Phasors) -> Phasors:
            v[nodes] = at
            matrix.ZeroInjCurr()
            matrix.GetPCInjCurr()
            return amps[nodes]

        present = v[nodes]
        nudged = np.array([injected(own) for own in present + self._nudges])
        slopes = ((nudged - injected(present)) / self._steps)[self._at]
        return self._rows, self._columns, np.concatenate([slopes.real, slopes.imag])

    def _array(self, pointer: Any) -> Phasors:
        """The engine's own, which begins with the ground."""
        from dss_python_backend import ffi

        return np.frombuffer(ffi.buffer(pointer, 16 * self._size), complex)


class Admittances:
    def __init__(self, context: Any, layout: Layout, regulated: Iterable[tuple[str, int]]) -> None:
        from scipy import sparse

        self._context, self._layout, self._sparse = context, layout, sparse
        names = {name.lower() for name, _ in regulated}
        watched = {branch.element for branch in layout.branches if branch.rating_mva}
        elements = [own for own in layout.elements if own.name in watched]
        self._tapped = [own for own in elements if own.name.partition(".")[2] in names]
        tapped = {own.name for own in self._tapped}
        self._fixed = self._currents(own for own in elements if own.name not in tapped)
        self._fixed += sparse.diags_array(1 / layout.base_v, shape=self._fixed.shape)
        self._latest: list[Any] = []
        self._nudges = Nudges(context, layout, np.arange(len(layout.nodes)))

    def matrix(self) -> Any:
        """The engine's Y, as it stands."""
        size = len(self._layout.nodes)
        return self._sparse.csc_array(self._context.YMatrix.GetCompressedYMatrix(), (size, size))

    def linear(self) -> Any:
        """All but the last of a `Solution`'s unknowns, by the nodes' voltages."""
        return self._fixed + self._currents(self._tapped) if self._tapped else self._fixed

    def tangent(self, volts: Phasors) -> Tangent:
        """At the engine's present solution, which has these voltages."""
        y, (rows, columns, values) = self.matrix().tocoo(), self._nudges.entries()
        own, some = np.r_[y.data, 1j * y.data], values.nonzero()[0]
        places = map(np.append, _real_places(y.row, y.col), (rows[some], columns[some]))
        entries = np.concatenate([own.real, own.imag, -values[some]]), tuple(places)
        jacobian = self._sparse.coo_array(entries)
        return Tangent(volts, jacobian, self.linear(), self.sources(), self._latest)

    def _primitive(self, element: Element) -> Phasors:
        self._context.ActiveCircuit.SetActiveElement(element.name)
        flat = np.asarray(self._context.ActiveCircuit.ActiveCktElement.Yprim).view(complex)
        return flat.reshape(element.nodes.size, -1).T

    def _currents(self, elements: Iterable[Element]) -> Any:
        """The unknowns by the nodes' voltages, with these elements' currents alone."""
        layout, rows, columns, values = self._layout, [], [], []
        for own in elements:
            conductors = own.first + np.arange(size := own.nodes.size)
            rows += (len(layout.nodes) + conductors).repeat(size).tolist()
            columns += own.nodes.tolist() * size
            values += (layout.turns[conductors, None] * self._primitive(own)).ravel().tolist()
        shape = len(layout.nodes) + layout.turns.size, len(layout.nodes) + 1
        return self._sparse.csr_array((values, (rows, columns)), shape, complex)[:, 1:]

    def sources(self) -> tuple[Any, Phasors]:
        """Their admittance between the nodes, and the current that they supply to each."""
        size, rows, columns, values = len(self._layout.nodes) + 1, [], [], []
        supplied = np.zeros(size, complex)
        for own in self._layout.sources:
            values += self._primitive(own).ravel().tolist()
            rows += own.nodes.repeat(own.nodes.size).tolist()
            columns += own.nodes.tolist() * own.nodes.size
            amps = self._context.ActiveCircuit.ActiveCktElement.Currents
            np.add.at(supplied, own.nodes, -np.asarray(amps).view(complex))
        return self._sparse.csr_array((values, (rows, columns)), (size, size))[1:, 1:], supplied[1:]


def _real_places(rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """Of a complex entry's real part per real and per imaginary volt, and then its imaginary's."""
    rows, columns = 2 * rows, 2 * columns
    return (
        np.concatenate([rows, rows, rows + 1, rows + 1]),
        np.concatenate([columns, columns + 1, columns, columns + 1]),
    )
