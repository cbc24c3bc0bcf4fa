"""A sweep's folder: its design, each result as it arrived, and the tables made from those."""

import re
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from ...market.errors import InputError
from ..comparisons.folder import change, extra_cost, inefficiency
from ..files.dataframes import frame_of_records
from ..files.json_files import read_stored
from ..results.display import Block, Line, as_html, as_text
from ..results.summary import FORECAST_COLUMNS, TIME_COLUMNS
from ..results.wording import counted, market_status_of
from .default_figures import default_figures, time_figures, with_a_cost
from .derived import CHANGES, changes, option_parts, references
from .design import Study
from .figures import Figure
from .forecast_figures import forecast_figures
from .measures import IF_ANY, MEASURES, Measured
from .outline import findings, tables
from .points import SweepPoint

if TYPE_CHECKING:
    from pandas import DataFrame

SWEEP_FORMAT = 1
SWEEP_FILE, POINTS_FILE = "sweep.json", "points.jsonl"
# One that stands alone, and is not part of a name such as dso69 or 3-4.
_FIGURE = re.compile(r"(?<!\S)-?\d[\d.,]*(e[+-]?\d+)?(?![\w-])")
_OF_LATENESS = re.compile(
    "^with a deadline of|^without what came late|(for|before) the deadline|no safe result in time"
)
_LATE = "something came late, or a search ran out of time; each run's note says what"


class Stored(msgspec.Struct, frozen=True):
    format: int
    fingerprint: str
    study: Study
    points: list[SweepPoint]


class Sweep:
    """The points that have finished. `Sweep(folder)` opens one that was stored earlier."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).resolve()
        self._stored = read_stored(Path(folder) / SWEEP_FILE, Stored, SWEEP_FORMAT)
        self._measured = read_points(self.folder)
        self.name, self.description = self._stored.study.name, self._stored.study.description
        self.missing = len(self._stored.points) - len(self._measured)
        """How many points have yet to run."""

    @cached_property
    def table(self) -> "DataFrame":
        """A row per point. `inefficiency`, its bound and the changes are fractions."""
        import pandas as pd

        points, label, rows = self._stored.points, self._stored.study.reference, []
        figures = {index: measured.figures for index, measured in sorted(self._measured.items())}
        against = references(points, label) if label else {}
        parts = [option_parts(point.options) for point in points]
        for index, own in figures.items():
            point = points[index]
            common = figures.get(point.benchmark)
            is_safe = common and market_status_of(common) == "safe"
            common_cost = common["total_cost"] if common and is_safe else None
            share = inefficiency(market_status_of(own), own.get("total_cost"), common_cost)
            row = {"point": index, **parts[index], **point.columns, **own}
            if label:
                row |= changes(own, figures.get(against.get(index, -1)))
            if common_cost and (bound := own.get("extra_cost_bound")) is not None:
                row["inefficiency_bound"] = change(common_cost + bound, common_cost)
            extra = extra_cost(market_status_of(own), own.get("total_cost"), common_cost)
            rows.append(row | {"inefficiency": share, "extra_cost": extra})
        design = dict.fromkeys(c for point in points for c in point.columns if c not in MEASURES)
        shares = ["inefficiency", "extra_cost", *(CHANGES if label else ())]
        columns = ["point", *design, *MEASURES[:3], *shares, *MEASURES[3:]]
        columns += [
            "inefficiency_bound",
            *dict.fromkeys(c for p in parts for c in p if c not in design),
        ]
        named = {name for figure in self._stored.study.figures for name in figure.columns}
        # Here 0 is a finding too.
        named |= {
            name for row in rows for name in (*FORECAST_COLUMNS, *TIME_COLUMNS) if name in row
        }
        for group in IF_ANY:
            if not any(name in named or row.get(name) for row in rows for name in group):
                columns = [name for name in columns if name not in group]
        table = pd.DataFrame(rows, columns=pd.Index(columns))
        return table.astype(dict.fromkeys([*shares, "inefficiency_bound", "total_cost"], float))

    @cached_property
    def history(self) -> "DataFrame":
        """The bounds or residuals of each iteration, beside its point's own columns."""
        rows = [
            {"point": index, **self._stored.points[index].columns, **row}
            for index, measured in sorted(self._measured.items())
            for row in measured.history
        ]
        return frame_of_records(rows, ("point", "period", "iteration"))

    @property
    def figures(self) -> list[Figure]:
        """Descriptions of what a report draws: the study's own figures, or a default set."""
        study, points = self._stored.study, [point.columns for point in self._stored.points]
        figures = study.figures or default_figures(points)
        if (label := study.reference) and not study.figures:
            title = f"Mean change in the net costs against {label}"
            figures.insert(1, Figure("table", title, values=(*CHANGES,), series=("case", "label")))
        added = (more(figures, self.table, points) for more in (forecast_figures, time_figures))
        return [*figures, *(figure for own in added for figure in own)]

    @property
    def warnings(self) -> list[str]:
        """Each warning and the runs that gave it. Those that differ only in figures are one.

        So are all that tell what a deadline did, which a study of deadlines expects.
        """
        kinds: dict[str, list[tuple[str, dict[str, Any]]]] = {}
        for index, measured in sorted(self._measured.items()):
            own, texts = measured.figures, measured.warnings
            if texts is None:
                cleared = own["status"] in ("safe", "unsafe")
                texts = [own["note"]] if cleared and own["note"] else []
            for text in dict.fromkeys(_LATE if _OF_LATENESS.search(t) else t for t in texts):
                run = text, self._stored.points[index].columns
                kinds.setdefault(_FIGURE.sub("", text), []).append(run)
        return [_told(runs) for runs in kinds.values()]

    def __repr__(self) -> str:
        return f"<Sweep {as_text(self._findings())}>"

    def _repr_html_(self) -> str:
        own = self._tables() if self._measured else ()
        return as_html([*self._findings(), Line(), *own])

    def _tables(self) -> list[Block]:
        points = [point.columns for point in self._stored.points]
        return list(tables(self.table, with_a_cost(self.figures, self.table, points)))

    def _findings(self) -> list[Block]:
        done = f"{len(self._measured):,} of {counted(len(self._stored.points), 'point')}"
        rest = "; the same sweep runs the rest" * bool(self.missing)
        return [Line(f"{self.name}: {done}{rest}", "title"), *findings(self.table, self.warnings)]


def _told(runs: list[tuple[str, dict[str, Any]]]) -> str:
    schemes, cases = (
        ", ".join(dict.fromkeys(columns[key] for _, columns in runs)) for key in ("scheme", "case")
    )
    first = ", the first" if len({text for text, _ in runs}) > 1 else ""
    return f"{counted(len(runs), 'run')} of {schemes} on {cases}{first}: {runs[0][0]}"


def read_points(folder: Path) -> dict[int, Measured]:
    path, measured = folder / POINTS_FILE, {}
    for number, line in enumerate(path.read_bytes().split(b"\n")[:-1] if path.exists() else (), 1):
        try:
            point = msgspec.json.decode(line, type=Measured)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise InputError(f"{path} line {number}: {error}") from None
        measured[point.point] = point
    return measured
