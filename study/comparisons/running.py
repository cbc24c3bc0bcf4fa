"""Making a comparison: one run after another, each measured against its benchmark."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec

from ...market.errors import InputError, RunError, UnsupportedError, legible, writing
from ...scenarios.tables.writing import write_table
from ..files.folders import give_back, numbered, safe_name
from ..files.json_files import write_stored
from ..launch.launcher import ServerHandle
from ..launch.running import Progress, carry_out
from ..plans.plan import Plan
from ..results.result import RESULT_FILE, Result
from ..results.resuming import UNFINISHED_FILE, can_resume, taken_up
from ..results.wording import label_of
from .agenda import Agenda, Entry, plan_of
from .folder import (
    COMPARISON_FILE,
    COMPARISON_FORMAT,
    TABLE_FILE,
    Comparison,
    Row,
    Stored,
    extra_cost,
    inefficiency,
)
from .row import table_columns
from .variants import Variant


def run_comparison(
    agenda: Agenda, folder: Path, server: ServerHandle, progress: Progress | None
) -> Comparison:
    """The table is stored after each run, so that the same agenda can take it up."""
    with taken_up(folder, TABLE_FILE, agenda.fingerprint, "comparison") as resuming:
        count, several = len(agenda.entries), len({e.case for e in agenda.entries}) > 1
        rows = _kept_rows(folder, count) if resuming else {}
        resumed = f", resumed after {len(rows):,}" * bool(rows)
        _store(folder, rows, count)
        taken: set[str] = set()
        for entry in agenda.entries:
            case, variant, benchmark = entry.case, entry.variant, rows.get(entry.benchmark)
            plan = entry.plan
            if variant.if_linked and _is_linked(folder, benchmark):
                linked = Variant(variant.scheme, variant.if_linked | variant.options)
                plan = plan_of(entry.source, linked)
            own = _new_folder(entry, plan, taken)
            if entry.place in rows:
                continue
            if progress:
                doing = f"{case}: {variant.scheme} {label_of(variant.options)}"
                progress(len(rows), count, doing.strip() + resumed)
            try:
                row = _run(entry, plan, folder, own, server, benchmark)
            except InputError as error:
                if not (rows or resuming):
                    give_back(folder)
                raise InputError(f"in {case}:\n{error}" if several else str(error)) from None
            except RunError as error:
                raise RunError(f"{variant.scheme} on {case}: {error}") from None
            row = _labelled(row, agenda, entry)
            benchmark = benchmark or row
            common = benchmark.total_cost if benchmark.market_status == "safe" else None
            share = inefficiency(row.market_status, row.total_cost, common)
            extra = extra_cost(row.market_status, row.total_cost, common)
            rows[entry.place] = msgspec.structs.replace(row, inefficiency=share, extra_cost=extra)
            _store(folder, rows, count)
    (folder / UNFINISHED_FILE).unlink(missing_ok=True)
    return Comparison(folder)


def raise_for_failures(rows: Sequence[Row]) -> None:
    if failed := [row for row in rows if row.status == "failed"]:
        raise RunError("\n".join(f"{row.scheme} on {row.case}: {row.note}" for row in failed))


def _labelled(row: Row, agenda: Agenda, entry: Entry) -> Row:
    untimed = agenda.has_deadline and entry.place == entry.benchmark
    label = label_of({k: v for k, v in row.options.items() if k not in agenda.unlabelled})
    label = ", ".join(filter(None, ["benchmark" * untimed, label]))
    return msgspec.structs.replace(row, label=label, untimed=untimed)


def _kept_rows(folder: Path, count: int) -> dict[int, Row]:
    """By place. A failed run is tried again, as what cut the comparison short may have ended it."""
    if not (folder / COMPARISON_FILE).exists():
        return {}
    stored = Comparison(folder)._stored
    places = sorted(set(range(count)) - set(stored.missing))
    return {i: row for i, row in zip(places, stored.runs, strict=True) if row.status != "failed"}


def _store(folder: Path, by_place: dict[int, Row], count: int) -> None:
    rows = [by_place[place] for place in sorted(by_place)]
    missing = tuple(place for place in range(count) if place not in by_place)
    header = table_columns(rows)
    write_table(folder / TABLE_FILE, header, ([getattr(row, n) for n in header] for row in rows))
    write_stored(folder / COMPARISON_FILE, Stored(COMPARISON_FORMAT, rows, missing))


def _is_linked(root: Path, row: Row | None) -> bool:
    return bool(row and row.folder and Result(root / row.folder)._summary.linked)


def _options(variant: Variant, plan: Plan) -> dict[str, Any]:
    settings = msgspec.to_builtins(plan.settings)
    return plan.options | {name: settings[name] for name in variant.options if name in settings}


def _new_folder(entry: Entry, plan: Plan | UnsupportedError, taken: set[str]) -> str:
    """Within the comparison's. It does not depend on what is there, so a resumed run finds it."""
    if not isinstance(plan, Plan):
        return ""
    stem = safe_name(f"{plan.scheme} {label_of(_options(entry.variant, plan))}")
    names = numbered(f"{safe_name(entry.case)}/{stem}")
    taken.add((name := next(n for n in names if n.casefold() not in taken)).casefold())
    return name


