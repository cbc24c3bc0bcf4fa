"""`flexrelay import`."""

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from ...market.errors import InputError
from ...market.system import GridModel, Security
from ..results.wording import counted
from .flags import Json
from .terminal import complain, figure, paragraph, print_json, say

if TYPE_CHECKING:
    from ...scenarios.importing.system.request import Request

_FEEDER_FILE, _ERROR_SIZES = "--feeder-file", "--forecast-error-sizes"
_SCRIPTS_CONTROLS = "leaves out ranges, and a script has none; for no controls, Set ControlMode=off"
_SIZES = re.compile(r"-?[\d.,]+(e-?\d+)?\s*%?(,.*)?|\w+\s*=.*")


def _with_system(flag: str, metavar: str | None, text: str, **limits: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="With --system", **limits)


def _on_forecasts(flag: str, metavar: str | None, text: str) -> Any:
    panel = "Forecast errors, with --system"
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)


def _with_bids(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="With --bids")


Sources = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="SOURCE",
        help="MATPOWER .m or .mat, pandapower .json, PyPSA .nc or CSV folder, an OpenDSS master, "
        "a SimBench code, or a name in pandapower.networks. With --bids, one or more files.",
    ),
]
Folder = Annotated[
    Path, typer.Option("--out", metavar="DIR", help="Where the tables, scenario or bids go.")
]
Whole = Annotated[
    bool, typer.Option("--system", help="Make a whole scenario, not just one operator's tables.")
]
Bids = Annotated[
    bool,
    typer.Option(
        "--bids", help="Make an FSP's bids of ENTSO-E ReserveBid XML or regelleistung.net's lists."
    ),
]
Feeder = Annotated[
    bool,
    typer.Option(
        "--feeder",
        help="With --system, `--feeder FILE` is a DSO's grid below SOURCE.\nRepeatable. Without "
        "--system it takes no FILE: the reference bus is the upstream grid, so leave out its "
        "supply.",
    ),
]
NoControls = Annotated[
    bool, typer.Option("--no-controls", help="Leave out the ranges of taps and of reactive power.")
]
Feeders = Annotated[list[str] | None, typer.Option(_FEEDER_FILE, hidden=True)]
Buses = Annotated[
    list[str] | None,
    typer.Option(
        "--bus",
        metavar="BUS",
        help="With --system, where each --feeder joins SOURCE, in order.\nWith --bids, "
        "their bus. Default: none.",
    ),
]
ReplaceLoad = Annotated[
    bool, _with_system("--replace-load", None, "Each --feeder takes the place of its bus's load.")
]
DssCommands = Annotated[
    list[str] | None,
    _with_system(
        "--dss-command",
        "TEXT",
        'Ends each OpenDSS script, as in "Set NormVmaxpu=1.1".\nRepeatable. Default: none.',
    ),
]
Days = Annotated[
    list[str] | None,
    _with_system(
        "--days",
        "DATES",
        "SimBench's days: 2016-07-25, a list, FIRST..LAST, or all.\nThose of --series and of "
        "OpenDSS's load shapes are dates, or count from 1; none is a script's snapshot. "
        "Repeatable. Default: one period at the base values, all of --series, or a day of a "
        "script's daily shapes.",
    ),
]
Zones = Annotated[
    list[str] | None,
    _with_system(
        "--zones",
        "NAME=ZONES",
        "Split a pandapower net by its buses' zones: each, or tso=1,2.\nRepeatable. A zone "
        "that is not named is an operator by itself. Default: no split.",
    ),
]
SeriesFolder = Annotated[
    Path | None,
    _with_system(
        "--series",
        "DIR",
        "A pandapower net's periods, in files such as load.p_mw.csv.\n"
        "Without time stamps they need --minutes. Default: one period.",
    ),
]
Timezone = Annotated[
    str | None,
    _with_system(
        "--timezone", "ZONE", "The clock of --series, such as Europe/Berlin. Default: its own."
    ),
]
Minutes = Annotated[
    int | None,
    typer.Option(
        "--minutes",
        metavar="N",
        help="A period's minutes. Default: 15 for SimBench, and else the files' own.",
    ),
]
Carry = Annotated[
    bool, _with_system("--carry-charge", None, "Batteries keep their charge from day to day.")
]
NoStorage = Annotated[bool, _with_system("--no-storage", None, "Leave out the source's storage.")]
Owner = Annotated[
    str | None,
    _with_system("--role", "tso|dso", "Whose grid all of a lone SOURCE is. Default: guessed."),
]
Model = Annotated[
    str | None,
    _with_system(
        "--grid-model",
        "MODEL",
        "ac or dc for every operator, or lindistflow for every DSO. Default: ac for DSOs, "
        "and dc for the TSO.\nAn OpenDSS script is always opendss.",
    ),
]
Secure = Annotated[
    str | None,
    _with_system(
        "--security", "n-1", "Each dc grid must withstand the loss of a line. Default: none."
    ),
]
Share = Annotated[
    float | None,
    _with_system(
        "--flexible-load",
        "SHARE",
        "Made-up demand response, as a share of each load.\nFrom 0 to 1. Default: 0.",
    ),
]
Seed = Annotated[int | None, _with_system("--seed", "N", "For what is made up. Default: 0.", min=0)]
MadeUpErrors = Annotated[
    bool,
    _on_forecasts(
        "--forecast-error",
        None,
        "Make up errors.csv and actual.csv: 10 % on wind and sun, 5 % on load.\nOther sizes may "
        "follow it: one share for the three, or as in wind=0.2,sun=0.1,load=0.03,other=0.1.",
    ),
]
ErrorSizes = Annotated[list[str] | None, typer.Option(_ERROR_SIZES, hidden=True)]
Actual = Annotated[
    Path | None,
    _on_forecasts(
        "--actual", "DIR", "What happened, in files like those of --series. Default: none."
    ),
]
ActualMinutes = Annotated[
    int | None,
    _on_forecasts("--actual-minutes", "N", "Of rows with no time stamps. Default: as --minutes."),
]
FitErrors = Annotated[
    bool, _on_forecasts("--fit-errors", None, "Fit errors.csv to --series and --actual.")
]
FitDays = Annotated[
    list[str] | None,
    _on_forecasts(
        "--fit-days",
        "DAYS",
        "Fit it to these days, such as 1..182.\nRepeatable. Default: all rows.",
    ),
]
NoActual = Annotated[
    bool, _on_forecasts("--no-actual", None, "Write errors.csv but no actual.csv.")
]
Operator = Annotated[
    str | None, _with_bids("--operator", "NAME", "Whose grid has the --bus. Default: none.")
]
Places = Annotated[
    Path | None,
    _with_bids(
        "--places", "TABLE", "Columns resource, operator and bus. Default: all are at --bus."
    ),
]
Start = Annotated[
    str | None,
    _with_bids("--start", "TIME", "Of period 1, in UTC or with an offset. Default: the earliest."),
]
DateOrder = Annotated[
    str | None,
    _with_bids(
        "--date-order", "dmy|mdy", "For dates like 1/9/2024. Default: what the dates prove."
    ),
]


