"""Where to draw a grid's buses: at their coordinates, or else as its lines suggest."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import networkx as nx
import numpy as np

# Kamada and Kawai's layout needs memory and time in the square of the buses.
_MOST_MESHED_BUSES = 400

Places = dict[str, tuple[float, float]]
Ends = Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Layout:
    points: np.ndarray
    """A row of x and y for each bus."""
    is_map: bool
    guessed: int = 0
    """How many buses of a map have no coordinates of their own."""

    def free_directions(self, ends: Iterable[tuple[int, int]], buses: Sequence[int]) -> list[float]:
        """For an arrow at each of these buses: the angle that is furthest from all else there."""
        size = np.maximum(np.ptp(self.points, axis=0), 1e-9)
        # A drawing is stretched to fill a panel, which is about twice as wide as it is high.
        scale = (east_scale(self.points), 1) if self.is_map else (2, 1) / size
        at = (self.points * scale) @ (1, 1j)
        taken: dict[int, list[float]] = {bus: [] for bus in buses}
        for a, b in ends:
            for own, other in ((a, b), (b, a)):
                if own in taken:
                    taken[own].append(cmath.phase(at[other] - at[own]))
        found = []
        for bus in buses:
            angles = sorted(own % math.tau for own in taken[bus]) or [0.0]
            gaps = np.diff([*angles, angles[0] + math.tau])
            found.append(float(angles[gaps.argmax()] + gaps.max() / 2))
            taken[bus].append(found[-1])
        return found


def lay_out(buses: Sequence[str], lines: Ends, known: Places, root: str | None) -> Layout:
    if 2 * len(known) < len(buses) or len(set(known.values())) < 2:
        drawn = _drawn(tuple(lines), root)
        below = min(y for _, y in drawn.values()) - 1
        alone = {bus: (i, below) for i, bus in enumerate(b for b in buses if b not in drawn)}
        return Layout(np.array([drawn.get(bus) or alone[bus] for bus in buses], float), False)
    places = _apart(_completed(buses, lines, known), lines)
    return Layout(np.array([places[bus] for bus in buses]), True, len(buses) - len(known))


def in_degrees(points: np.ndarray) -> bool:
    """Whether they could be longitudes and latitudes. Nothing in a scenario says so."""
    return bool((np.abs(points) <= (180, 80)).all())


def east_scale(points: np.ndarray) -> float:
    """The length of a unit of x, in units of y."""
    middle = (points[:, 1].min() + points[:, 1].max()) / 2
    return math.cos(math.radians(middle)) if in_degrees(points) else 1.0


def _completed(buses: Sequence[str], lines: Ends, known: Places) -> Places:
    """A bus without a place goes between its neighbours, or else to the middle of the map."""
    graph, places = nx.Graph(list(lines)), dict(known)
    for layer in nx.bfs_layers(graph, [bus for bus in known if bus in graph]):
        lacking = (bus for bus in layer if bus not in places)
        places |= {bus: _mean(places[b] for b in graph[bus] if b in places) for bus in lacking}
    return places | dict.fromkeys((b for b in buses if b not in places), _mean(known.values()))


def _mean(places: Iterable[tuple[float, float]]) -> tuple[float, float]:
    x, y = np.mean(list(places), axis=0)
    return float(x), float(y)


def _apart(places: Places, lines: Ends) -> Places:
    """Buses that share a place, as a transformer's do, go on a small circle around the first."""
    points = np.array([*places.values()])
    east, size = east_scale(points), np.ptp(points, axis=0).max()
    lengths = [length for a, b in lines if (length := math.dist(places[a], places[b]))]
    radius = min(0.4 * float(np.median(lengths or [size])), 0.05 * size)
    sharing = defaultdict(list)
    for bus, place in places.items():
        sharing[place].append(bus)
    moved = dict(places)
    for (x, y), (_, *others) in sharing.items():
        for i, bus in enumerate(others):
            step = cmath.rect(radius, math.tau * (i / len(others) - 0.1))
            moved[bus] = x + step.real / east, y + step.imag
    return moved


@lru_cache(maxsize=64)
def _drawn(lines: tuple[tuple[str, str], ...], root: str | None) -> Places:
    """The runs of a comparison have the same grids, and so have many DSOs of a generated case."""
    return place_buses(lines, root)


def place_buses(lines: Ends, root: str | None = None) -> Places:
    graph = nx.Graph()
    graph.add_nodes_from([root] if root else [])
    graph.add_edges_from(lines)
    if nx.is_forest(graph) or len(graph) > _MOST_MESHED_BUSES or not nx.is_connected(graph):
        return _as_feeders(graph)
    start = {bus: (x, y + 0.1 * x * x) for bus, (x, y) in _as_feeders(graph).items()}
    layouts = [nx.kamada_kawai_layout(graph, pos=pos) for pos in (None, start)]
    placed = [{bus: (float(x), float(y)) for bus, (x, y) in found.items()} for found in layouts]
    return min(placed, key=lambda places: _unevenness(graph, places))


def _unevenness(graph: nx.Graph, places: Places) -> float:
    lengths = [abs(complex(*places[a]) - complex(*places[b])) for a, b in graph.edges]
    return max(lengths) / max(min(lengths), 1e-9)


def _as_feeders(graph: nx.Graph) -> Places:
    """The longest path runs from left to right, and each lateral has a row, so none cross."""
    places: Places = {}
    row = 0
    for root in graph:
        if root in places:
            continue
        tree = nx.bfs_tree(graph, root)
        reach: dict[str, int] = {}
        for bus in reversed(list(tree)):
            reach[bus] = 1 + max((reach[child] for child in tree[bus]), default=0)
        ahead = [(root, 0)]
        while ahead:
            bus, depth = ahead.pop()
            places[bus] = (depth, -row)
            ahead += [(child, depth + 1) for child in sorted(tree[bus], key=reach.__getitem__)]
            row += not tree[bus]
    return places
