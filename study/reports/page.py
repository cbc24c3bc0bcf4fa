"""A page of HTML, built from the top down. All text that enters it is escaped here."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from string import Template

from matplotlib.figure import Figure

from ..files.folders import numbered, safe_name
from ..results.cost_split import CostSplit
from ..results.display import Table
from ..results.result import Result
from ..results.wording import printable
from .drawing import as_file, inline
from .packing import allowance, packed_json, packed_plotly

_FILTER_FROM_ROWS = 16
_MAP_SCRIPTS = ("map_scene.js", "map_traces.js", "map_readout.js", "map.js")
_FIGURE = re.compile(r"(?!\d{4}-\d\d)[\d.,−+e %*-]*")


@dataclass(frozen=True)
class Chart:
    name: str
    """The stem of its file."""
    figure: Figure
    caption: str


@dataclass(frozen=True)
class Badge:
    status: str


@dataclass(frozen=True)
class Folded:
    """A cell whose content shows on demand."""

    anchor: str
    summary: str
    content: str


Cell = str | Badge | Folded


class Page:
    def __init__(self, figure_format: str | None, public: bool) -> None:
        self.public = public
        self.private_read: set[str] = set()
        """The agents whose private folders the page draws on."""
        self.splits: Mapping[Path, CostSplit] = {}
        self.befores: Mapping[Path, Result | str] = {}
        """Both by run's folder. One that is read-only does not hold its own, nor any a failure."""
        self.files: dict[str, bytes] = {}
        self._format = figure_format
        self._title = ""
        self._verdict = ""
        self._blocks: list[str] = []
        self._sections: list[str] = []
        self._nested = False
        self._names: set[str] = set()
        self._has_map = False

    def verdict(self, title: str, tone: str, headline: str, remarks: Iterable[str] = ()) -> None:
        self._title = title
        items = "".join(f"<li>{_text(remark)}</li>" for remark in remarks)
        self._verdict = (
            f'<div id="verdict" class="{_css_class(tone)}"><p>{_text(headline)}</p>'
            f"<ul>{items}</ul></div>"
        )

    @contextmanager
    def nested(self) -> Iterator[None]:
        """Sections become parts of the last one."""
        self._nested = True
        yield
        self._nested = False

    def section(self, heading: str) -> None:
        if self._nested:
            self.subsection(heading)
            return
        self._sections.append(heading)
        self._blocks.append(f'<h2 id="section-{len(self._sections)}">{_text(heading)}</h2>')

    def subsection(self, heading: str) -> None:
        self._blocks.append(f"<h3>{_text(heading)}</h3>")

    def lead(self, text: str) -> None:
        """A section's answer in one sentence."""
        self._blocks.append(f"<p><b>{_text(text)}</b></p>")

    def note(self, text: str) -> None:
        if text:
            self._blocks.append(f'<p class="note">{_text(text.strip())}</p>')

    def facts(self, facts: Iterable[tuple[str, str]]) -> None:
        pairs = (f"<div><dt>{_text(k)}</dt><dd>{_text(v)}</dd></div>" for k, v in facts)
        self._blocks.append(f"<dl>{''.join(pairs)}</dl>")

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> None:
        rows = list(rows)
        numeric = [_holds_figures([row[i] for row in rows]) for i in range(len(header))]

        def line(tag: str, cells: Sequence[Cell]) -> str:
            starts = (f'<{tag} class="n">' if right else f"<{tag}>" for right in numeric)
            pairs = zip(starts, cells, strict=True)
            return f"<tr>{''.join(f'{start}{_cell(cell)}</{tag}>' for start, cell in pairs)}</tr>"

        search = (
            f'<label>Filter {_text(name)} <input type="search" placeholder="words to match">'
            "</label> <output></output>"
        )
        body = "\n".join(line("td", row) for row in rows)
        self._blocks.append(
            f'<div class="table" data-name="{_text(name)}">'
            f'{search if len(rows) >= _FILTER_FROM_ROWS else ""}<div class="scroll"><table>'
            f"<thead>{line('th', header)}</thead><tbody>{body}</tbody></table></div></div>"
        )

    def columns(self, name: str, columns: Mapping[str, Sequence[Cell]]) -> None:
        """A table of those that are not blank."""
        filled = {title: cells for title, cells in columns.items() if any(cells)}
        self.table(name, list(filled), zip(*filled.values(), strict=True))

    def printed(self, name: str, table: Table) -> None:
        """One that the terminal shows too."""
        self.table(name, [title.replace("\n", " ") for title in table.header], table.rows)

    def chart(self, chart: Chart, prefix: str = "", stands_in: bool = False) -> None:
        """One that `stands_in` for the map before it shows only in print and without scripts."""
        name = self._unique(f"{prefix} {chart.name}")
        svg = as_file(chart.figure, name, "svg")
        if self._format:
            content = svg if self._format == "svg" else as_file(chart.figure, name, self._format)
            self.files[f"{name}.{self._format}"] = content
        self._blocks.append(
            f'<figure data-name="{_text(name)}"{" data-stands-in" * stands_in}>'
            f'<div class="picture">{inline(svg)}</div>'
            f'<figcaption><span>{_text(chart.caption)}</span><button type="button">Save as SVG'
            "</button></figcaption></figure>"
        )

    def map(
        self, runs: Sequence[tuple[str, object]], first: int, looks: object, caption: str
    ) -> None:
        """Each run has its title, and what map.js draws of it."""
        self._has_map = True
        options = (
            f"<option{' selected' * (i == first)}>{_text(title)}</option>"
            for i, (title, _) in enumerate(runs)
        )
        block = Template(_source("map.html")).substitute(
            name=_text(self._unique("map")),
            looks=_text(json.dumps(looks)),
            runs="".join(options),
            caption=_text(caption),
            contents="".join(_stored("run", packed_json(content)) for _, content in runs),
        )
        self._blocks.append(block)

    def html(self) -> str:
        script = "\n".join(map(_source, ("page.js", *_MAP_SCRIPTS * self._has_map)))
        library, allowed = packed_plotly() if self._has_map else ("", "")
        links = (
            f'<a href="#section-{i}">{_text(heading)}</a>'
            for i, heading in enumerate(self._sections, start=1)
        )
        return Template(_source("page.html")).substitute(
            title=_text(self._title),
            style=_source("page.css"),
            script=script,
            allowed=f"{allowance(script)} {allowed}".strip(),
            library=library and _stored("plotly", library),
            tools="matplotlib" + " and Plotly" * self._has_map,
            verdict=self._verdict,
            sources=_text(self._sources()),
            links=" ".join(links),
            blocks="\n".join(self._blocks),
            version=version("flexrelay"),
        )

    def _unique(self, title: str) -> str:
        name = next(name for name in numbered(safe_name(title).lower()) if name not in self._names)
        self._names.add(name)
        return name

    def _sources(self) -> str:
        if not self.private_read:
            return "No agent's private folder was read for this page."
        names = sorted(self.private_read)
        more = f" and {len(names) - 4:,} more" if names[4:] else ""
        return (
            f"This page uses the private folders of {', '.join(names[:4])}{more}. "
            "With --public it leaves them unread."
        )


def _source(name: str) -> str:
    return (files(__package__ or "") / name).read_text(encoding="utf-8")


def _stored(kind: str, packed: str) -> str:
    return f'<script type="application/gzip" class="{kind}">{packed}</script>'


def _text(text: str) -> str:
    return escape(printable(text))


def _css_class(status: str) -> str:
    return _text(status.replace(",", "").replace(" ", "-"))


def _cell(cell: Cell) -> str:
    if isinstance(cell, Badge):
        return f'<span class="badge {_css_class(cell.status)}">{_text(cell.status)}</span>'
    if isinstance(cell, Folded):
        return (
            f'<details id="{_text(cell.anchor)}"><summary>{_text(cell.summary)}</summary>'
            f"<pre>{escape(printable(cell.content), quote=False)}</pre></details>"
        )
    return _text(cell)


def _holds_figures(column: Sequence[Cell]) -> bool:
    """A verdict may stand in for some of them."""
    cells = [cell for cell in column if not isinstance(cell, Badge)]
    return bool(cells) and all(isinstance(c, str) and _FIGURE.fullmatch(c) for c in cells)