def with_feeder_values(arguments: list[str]) -> list[str]:
    """`--feeder` is a flag, except beside `--system`, and one option cannot be both."""
    arguments = list(_with_error_sizes(arguments))
    if "--bids" in arguments:
        return arguments
    if "--system" not in arguments:
        if "--bus" in arguments:
            raise InputError("--bus, and --feeder with a FILE, need --system; bids need --bids")
        return arguments
    for argument, following in zip(arguments, [*arguments[1:], "--"], strict=True):
        if argument == "--feeder" and following.startswith("--"):
            raise InputError(
                "with --system, --feeder takes a FILE; to make SOURCE a DSO's grid, give --role dso"
            )
    return [re.sub(r"^--feeder(?==|$)", _FEEDER_FILE, argument) for argument in arguments]


def _with_error_sizes(arguments: list[str]) -> Iterator[str]:
    """`--forecast-error` is a flag too, unless sizes follow it."""
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        has_sizes = argument == "--forecast-error" and _SIZES.fullmatch(following)
        yield (
            _ERROR_SIZES if has_sizes else re.sub("^--forecast-error(?==)", _ERROR_SIZES, argument)
        )


def import_(
    out: Folder,
    sources: Sources = None,
    system: Whole = False,
    bids: Bids = False,
    feeder: Feeder = False,
    no_controls: NoControls = False,
    feeders: Feeders = None,
    buses: Buses = None,
    replace_load: ReplaceLoad = False,
    dss_commands: DssCommands = None,
    days: Days = None,
    series: SeriesFolder = None,
    timezone: Timezone = None,
    minutes: Minutes = None,
    carry_charge: Carry = False,
    no_storage: NoStorage = False,
    role: Owner = None,
    zones: Zones = None,
    grid_model: Model = None,
    security: Secure = None,
    flexible_load: Share = None,
    seed: Seed = None,
    forecast_error: MadeUpErrors = False,
    sizes: ErrorSizes = None,
    actual: Actual = None,
    actual_minutes: ActualMinutes = None,
    fit_errors: FitErrors = False,
    fit_days: FitDays = None,
    no_actual: NoActual = False,
    operator: Operator = None,
    places: Places = None,
    start: Start = None,
    date_order: DateOrder = None,
    json: Json = False,
) -> None:
    """Make a scenario of a SimBench, pandapower, PyPSA, MATPOWER or OpenDSS grid.

    Without `--system` it writes only one operator's tables, and with `--bids` only an FSP's bids.
    """
    given = {"--days": days, "--role": role, "--seed": seed, "--security": security}
    given |= {"--grid-model": grid_model, "--flexible-load": flexible_load, _FEEDER_FILE: feeders}
    given |= {"--carry-charge": carry_charge or None, "--no-storage": no_storage or None}
    given |= {"--zones": zones, "--series": series, "--forecast-error": forecast_error or sizes}
    given |= {"--actual": actual, "--actual-minutes": actual_minutes, "--fit-days": fit_days}
    given |= {"--fit-errors": fit_errors or None, "--no-actual": no_actual or None}
    given |= {"--timezone": timezone, "--replace-load": replace_load or None}
    given |= {"--dss-command": dss_commands}
    if bids:
        from .importing_bids import import_bid_files

        given |= {"--system": system or None, "--feeder": feeder or None}
        given |= {"--no-controls": no_controls or None}
        _refuse(given, "is for grids, and --bids writes only an FSP's bids")
        files = sources or ()
        import_bid_files(
            files, out, operator, buses or (), places, start, minutes, date_order, json
        )
        return
    placing = {"--operator": operator, "--places": places, "--start": start}
    _refuse(placing | {"--date-order": date_order}, "needs --bids; without it, import reads a grid")
    source, *others = sources or [None]
    if others:
        raise InputError(f'"{others[0]}" is a second SOURCE, and only --bids takes several')
    if system:
        from ...scenarios.importing.system.error_sizes import error_sizes
        from ...scenarios.importing.system.request import Request
        from ..importing import choice_of

        request = Request(
            source=source,
            feeders=feeders or (),
            buses=[bus.strip() for bus in buses or ()],
            replaces_load=replace_load,
            dss_commands=dss_commands or (),
            role=choice_of("--role", role, ("tso", "dso")),
            grid_model=choice_of("--grid-model", grid_model, get_args(GridModel)),
            security=choice_of("--security", security, get_args(Security)) or "none",
            zones=zones or (),
            series=None if series is None else str(series),
            timezone=timezone,
            days=days or (),
            minutes=minutes,
            carry_charge=carry_charge,
            storage=not no_storage,
            controls=not no_controls,
            flexible_load=flexible_load or 0.0,
            seed=seed or 0,
            error_sizes=error_sizes(",".join(sizes or ())) if forecast_error or sizes else None,
            actual=None if actual is None else str(actual),
            actual_minutes=actual_minutes,
            fit_days=fit_days or (() if fit_errors else None),
            writes_actual=not no_actual,
        )
        _import_system(request, out, json)
        return
    given |= {"--bus": buses, "--minutes": minutes}
    _refuse(given, "needs --system; without it, import writes one grid's tables")
    if not source:
        raise InputError("import needs a SOURCE: a grid file or folder, or a SimBench code")
    from ...scenarios.importing.opendss.circuit import is_script

    if is_script(source) and not Path(source).is_dir():
        _refuse({"--no-controls": no_controls or None}, _SCRIPTS_CONTROLS)
        _import_script(source, out, json)
    else:
        _import_tables(source, out, feeder, not no_controls, json)


