"""The figures that a sweep adds, where its study asks for none of their kind."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import msgspec

from ..results.summary import TIME_COLUMNS
from .figures import Figure, selected, title_of
from .seeds import UNSAFE_RUNS

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_SINGLE_RUNS = 24


def axes_of(points: Sequence[Mapping[str, Any]]) -> tuple[list[str], list[str]]:
    """The columns whose numbers vary, and those over which no mean is of use."""
    values: dict[str, set[float]] = {}
    alike: dict[tuple[str, str], list[Mapping[str, Any]]] = {}
    for point in points:
        alike.setdefault((point["case"], point["label"]), []).append(point)
        for name, value in point.items():
            if type(value) in (int, float) and name != "seed":
                values.setdefault(name, set()).add(value)

    # A run with an option and one without it are two things, as are two schemes under one label.
    def nature(point: Mapping[str, Any], name: str) -> object:
        return point[name] if isinstance(point.get(name), str) else name in point

    apart = [
        name
        for name in dict.fromkeys(name for point in points for name in point if name != "seed")
        if any(len({nature(point, name) for point in group}) > 1 for group in alike.values())
        or (name == "deadline" and len(values.get(name, ())) > 1)
    ]
    return [name for name, seen in values.items() if len(seen) > 1], apart


def with_a_cost(
    figures: Sequence[Figure], table: "DataFrame", points: Sequence[Mapping[str, Any]]
) -> list[Figure]:
    """With a table of the total cost, unless one of them gives that for some run."""
    for figure in (figure for figure in figures if figure.kind == "table"):
        shown = (figure.value,) if figure.x else figure.values
        if "total_cost" in shown and selected(table, figure)["total_cost"].notna().to_numpy().any():
            return list(figures)
    axes, apart = axes_of(points)
    over = [name for name in axes if name not in apart]
    if len(points) <= _MOST_SINGLE_RUNS:
        apart, over = [*apart, *over], []
    over += ["seed"] * (len({point.get("seed") for point in points}) > 1)
    title = f"Mean total cost (€) over {', '.join(over)}" if over else "Total cost (€)"
    cost = Figure("table", title, "case", value="total_cost", series=("label", *apart))
    return [*figures, msgspec.structs.replace(cost, over=_drawn(points))]


def _drawn(points: Sequence[Mapping[str, Any]]) -> str:
    """Under a deadline, the seed decides who is late."""
    seeds = {point.get("seed") for point in points if "deadline" in point}
    return "seed" * (len(seeds) > 1)


def default_figures(points: Sequence[Mapping[str, Any]]) -> list[Figure]:
    """For a study that names none, from its points' columns."""
    axes, apart = axes_of(points)
    over = ", ".join(name for name in axes if name not in apart)
    title = "Mean inefficiency (%)" + (f" over {over}" if over else "")
    make = partial(Figure, over=_drawn(points))
    figures = [make("table", title, "case", value="inefficiency", series=("label", *apart))]
    for x in axes:
        series = ("case", "label", *(name for name in apart if name != x))
        line = partial(make, "line", x=x, series=series, log_x=x == "deadline")
        figures.append(line(title=f"Cost by {title_of(x)}", y="total_cost"))
        if x == "deadline":
            figures.append(line(title=f"Unsafe runs by {title_of(x)}", y=UNSAFE_RUNS))
    if axes[1:] and set(apart) <= set(axes[:2]):
        figures.append(
            Figure("heatmap", "Inefficiency", axes[0], axes[1], "inefficiency", facet="label")
        )
    return figures


def time_figures(
    figures: Sequence[Figure], table: "DataFrame", points: Sequence[Mapping[str, Any]]
) -> list[Figure]:
    """A table of the simulated time and the late agents, if some run has such a figure."""
    known = [key for key in TIME_COLUMNS if key in table]
    if not known or any(name in known for figure in figures for name in figure.columns):
        return []
    axes, apart = axes_of(points)
    cases = ["case"] * (len({point["case"] for point in points}) > 1)
    series = (*cases, "label", *dict.fromkeys([*apart, *axes]))
    over = "seed" * (len({point["seed"] for point in points if "seed" in point}) > 1)
    return [Figure("table", "Time", values=(*known,), series=series, over=over)]
