"""The look that all figures share, and their way into SVG and PDF."""

import io
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from ..results.wording import printable

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, PINK = "#0072b2", "#e69f00", "#009e73", "#cc79a7"
SKY, VERMILION, INK, GREY = "#56b4e9", "#d55e00", "#222222", "#999999"
WIDTH_IN = 9.0
LIMIT: dict[str, Any] = {"color": VERMILION, "linestyle": "--", "linewidth": 0.9}
_COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, VERMILION, INK)
_MARKERS = "os^Dv<>PXp*"
_DASHES = ("-", "--", "-.", ":")
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A name may hold a `$`.
    "svg.fonttype": "none",
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-6, 10),
    "grid.color": "#e8e8e8",
    "figure.constrained_layout.hspace": 0.07,
    "legend.frameon": False,
    "lines.markersize": 4.5,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Whatever the caller's own matplotlib settings, which come back afterwards."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # An SVG's text is set by the browser, which has more fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def panels(count: int, columns: int = 2, height_in: float = 3.0) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH_IN, rows * height_in + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def series_style(index: int) -> dict[str, Any]:
    """Colour is never the only difference between two series."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
    }


def legend(figure: Figure, handles: Sequence[Artist] = ()) -> None:
    """One legend under all panels, from `handles` or else from what they have labelled."""
    found = handles or [h for axes in figure.axes for h in axes.get_legend_handles_labels()[0]]
    by_label = {str(handle.get_label()): handle for handle in found}
    if by_label:
        columns = max(1, min(len(by_label), 120 // (max(map(len, by_label)) + 7)))
        figure.legend(by_label.values(), by_label, loc="outside lower center", ncols=columns)


def logarithmic(axes: Axes, which: str) -> None:
    """With plain numbers, as matplotlib's own labels need the mathematics that is switched off."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    (axes.set_xscale if which == "x" else axes.set_yscale)("log")
    plain = FuncFormatter(lambda value, _: f"{value:,.0f}" if value >= 1000 else f"{value:zg}")
    low, high = sorted(axis.get_data_interval())
    axis.set_major_formatter(plain)
    axis.set_minor_formatter(plain if 0 < high < 10 * low else NullFormatter())


def ignore_rounding(axes: Axes) -> None:
    """Keep the solvers' rounding from being stretched until it looks like a trend."""
    low, high = axes.dataLim.intervaly
    if low <= high < low + 1e-6 * max(abs(low), 1):
        margin = max(0.01 * abs(high), 0.01)
        axes.set_ylim(low - margin, high + margin)


def whole_numbers(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def as_file(figure: Figure, name: str, kind: str) -> bytes:
    """The same figure always gives the same bytes."""
    buffer = io.BytesIO()
    undated = {"CreationDate": None} if kind == "pdf" else dict.fromkeys(("Date", "Creator"))
    with matplotlib.rc_context({"svg.hashsalt": name}):
        figure.savefig(buffer, format=kind, metadata=undated)
    return buffer.getvalue() if kind == "pdf" else printable(buffer.getvalue().decode()).encode()


def inline(svg: bytes) -> str:
    """Without the prologue, and without the numbered ids that would repeat within a page."""
    text = svg.decode()
    text = re.sub(r"<metadata>.*?</metadata>", "", text[text.index("<svg") :], flags=re.DOTALL)
    return re.sub(r'<g id="[\w.]+_\d+"', "<g", text)
