"""`flexrelay import`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from .flags import Json
from .terminal import complain, figure, print_json, say

Source = Annotated[
    str,
    typer.Argument(
        metavar="FILE", help="MATPOWER .m or .mat, pandapower .json, or a SimBench code."
    ),
]
Folder = Annotated[
    Path, typer.Option("--out", metavar="DIR", help="Where buses.csv and lines.csv go.")
]
Feeder = Annotated[
    bool,
    typer.Option("--feeder", help="The reference bus is the upstream grid: leave out its supply."),
]


def import_(source: Source, out: Folder, feeder: Feeder = False, json: Json = False) -> None:
    """Turn a MATPOWER, pandapower or SimBench grid into an operator's tables."""
    # Imported here so that no other command waits for NumPy and NetworkX.
    from ...scenarios.importing.conversion import import_grid
    from ...scenarios.importing.grid_tables import check_vacant, write_grid

    check_vacant(out)
    imported = import_grid(source, feeder)
    grid = imported.grid
    write_grid(grid, out, imported.left_out)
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
