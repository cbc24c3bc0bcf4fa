"""A sweep's folder that also holds the candidates, the terms, and the run with nothing built."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from ..files.dataframes import frame_of
from ..files.json_files import read_stored
from ..results.display import as_html, as_text
from ..results.result import Result
from ..sweeps.folder import Sweep
from .appraisal import WAITING, Appraisal, Ranking, appraised, with_standing
from .candidates import Candidate
from .outline import blocks, remarks
from .terms import Terms

if TYPE_CHECKING:
    from pandas import DataFrame

REINFORCE_FORMAT = 1
REINFORCE_FILE, BASE_FOLDER = "reinforce.json", "base"


class Stored(msgspec.Struct, frozen=True):
    format: int
    fingerprint: str
    """Of all that decides the runs, which the costs and the terms do not."""
    terms: Terms
    hours: float
    """What the case's totals are for, with each day at its weight."""
    cleared_hours: float
    has_ac: bool
    candidates: list[Candidate] = []
    """The sweep's points from 1 on. Point 0 has nothing built."""
    notes: list[str] = []
    """On how they were chosen."""


class Reinforcement:
    """The candidates and what each saves. `Reinforcement(folder)` opens one that was stored."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).resolve()
        self._stored = read_stored(Path(folder) / REINFORCE_FILE, Stored, REINFORCE_FORMAT)
        self.sweep = Sweep(folder)
        """The runs underneath, with all their figures."""

    @cached_property
    def base(self) -> Result:
        """The run with nothing built."""
        return Result(self.folder / BASE_FOLDER)

    @cached_property
    def table(self) -> "DataFrame":
        """A row for each candidate, best first. Money is in €."""
        money = Appraisal.__struct_fields__[3:10]
        return frame_of(Appraisal, self._ranking.rows).astype(dict.fromkeys(money, float))

    @property
    def notes(self) -> list[str]:
        """What the figures assume, and how to read them."""
        return remarks(self._ranking)

    @property
    def warnings(self) -> list[str]:
        """Each warning and the runs that gave it, as in `Sweep.warnings`."""
        return self.sweep.warnings

    @cached_property
    def _ranking(self) -> Ranking:
        own, measured = self._stored, self.sweep._measured
        runs = {index: with_standing(run.figures) for index, run in measured.items()}
        columns = self.sweep._stored.points[0].columns
        return Ranking(
            title=f"{columns['case']} under {columns['scheme']}",
            base=runs.get(0, WAITING),
            rows=appraised(own.candidates, runs, own.terms, own.hours),
            runs=list(runs.values()),
            terms=own.terms,
            hours=own.hours,
            cleared_hours=own.cleared_hours,
            notes=own.notes,
            has_ac=own.has_ac,
        )

    def __repr__(self) -> str:
        return f"<Reinforcement of {as_text(blocks(self._ranking, self.warnings))}>"

    def _repr_html_(self) -> str:
        return as_html(blocks(self._ranking, self.warnings))