def _refuse(given: Mapping[str, object], reason: str) -> None:
    for flag, value in given.items():
        if value not in (None, []):
            raise InputError(f"{flag} {reason}")


def _import_system(request: "Request", out: Path, json: bool) -> None:
    from ...scenarios.importing.system.provenance import fit_in_words, provenance_of
    from ..importing import write_scenario

    assembly, system = write_scenario(request, out)
    provenance = provenance_of(assembly)
    operators = {
        operator.name: {
            "source": operator.source or None,
            "grid_model": operator.model,
            "parent": system.parents.get(operator.name),
            "buses": operator.size[0],
            "lines": operator.size[1],
            "interfaces": len(operator.interfaces),
            "assets": len(operator.holdings.assets),
            "bids": len(operator.holdings.bids),
            "schedule_cost": operator.holdings.schedule_cost,
            "cost_error": operator.holdings.cost_error,
            "left_out": operator.left_out,
        }
        for operator in assembly.operators
    }
    if json:
        summary = {"folder": str(out), "choice": assembly.choice or None, "operators": operators}
        summary |= {"periods": len(system.periods.all), "minutes": system.periods.minutes}
        summary |= {"hours": float(assembly.calendar.weights_h.sum())}
        summary |= {"real": provenance.real, "made_up": provenance.made_up}
        print_json(summary | {"warnings": assembly.warnings})
        return
    for warning in assembly.warnings:
        complain(f"warning: {warning}")
    if assembly.choice:
        is_guess = not (request.role or request.scripts)
        say(assembly.choice + " (--role overrides this)" * is_guess)
    say(f"Wrote {out}: {assembly.calendar}")
    width = max(4, *map(len, operators)) + 2
    for name, facts in operators.items():
        buses = f"{facts['buses']:,} {'bus' if facts['buses'] == 1 else 'buses'}"
        things = ("line", "interface", "asset", "bid")
        counts = [counted(facts[f"{t}s"], t) for t in things if facts[f"{t}s"]]
        under = [f"under {facts['parent']}"] if system.is_cascade and facts["parent"] else []
        say(f"{name:<{width}}{facts['grid_model']}, {', '.join([buses, *counts, *under])}")
    if fit := fit_in_words(assembly):
        paragraph(fit)
    for text in provenance.made_up:
        paragraph(f"Made up: {text}")
    say(f"{out / 'README.md'} says what is real. Next: flexrelay compare {out}")


