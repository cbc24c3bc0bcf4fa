"""Each candidate's saving against its annuity, and their order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from ..results.summary import tidy
from ..results.wording import NOT_RUN, market_status_of, standing
from .candidates import Candidate, in_words
from .terms import Terms

Run = Mapping[str, Any]
"""A sweep's figures of one run, and its `standing`."""
WAITING: Run = {"status": NOT_RUN, "standing": NOT_RUN}
CENT = 0.005


class Appraisal(msgspec.Struct, frozen=True):
    candidate: str
    lines: str
    status: str
    total_cost: float | None
    """Of the case, with the candidate built."""
    saving: float | None
    """In the case. Both runs must be safe."""
    yearly_saving: float | None
    break_even_cost: float | None
    """The investment whose annuity is the yearly saving."""
    cost: float | None
    annuity: float | None
    net_benefit: float | None
    """In a year."""
    makes_safe: bool
    """Whether it is safe where the case as it stands is not."""
    line_count: int
    binds_next: str
    """The most valuable limit once it is built."""
    why: str
    note: str


@dataclass(frozen=True)
class Ranking:
    title: str
    base: Run
    rows: list[Appraisal]
    runs: Sequence[Run]
    """Those that have finished."""
    terms: Terms
    hours: float
    cleared_hours: float
    notes: Sequence[str]
    has_ac: bool

    @property
    def times_a_year(self) -> float:
        return self.terms.times_a_year(self.hours)


def is_safe(run: Run) -> bool:
    return market_status_of(run) == "safe" and not run.get("unsafe_under_ac")


def with_standing(figures: Run) -> Run:
    """The verdict that its cost stands for, which without real time is that on the forecast."""
    status = market_status_of(figures)
    verdict = standing(status, figures.get("converged"), figures.get("unsafe_under_ac"))
    return {**figures, "standing": verdict + ", as forecast" * (status != figures["status"])}


def appraised(
    candidates: Sequence[Candidate], runs: Mapping[int, Run], terms: Terms, hours: float
) -> list[Appraisal]:
    """Safe runs come first, by what building and buying cost together in a year.

    Those with no known investment follow the others, as nothing says where they belong among them.
    """
    base, times, keyed = runs.get(0, WAITING), terms.times_a_year(hours), []
    for index, candidate in enumerate(candidates, start=1):
        run = runs.get(index, WAITING)
        row = _appraisal(candidate, run, base, times, terms.annuity_factor)
        yearly = round(times * (row.total_cost or 0.0) + (row.annuity or 0.0), 2)
        key = (0, row.cost is None, yearly, len(candidate.circuits)) if is_safe(run) else (1,)
        keyed.append((key, row))
    return [row for _, row in sorted(keyed, key=lambda pair: pair[0])]


def _appraisal(candidate: Candidate, run: Run, base: Run, times: float, factor: float) -> Appraisal:
    annuity = None if candidate.cost is None else tidy(factor * candidate.cost)
    saving = yearly = break_even = net = None
    if is_safe(base) and is_safe(run):
        saving = tidy(base["total_cost"] - run["total_cost"])
        yearly = tidy(times * saving)
        break_even = tidy(yearly / factor) if saving >= CENT else None
        net = None if annuity is None else tidy(yearly - annuity)
    return Appraisal(
        candidate.name,
        " + ".join(in_words(candidate.circuits, with_operators=True)),
        run["standing"],
        run.get("total_cost"),
        *(saving, yearly, break_even, candidate.cost, annuity, net),
        makes_safe=is_safe(run) and not is_safe(base) and base["status"] != NOT_RUN,
        line_count=len(candidate.circuits),
        binds_next=run.get("top_limit") or "",
        why=candidate.why,
        note="" if is_safe(run) else run.get("note") or "",
    )
