"""An operator's reports and tables, with its lines called by their names."""

from collections.abc import Collection, Sequence

from msgspec.structs import replace

from ..market.grids.grid import Grid
from ..market.grids.limits import Violation
from ..market.grids.names import LineNames
from ..protocols.report import PeriodReport

WITH_A_NAME = ("flows", "ac_flows", "loading_bands", "controls")
"""The tables that have a line's ends, and its `name` too if the operator has any."""
_OF_LIMITS = {"forwarding": ("limit",), "envelopes": ("export_limit", "import_limit")}
Columns = Sequence[Collection[object]]


def named_report(report: PeriodReport, names: LineNames) -> PeriodReport:
    def named(found: tuple[Violation, ...]) -> tuple[Violation, ...]:
        return tuple(map(names.violation, found))

    ac, repair = report.ac, report.repair
    return replace(
        report,
        violations=named(report.violations),
        broken_limits=tuple(map(names.broken, report.broken_limits)),
        taps=names.taps(report.taps),
        ac=ac and replace(ac, violations=named(ac.violations)),
        repair=repair
        and replace(repair, mended=named(repair.mended), taps=names.taps(repair.taps)),
    )


class NamedColumns:
    def __init__(self, grid: Grid, by_line: Sequence[str], names: LineNames) -> None:
        self._names, self._by_line = names, by_line
        self._rated = [name for line, name in zip(grid.lines, by_line, strict=True) if line.most_mw]

    def __call__(self, table: str, headers: Sequence[str], columns: Columns) -> Columns:
        names, own = self._names, dict(zip(headers, columns, strict=False))
        for key in own.keys() & {"line", "outage", "element"}:
            own[key] = [names.element(str(label)) for label in own[key]]
        for key in _OF_LIMITS.get(table, ()):
            own[key] = [names.limit(str(label)) for label in own[key]]
        if table == "controls":
            rows = zip(own["kind"], map(str, own["at"]), strict=True)
            own["name"] = [names.changers[at] if kind == "ratio" else "" for kind, at in rows]
        elif table in WITH_A_NAME:
            own["name"] = self._rated if table == "loading_bands" else self._by_line
        return list(own.values())
