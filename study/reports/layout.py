"""Where to draw a grid's buses, of which no coordinates are known."""

from collections.abc import Sequence

import networkx as nx

# Kamada and Kawai's layout needs memory and time in the square of the buses.
_MOST_MESHED_BUSES = 400

Places = dict[str, tuple[float, float]]


def place_buses(lines: Sequence[tuple[str, str]], root: str | None = None) -> Places:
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
