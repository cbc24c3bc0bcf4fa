"""What in an imported scenario is real and what is made up, in words."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from textwrap import fill

from ...format.forecasts import ACTUAL_FILE, ERRORS_FILE
from ..controls import POWER_FACTOR, REACTIVE_SHARE
from ..dates import starts_with_a_date
from ..network import some
from .assembly import Assembly
from .flexibility import HEADROOM
from .operators import Operator

_SIMBENCH = """\
Contains data from SimBench (https://simbench.de), by Steffen Meinecke and others. Copyright (c)
2019-2026 by University of Kassel, TU Dortmund, RWTH Aachen University and Fraunhofer Institute for
Energy Economics and Energy System Technology (IEE) Kassel and individual contributors.

The SimBench database is made available under the Open Database License (ODbL):
http://opendatacommons.org/licenses/odbl/1.0/. Any rights in its individual contents are licensed
under the Database Contents License: http://opendatacommons.org/licenses/dbcl/1.0/. The tables in
this folder that derive from it are under the same terms."""


@dataclass(frozen=True)
class Provenance:
    real: list[str]
    made_up: list[str]
    description: str


def provenance_of(assembly: Assembly) -> Provenance:
    real, made_up = [], []
    for operator in assembly.operators:
        if operator.source:
            real.append(
                _real_parts(operator, assembly.calendar.size > 1 or bool(assembly.calendar.days))
            )
        if count := (holdings := operator.holdings).priced:
            real.append(
                f"{operator.name}: bids at the source's costs, for {count:,} of its units. "
                f"Their schedule costs {holdings.schedule_cost:,.2f} an hour, which a run's cost "
                f"leaves out, and the steps miss the curves by at most {holdings.cost_error:,.2f}."
            )
            if assembly.calendar.stamps:
                hours = assembly.calendar.weights_h.sum()
                real[-1] += f" Both are means over {hours:g} hours."
        if (names := holdings.made_up_ranges) and not (assembly.is_split and operator.interfaces):
            made_up.append(
                f"{operator.name}: limits too wide to bind, where the source has none: "
                f"{some(names)}."
            )
    brief = ["the TSO"] if not (tso := assembly.operators[0]).source else []
    if brief:
        made_up.insert(
            0,
            "tso: one bus, whose generation follows the DSOs' schedule without losses, with a "
            f"need of up to {tso.schedule.grid.buses[0].imbalance_mw:g} MW and dear reserves."
            + " It holds each substation at the source's voltage."
            * (tso.model == "ac"),
        )
    elif assembly.request.feeders:
        brief.append("where the feeders join")
        how = "takes the place of" if assembly.request.replaces_load else "adds to"
        made_up.append(f"Where the feeders join. Each {how} its bus's load.")
    if assembly.is_split:
        zoned = assembly.request.zones
        brief += [] if zoned else ["who runs which level"]
        has_taps = any(x.has_changer for o in assembly.operators for x in o.schedule.grid.lines)
        text = "" if zoned else "An operator for each of the source's subnets. "
        for v_pu in sorted(assembly.busbars_pu):
            text += "Where no voltage is shared, a DSO holds the busbar above it at "
            text += f"{v_pu:g} p.u.{'' if has_taps else ', in place of tap changers.'} "
        made_up.append(text + "The interfaces' limits are too wide to bind.")
    if any(str(asset["asset"]).endswith(HEADROOM) for asset in tso.holdings.assets):
        brief.append("the power stations' room to rise")
        made_up.append(
            "The TSO's power stations can rise from their schedules to their ratings, with no "
            "minimum output or start-up."
        )
    if share := assembly.request.flexible_load:
        brief.append("demand response")
        made_up.append(
            f"Demand response: every load can shed {100 * share:g} % of its MW. Its Mvar stay, "
            "unless you give its operator a `power_factor` in scenario.toml."
        )
    days = assembly.calendar.periods.days if assembly.calendar.is_of_shapes else ()
    if days and not starts_with_a_date(assembly.request.days[0].strip()):
        made_up.append(f"The year of the dates, {days[0].name[:4]}, as a load shape has none.")
    if commands := assembly.request.dss_commands:
        brief.append("some commands in the scripts")
        made_up.append(f"What --dss-command adds to each script: {'; '.join(commands)}")
    if ranges := _made_up_mvar(assembly.operators):
        brief.append("the plants' reactive power")
        made_up.append(ranges)
    if used := assembly.prices.used:
        brief.append(
            "some prices" if any(o.holdings.priced for o in assembly.operators) else "prices"
        )
        ranges = "; ".join(f"{what}: {low} to {high}" for what, (low, high) in used.items())
        made_up.append(f"Prices in €/MWh, drawn with seed {assembly.request.seed} ({ranges}).")
    if any(operator.holdings.made_up_charge for operator in assembly.operators):
        brief.append("the batteries' charge")
        made_up.append(
            "A battery with no saved charge starts half full, and must end at least as full. If it "
            "has a saved schedule, both charges make room for that. Self-discharge is not modelled."
        )
    real += _real_forecasts(assembly)
    if text := _made_up_errors(assembly):
        brief.append("forecast errors" + " and what happened" * assembly.request.draws_actual)
        made_up.append(text)
    sources = some(list(dict.fromkeys(o.source for o in assembly.operators if o.source)))
    description = f"{sources}: {assembly.calendar}. Real grids, limits and injections."
    return Provenance(real, made_up, description + (f" Made up: {', '.join(brief)}." * bool(brief)))


def _made_up_errors(assembly: Assembly) -> str:
    request, groups = assembly.request, assembly.forecasts.groups
    if request.error_sizes is None:
        return ""
    sizes = [
        f"{100 * share:g} % on {'other plants' if group == 'other' else group}"
        for group, share in request.error_sizes.items()
        if group in groups
    ]
    text = (
        f"Forecast errors in {ERRORS_FILE}, with a standard deviation of {', '.join(sizes)}. All "
        "of one kind err together, in every grid."
    )
    if request.draws_actual:
        text += f" What happened, in {ACTUAL_FILE}, is one draw of them, with seed {request.seed}."
    return text


def _real_forecasts(assembly: Assembly) -> Iterator[str]:
    request, forecasts = assembly.request, assembly.forecasts
    if request.actual and any(own.actual for own in forecasts.tables.values()):
        means = ", as each period's mean" * (request.actual_minutes not in (None, request.minutes))
        yield f"{ACTUAL_FILE}: what happened, from {Path(request.actual).name}{means}."
    if text := fit_in_words(assembly):
        yield text


def fit_in_words(assembly: Assembly) -> str:
    forecasts, own = assembly.forecasts, assembly.networks[0].snapshots
    if not (forecasts.fitted_rows and own):
        return ""
    count = sum(len(tables.errors) for tables in forecasts.tables.values())
    profiles, groups = (
        f"{number:,} {thing}{'s' * (number > 1)}"
        for number, thing in ((count, "profile"), (len(forecasts.groups), "group"))
    )
    shared = f"{own.fitted:,} of which are" if own.fitted else "none of which is"
    return (
        f"{ERRORS_FILE}: {profiles} in {groups}, fitted by maximum likelihood to "
        f"{forecasts.fitted_rows:,} rows, {shared} imported."
    )


def _made_up_mvar(operators: Sequence[Operator]) -> str:
    tabled = (operator for operator in operators if not operator.circuit)
    assets = sum("reactive_share" in asset for o in tabled for asset in o.holdings.assets)
    others = [name for operator in operators for name in operator.holdings.made_up_mvar]
    if not (assets or others):
        return ""
    text = (
        f"A power factor of {POWER_FACTOR:g} for the plants that have no reactive range in the "
        f"source ({assets + len(others):,}): {REACTIVE_SHARE:g} Mvar either way for each MW of "
        "output, at no cost."
    )
    if others:
        text += f" For {some(others)} it is of the greatest scheduled output, and never shrinks."
    return text + " `--no-controls` leaves out all taps' and reactive ranges."


def _real_parts(operator: Operator, has_periods: bool) -> str:
    grid = operator.schedule.grid
    limits = (
        "with their limits"
        if any(x.limit_mva or x.limit_mw for x in grid.lines)
        else "with no limits"
    )
    parts = [f"{len(grid.buses):,} buses and {len(grid.lines):,} lines {limits}", "loads"]
    if operator.circuit:
        parts = ["the script, with its {:,} buses and {:,} branches".format(*operator.size)]
    if count := len({(x.from_bus, x.to_bus) for x in grid.lines if x.has_changer}):
        parts.append(f"the ranges of its tap changers ({count:,})")
    kinds = Counter(asset["kind"] for asset in operator.holdings.assets)
    if sizes := [f"{count:,} {kind}" for kind, count in kinds.items() if kind != "demand"]:
        parts.append(f"the sizes of its assets ({', '.join(sizes)})")
    if operator.holdings.bids:
        parts.append("the schedules and ranges of what bids")
    if has_periods and (
        operator.circuit or operator.schedule.profiles or operator.holdings.profiles
    ):
        parts.append("profiles")
    return f"{operator.name}, from {operator.source}: {'; '.join(parts)}."


def readme(name: str, assembly: Assembly) -> str:
    provenance = provenance_of(assembly)
    models = ", ".join(f"{operator.name} `{operator.model}`" for operator in assembly.operators)
    opening = f"Made by `flexrelay import --system`: {assembly.calendar}. Grid models: {models}."
    if assembly.calendar.days:
        opening += (
            " A day is 96 consecutive rows of SimBench's profiles. Its own time stamps have"
            " daylight saving, and so read an hour later in summer."
        )
    blocks = [f"# {name}", _wrapped(opening)]
    for title, items in (
        ("From the source", provenance.real),
        ("Made up", provenance.made_up),
        ("Changed or left out", assembly.warnings),
    ):
        if items:
            blocks += [f"## {title}", "\n".join(_wrapped(f"- {item}", "  ") for item in items)]
    if any(network.simbench for network in assembly.networks):
        blocks += ["## Credit and licence", _SIMBENCH]
    return "\n\n".join(blocks) + "\n"


def _wrapped(text: str, indent: str = "") -> str:
    return fill(text, 100, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False)
