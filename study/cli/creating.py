"""`flexrelay new` and `flexrelay generate`."""

import json
import math
import shutil
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from ...market.errors import InputError, one_of
from ...market.system import TableModel
from ...scenarios.format.locate import PUBLIC_FILE
from ...scenarios.generating import recipes
from ...scenarios.tables.writing import copy_file, write_file
from ..files.folders import all_or_nothing, claim
from ..results.wording import counted
from .terminal import say

_MOST_DSOS, _MOST_LEVELS = 5000, 6
_IMBALANCE = (
    "The shortage; negative for a surplus. Default: 60 % of the feeders' load, and in recipe d a "
    "surplus of 20 %."
)
_NETWORK = "A folder from `flexrelay import`, or bundled: "


def new(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
) -> None:
    """Write a small, commented scenario to edit."""
    claim(folder, PUBLIC_FILE)
    shutil.copytree(
        recipes.NETWORKS.with_name("template"),
        folder,
        dirs_exist_ok=True,
        copy_function=copy_file,
    )
    public, name = folder / PUBLIC_FILE, json.dumps(folder.resolve().name, ensure_ascii=False)
    write_file(public, public.read_text("utf-8").replace('"my-scenario"', name))
    say(f"Edit {public} and the tables beside it. Then:")
    say(f"  flexrelay check {folder}\n  flexrelay compare {folder}")


def generate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
    transmission: Annotated[
        str, typer.Option(metavar="GRID", help=_NETWORK + "case9, case14.")
    ] = "case14",
    feeders: Annotated[
        list[str] | None,
        typer.Option(
            "--feeder",
            metavar="GRID",
            help=_NETWORK + "case33bw, case69, case141. Repeatable. Default: the last two.",
        ),
    ] = None,
    dsos: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, max=_MOST_DSOS, help="Under the TSO. Default: one per feeder."
        ),
    ] = None,
    levels: Annotated[
        int, typer.Option(metavar="N", min=1, max=_MOST_LEVELS, help="Of DSOs, one under another.")
    ] = 1,
    children: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Of each DSO above the last level. Default: 2."),
    ] = None,
    fsps: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="How many providers. Default: one per operator, up to 50."
        ),
    ] = None,
    recipe: Annotated[
        str, typer.Option(metavar="a|b|c|d", help="The case of Ananduta et al. to follow.")
    ] = "b",
    grid_model: Annotated[
        str, typer.Option(metavar="MODEL", help="Of the feeders: dc, lindistflow or ac.")
    ] = "dc",
    buses: Annotated[
        list[str] | None,
        typer.Option(
            "--bus", metavar="BUS", help="Where feeders join. Repeatable. Default: loaded buses."
        ),
    ] = None,
    imbalance: Annotated[float | None, typer.Option(metavar="MW", help=_IMBALANCE)] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="For all that is drawn.")] = 0,
) -> None:
    """Make a synthetic scenario with congestion, imbalance and bids.

    It is always feasible, and the same seed gives the same scenario.
    """
    if imbalance is not None and not (math.isfinite(imbalance) and abs(imbalance) < 1e7):
        raise InputError(f"--imbalance takes a number of MW, not {imbalance}")
    grids = [recipes.read_network(name) for name in feeders or ("case69", "case141")]
    dsos = dsos or len(grids)
    if dsos < len(feeders or ()):
        raise InputError(f"--dsos {dsos} would leave some of the {len(grids)} feeders unused")
    if children and levels == 1:
        raise InputError("--children needs --levels 2 or more")
    children = children or 2
    if (count := dsos * sum(children**level for level in range(levels))) > _MOST_DSOS:
        raise InputError(f"that would be {count:,} DSOs in all, and the limit is {_MOST_DSOS:,}")
    if fsps and fsps > count + 1:
        raise InputError(f"--fsps can be at most {count + 1}, one per operator")
    blueprint = recipes.Blueprint(
        name=out.resolve().name,
        transmission=recipes.read_network(transmission),
        feeders=grids,
        dsos=dsos,
        fsps=fsps or min(count + 1, 50),
        recipe=_one_of("--recipe", recipe, recipes.Recipe),
        grid_model=_one_of("--grid-model", grid_model, TableModel),
        buses=buses or (),
        imbalance_mw=imbalance,
        seed=seed,
        levels=levels,
        children=children,
    )
    with all_or_nothing(out, PUBLIC_FILE):
        recipes.generate(blueprint, out)
    say(f"Made {out}, with {counted(count, 'DSO')}. Next: flexrelay compare {out}")


def _one_of(flag: str, value: str, choices: Any) -> Any:
    return one_of(flag, value, get_args(choices))