def _import_script(source: str, out: Path, json: bool) -> None:
    from ...scenarios.importing.conversion import import_script

    network, circuit = import_script(Path(source), out)
    root = network.references[0].bus
    if json:
        summary = {"source": source, "folder": str(out), "grid_model": "opendss"}
        summary |= {"buses": circuit.buses, "lines": circuit.branches, "reference_bus": root}
        print_json(summary | {"warnings": network.warnings, "left_out": network.left_out})
        return
    for warning in network.warnings:
        complain(f"warning: {warning}")
    copies = counted(len(circuit.script.files.found), "file")
    say(f"Wrote {out / 'master.dss'}, and copied the script's {copies} beside it")
    say(f"buses       {circuit.buses:,}")
    say(f"lines       {circuit.branches:,}")
    say(f'scenario.toml needs grid_model = "opendss" for the DSO, and dso_bus = "{root}"')


def _import_tables(source: str, out: Path, feeder: bool, controls: bool, json: bool) -> None:
    # Imported here so that no other command waits for NumPy and NetworkX.
    from ...scenarios.importing.conversion import import_grid
    from ...scenarios.importing.grid_tables import check_vacant, write_grid

    check_vacant(out)
    imported = import_grid(source, feeder, controls)
    grid = imported.grid
    write_grid(grid, out, imported.left_out, labels=imported.labels)
    summary = {
        "source": source,
        "folder": str(out),
        "buses": len(grid.buses),
        "lines": len(grid.lines),
        "limited_lines": sum(line.most_mw is not None for line in grid.lines),
        "radial": grid.is_radial,
        "reference_bus": grid.buses[0].name,
        "base_mva": grid.base_mva,
        "load_mw": round(math.fsum(bus.load_mw for bus in grid.buses), 9),
        "generation_mw": round(math.fsum(bus.generation_mw for bus in grid.buses), 9),
        "imbalance_mw": round(grid.net_load_mw, 9) + 0.0,
        "merged_buses": imported.merged,
        "warnings": imported.warnings,
        "left_out": imported.left_out,
    }
    if json:
        print_json(summary)
        return
    for warning in imported.warnings:
        complain(f"warning: {warning}")
    shape = "radial" if grid.is_radial else "meshed"
    if feeder:
        meaning = "which the upstream grid takes up"
    else:
        meaning = "which a market must clear, as there are no losses and no slack"
    say(f"Wrote {out / 'buses.csv'} and {out / 'lines.csv'}")
    say(f"buses       {len(grid.buses):,}, with reference bus {grid.buses[0].name} first")
    say(f"lines       {len(grid.lines):,}, {shape}, {summary['limited_lines']:,} with a limit")
    say(f"load        {figure(summary['load_mw'], 4)} MW")
    say(f"generation  {figure(summary['generation_mw'], 4)} MW")
    say(f"imbalance   {figure(summary['imbalance_mw'], 4)} MW (load less generation), {meaning}")
