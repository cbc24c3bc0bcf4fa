"""A run's folder, read as pandas tables."""

from collections.abc import Iterator
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
from msgspec.structs import asdict, replace

from ...broker.journal import JournalEntry, read_journal
from ...broker.outcome import PIECES_FILE
from ...market.errors import InputError, one_of
from ...market.formulations.ac_check import AcCheck
from ...market.grids.limits import Violation
from ...scenarios.format.calendar import period_at
from ..files.dataframes import frame_of, frame_of_records, read_frame
from ..files.json_files import decode, encode
from .audit import Amount, Audit, GridRecovery, Recovery, audit
from .cost_split import CostSplit, split_blocks, split_frame, split_rows, stored_split
from .display import as_html, as_text
from .fairness import Curtailment, curtailment, fairness
from .forecast_summary import LimitRisk, StageTotal
from .outline import details, findings
from .stored import read_summary
from .summary import (
    Accounts,
    Energy,
    FspSettlement,
    InterfaceResult,
    OperatorCost,
    Payment,
    PeriodResult,
    Profit,
    RejectedBid,
    Repeat,
    StageViolation,
    Status,
    Summary,
    TapUse,
)

if TYPE_CHECKING:
    from pandas import DataFrame

RESULT_FILE = "result.json"
FAILURE_FILE = "failure.txt"
ACTIVATIONS_FILE = "activations.csv"