def _finish(plan: Plan, folder: Path, server: ServerHandle) -> Result:
    """From as far as an earlier attempt got."""
    if (folder / RESULT_FILE).exists():
        return Result(folder)
    if folder.exists() and not can_resume(folder):
        with writing(folder):
            shutil.rmtree(folder)
    return carry_out(plan, folder, server)


def _run(
    entry: Entry,
    plan: Plan | UnsupportedError,
    root: Path,
    folder: str,
    server: ServerHandle,
    benchmark: Row | None,
) -> Row:
    """`benchmark` is None for the run that is itself the benchmark."""
    scheme, options = entry.variant.scheme, entry.variant.options
    if isinstance(plan, Plan):
        scheme, options = plan.scheme, plan.stated_options | _options(entry.variant, plan)
    known = {"case": entry.case, "scheme": scheme, "label": label_of(options), "options": options}
    if not isinstance(plan, Plan):
        return Row(**known, status="unsupported", note=str(plan))
    try:
        result = _finish(plan, root / folder, server)
    except InputError as error:
        # Data that the benchmark could take is sound, so the objection is the scheme's own.
        sound = benchmark and benchmark.status != "unsupported"
        if not (sound or isinstance(error, UnsupportedError)):
            raise
        shutil.rmtree(root / folder, ignore_errors=True)
        return Row(**known, status="unsupported", note=str(error))
    except RunError as error:
        if benchmark is None:
            raise
        return Row(**known, status="failed", note=legible(str(error)))
    summary = result._summary
    if "step" in options and "step" not in plan.options:
        options = options | {"step": summary.options["step"]}
        known |= {"label": label_of(options), "options": options}
    return Row(
        **known,
        status=summary.status,
        total_cost=summary.total_cost,
        rounds=summary.communication.rounds,
        power_flow_rounds=summary.communication.power_flow_rounds or None,
        messages=summary.communication.messages,
        bytes=summary.communication.bytes,
        subscription_penalty=summary.subscription_penalty or None,
        non_served_mwh=summary.non_served and summary.non_served.mwh,
        paid=summary.accounts and summary.accounts.paid,
        true_cost=summary.accounts and summary.accounts.true_cost,
        redispatched_mwh=summary.accounts and summary.accounts.redispatched_mwh,
        whole_true_cost=summary.accounts and summary.accounts.whole_true_cost,
        hours=summary.hours or None,
        one_by_one=summary.one_by_one,
        market_s=summary.timing.market_s,
        prices_recovered=result._audit.price_share,
        converged=summary.converged,
        extra_cost_bound=summary.extra_cost_bound,
        note=summary.note,
        folder=folder,
        unsafe_under_ac=summary.unsafe_under_ac,
        **summary.control_figures,
        **summary.forecast_figures,
        **summary.time_figures,
    )