class Result:
    """A finished run. `Result(folder)` opens one that was stored earlier."""

    _keep_alive: object = None
    _new_split: CostSplit | None = None

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).resolve()
        if not (self.folder / RESULT_FILE).exists():
            failed = (self.folder / FAILURE_FILE).exists()
            why = f"the run failed, as {FAILURE_FILE} tells" if failed else "no run finished there"
            if (self.folder / PIECES_FILE).exists() and not failed:
                why = "the run is under way or was cut short; its command resumes it"
            if runs := sorted(Path(folder).glob(f"*/*/{RESULT_FILE}")):
                why = f"it holds several runs, such as {runs[0].parent}"
            raise InputError(f"{folder} has no {RESULT_FILE}: {why}")
        self._summary = read_summary(Path(folder) / RESULT_FILE)

    @classmethod
    def _of(cls, folder: Path, summary: Summary) -> "Result":
        """Of a run that has just been written."""
        result = cls.__new__(cls)
        options = decode(encode(summary.options), dict[str, Any])
        result.folder, result._summary = folder.resolve(), replace(summary, options=options)
        return result

    @property
    def scenario(self) -> str:
        """The scenario's name."""
        return self._summary.scenario

    @property
    def scheme(self) -> str:
        return self._summary.scheme

    @property
    def options(self) -> dict[str, Any]:
        """The scheme's options. Those at their defaults may be left out."""
        return dict(self._summary.options)

    @property
    def status(self) -> Status:
        """`safe`, `unsafe` or `infeasible`."""
        return self._summary.status

    @property
    def unsafe_under_ac(self) -> bool | None:
        """Under `ac_check=True`, whether a linear grid fails the check. `status` leaves it out."""
        return self._summary.unsafe_under_ac

    @property
    def reason(self) -> str | None:
        """Why the market is infeasible, if it is."""
        return self._summary.reason

    @property
    def total_cost(self) -> float | None:
        """The sum of all activation costs in €, or None if the market is infeasible."""
        return self._summary.total_cost

    @property
    def extra_cost_bound(self) -> float | None:
        """The most by which `total_cost` can exceed that of `common`, if the scheme proves that."""
        return self._summary.extra_cost_bound

    @property
    def converged(self) -> bool | None:
        """None unless the scheme iterates to convergence."""
        return self._summary.converged

    @property
    def simulated_s(self) -> float | None:
        """Under the simulated clock: when the last award arrives."""
        return self._summary.timing.simulated_s

    @property
    def late(self) -> list[str]:
        """The agents that have missed a deadline."""
        return list(self._summary.late)

    @property
    def warnings(self) -> list[str]:
        """What qualifies the result, such as parts of a grid that an import left out."""
        return list(self._summary.warnings)

    @property
    def communication(self) -> dict[str, int]:
        """The counts of messages and rounds, with `power_flow_rounds` if there were any."""
        return msgspec.to_builtins(self._summary.communication)

    @cached_property
    def operators(self) -> "DataFrame":
        """What each operator pays in €, for activations and at its interfaces, and net."""
        costs = self._summary.operators
        return self._if_cleared(frame_of(OperatorCost, costs.values(), ("operator", list(costs))))

    @cached_property
    def cost_split(self) -> "DataFrame":
        """The cost of `balancing`, `losses` and `congestion` in €, for `all` and by who pays it.

        The first use clears the market again with no limits, and the run's folder keeps the
        outcome. The `note` of `all` qualifies the figures, or says why they are missing.
        """
        from ..launch.references import split_of

        return split_frame(split_rows(split_of(self))).set_index("operator")

    @cached_property
    def before(self) -> "Result":
        """The same scenario with no market. The first use runs it, and the folder keeps it."""
        from ..launch.before import before_of

        return before_of(self)

    @cached_property
    def binding_limits(self) -> "DataFrame":
        """From the operators' private folders: each limit's hours and value, the best first."""
        from .binding import binding_limits

        return binding_limits(self.folder, self._summary)

    @property
    def _split(self) -> CostSplit | None:
        """As far as it is known without a run."""
        return self._new_split or stored_split(self.folder)

    @cached_property
    def fsps(self) -> "DataFrame":
        """Each FSP's MWh up and down, and its revenue in €."""
        paid = self._summary.fsps
        return self._if_cleared(frame_of(FspSettlement, paid.values(), ("fsp", list(paid))))

    @cached_property
    def taps(self) -> "DataFrame":
        """Each tap changer's moves in a day, and the ratios between which it moved."""
        return frame_of(TapUse, self._summary.controls.taps if self._summary.controls else ())

    @property
    def mvarh(self) -> dict[str, float]:
        """Injected plus absorbed, by each operator and FSP that had any."""
        return dict(self._summary.controls.mvarh) if self._summary.controls else {}

    @property
    def accounts(self) -> dict[str, float | None]:
        """What the operators `paid`, the `true_cost`, `redispatched_mwh`, and day-ahead figures."""
        return asdict(self._summary.accounts) if self._summary.accounts else {}

    @cached_property
    def profits(self) -> "DataFrame":
        """Each FSP's revenue, true cost and profit in €, with those of any day-ahead market."""
        profits = self._summary.profits
        return frame_of(Profit, profits.values(), ("fsp", list(profits))).astype(float)

    @cached_property
    def repeats(self) -> "DataFrame":
        """A row for each repeat, and for a rehearsal as number 0. Empty if it was played once."""
        rows = [
            {key: value for key, value in asdict(row).items() if key not in ("accounts", "profits")}
            | (asdict(row.accounts) if row.accounts else {})
            for row in self._summary.repeats
        ]
        table = frame_of_records(rows, (*Repeat.__struct_fields__[:6], *Accounts.__struct_fields__))
        is_joint = any(row.power_flow_rounds for row in self._summary.repeats)
        return table if is_joint else table.drop(columns="power_flow_rounds", errors="ignore")

    @cached_property
    def repeat_profits(self) -> "DataFrame":
        """`profits`, for each row of `repeats`."""
        rows = [
            {"repeat": row.repeat, "fsp": fsp, **asdict(own)}
            for row in self._summary.repeats
            for fsp, own in row.profits.items()
        ]
        return frame_of_records(rows, ("repeat", "fsp", *Profit.__struct_fields__))

    @cached_property
    def thermal_violation(self) -> "DataFrame":
        """Papayiannis's mean thermal limit violation, by DSO and stage of prequalification."""
        return frame_of(StageViolation, self._summary.thermal_violation)

    @cached_property
    def ac_check(self) -> "DataFrame":
        """The AC figures of each `ac` grid, and under `ac_check=True` of every DSO."""
        checks = self._summary.ac_check
        return frame_of(AcCheck, checks.values(), index=("dso", list(checks)))

    @cached_property
    def history(self) -> "DataFrame":
        """The bounds or residuals of each iteration."""
        return self._timed(frame_of_records(list(self._summary.history), ("period", "iteration")))

    @cached_property
    def periods(self) -> "DataFrame":
        """Each period's verdict and cost, and its figures on forecast errors if it has any."""
        table, optional = (
            frame_of(PeriodResult, self._summary.periods),
            PeriodResult.__struct_fields__[5:],
        )
        empty = [name for name in optional if table[name].dropna().empty]
        return self._timed(table.drop(columns=empty))

    def period_at(self, time: str | datetime) -> int:
        """The period that holds this time. One with no zone is read on the scenario's clock."""
        if not (clock := self._summary.clock):
            raise InputError("the scenario has no clock, as [periods] has no start; give a period")
        return period_at(clock, str(time))

    @property
    def planned_status(self) -> Status:
        """The verdict on the forecast. With an `actual.csv`, `status` judges what happened."""
        return self._summary.planned_status or self.status

    @property
    def unsafe_share(self) -> float | None:
        """Under `samples`, the share of draws and periods in which some grid is unsafe."""
        return self._summary.unsafe_share

    @property
    def unsafe_interval(self) -> tuple[float, float] | None:
        """The interval of `unsafe_share`, at a confidence of 95 %."""
        return self._summary.samples.interval if self._summary.samples else None

    @cached_property
    def unsafe_limits(self) -> "DataFrame":
        """Under `samples`, each limit that some draw breaks, and how often that happens."""
        return frame_of(LimitRisk, self._summary.samples.limits if self._summary.samples else ())

    @property
    def outturn(self) -> dict[str, Any]:
        """With an `actual.csv`: what was not delivered, and the imbalance that was left."""
        return asdict(self._summary.outturn) if self._summary.outturn else {}

    @cached_property
    def stages(self) -> "DataFrame":
        """The cost, rounds and bytes of each stage, if there was more than one market to play."""
        return frame_of(StageTotal, self._summary.stages).set_index("stage")

    @cached_property
    def interfaces(self) -> "DataFrame":
        """The final flow and the price at each substation of a DSO, in each period."""
        table = frame_of(InterfaceResult, self._summary.interfaces)
        parents = self._summary.parents
        return self._timed(table.assign(parent=table["dso"].map(parents.get)) if parents else table)

    @cached_property
    def violations(self) -> "DataFrame":
        """A row for each broken limit and period, with its `value`, `limit` and `excess`."""
        return self._timed(frame_of(Violation, self._summary.violations))

    @cached_property
    def unmendable(self) -> "DataFrame":
        """If it is infeasible: the limits that stay broken when the bids break them least."""
        return self._timed(frame_of(Violation, self._summary.unmendable))

    @property
    def unsafe_hours(self) -> float:
        """The length of the periods in which some limit is broken, each at its day's weight."""
        return self._summary.unsafe_hours

    @cached_property
    def energy(self) -> "DataFrame":
        """The MWh up and down of each kind of asset. A plant that goes down is curtailed."""
        kinds = self._summary.energy
        return frame_of(Energy, kinds.values(), ("kind", list(kinds)))

    @cached_property
    def curtailment(self) -> "DataFrame":
        """From the FSPs' private folders: the `share` of its energy that each plant keeps."""
        return frame_of(Curtailment, self._curtailment)

    @property
    def fairness(self) -> dict[str, float]:
        """The `curtailed_share` of all solar and wind energy, the `least_share` that a plant keeps,
        and `jain_index` of the plants' shares. Empty if `curtailment` is."""
        return fairness(self._curtailment)

    @cached_property
    def _curtailment(self) -> list[Curtailment]:
        return curtailment(self.folder, self._summary)

    @cached_property
    def payments(self) -> "DataFrame":
        """Who pays whom, in €."""
        return frame_of(Payment, self._summary.payments)

    @cached_property
    def activations(self) -> "DataFrame":
        """A row for each activated bid, period and layer, with its MW, price and buyer."""
        return self._timed(read_frame(self.folder / ACTIVATIONS_FILE))

    @cached_property
    def messages(self) -> "DataFrame":
        """The journal. A `body` is a dictionary, or a list with one for each of `periods`.

        Under the simulated clock or a deadline, it has `sent_s`, `arrived_s`, `fate` and `came_s`.
        """
        table = frame_of(JournalEntry, self._journal())
        table["body"] = [msgspec.json.decode(body) for body in table["body"]]
        table = table if self._summary.stages else table.drop(columns="stage")
        if table["sent_s"].dropna().empty:
            table = table.drop(columns=["sent_s", "arrived_s", "fate", "came_s"])
        return table if any(table["periods"]) else table.drop(columns="periods")

    @cached_property
    def disclosure(self) -> "DataFrame":
        """The count and bytes of each kind of item that each agent sent to each other."""
        rows = [
            {"sender": pair.sender, "receiver": pair.receiver, "kind": kind, **asdict(amount)}
            for pair in self._audit.pairs
            for kind, amount in pair.disclosed.items()
        ]
        return frame_of_records(rows, ("sender", "receiver", "kind", *Amount.__struct_fields__))

    @cached_property
    def recovery(self) -> "DataFrame":
        """How many of each DSO's bids the TSO can read; in a cascade, each `reader` above it."""
        table = frame_of(Recovery, self._audit.recovery)
        return table if self._summary.parents else table.drop(columns="reader")

    @cached_property
    def grid_recovery(self) -> "DataFrame":
        """How much of each DSO's grid its parent can read."""
        return frame_of(GridRecovery, self._audit.grids)

    @cached_property
    def rejected(self) -> "DataFrame":
        """Under `settlement="cleared"`, the bids that did not clear although in the money."""
        return self._timed(frame_of(RejectedBid, self._summary.rejected))

    def _timed(self, table: "DataFrame") -> "DataFrame":
        """With the `time` of each row's period, if the scenario has a clock."""
        import pandas as pd

        if not (clock := self._summary.clock) or "period" not in table:
            return table
        periods = table["period"].unique()
        times = pd.DatetimeIndex([clock.time(int(own)) for own in periods], tz=clock.zone)
        return table.assign(time=times[pd.Index(periods).get_indexer(table["period"])])

    def _if_cleared(self, table: "DataFrame") -> "DataFrame":
        return table if self._summary.is_cleared else table.drop(columns=["premium", "uplift"])

    @cached_property
    def _audit(self) -> Audit:
        summary = self._summary
        return audit(self._journal, summary.roles, summary.options, summary.tree)

    def _journal(self) -> Iterator[JournalEntry]:
        return read_journal(self.folder, self._summary.communication.messages)

    def private_table(self, agent: str, table: str) -> "DataFrame":
        """A table that an agent kept to itself, such as a DSO's `flows`."""
        agent = one_of("agent", agent, self._summary.roles)
        files = {file.stem: file for file in sorted((self.folder / agent).glob("*.csv"))}
        if not files:
            raise InputError(f"{self.folder} holds no table of {agent}")
        return self._timed(read_frame(files[one_of(f"table of {agent}", table, files)]))

    def write_to(
        self,
        net: Any,
        period: Any = None,
        *,
        operator: str | None = None,
        scenario: str | Path | None = None,
    ) -> None:
        """Put a period's final powers and taps into the pandapower net or PyPSA network that the
        scenario was imported from, so that you can check them with its own power flow. For a DSO
        with an OpenDSS script, `net` is the path of a `.dss` file to write.

        `period` is a number from 1 or a time stamp. `operator` tells apart nets that were imported
        more than once. `scenario` is the scenario's folder, if it has moved since the run.
        """
        from .way_back import write_to

        write_to(net, period, self.folder, self._summary, operator, scenario)

    def to_dict(self) -> dict[str, Any]:
        """The content of `result.json`."""
        return decode(encode(self._summary, enc_hook=list), dict[str, Any])

    def __getstate__(self) -> dict[str, Any]:
        """A long run's rows are in temporary files, which no other process can open."""
        return vars(self) | {"_summary": decode(encode(self._summary, enc_hook=list), Summary)}

    def __repr__(self) -> str:
        return f"<Result of {as_text(findings(self._summary))}>"

    def _repr_html_(self) -> str:
        return as_html(
            [*findings(self._summary), *split_blocks(self._split), *details(self._summary)]
        )
