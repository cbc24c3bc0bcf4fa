"""`flexrelay prices`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from ...market.errors import InputError, one_of
from ...scenarios.format.locate import PUBLIC_FILE
from ...scenarios.format.profiles import PROFILES_FILE
from ...scenarios.format.public import read_system
from ...scenarios.tables.cells import tidy
from ..results.wording import counted
from .terminal import complain, say


def prices(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="From ENTSO-E's Transparency Platform or SMARD.")
    ],
    into: Annotated[Path, typer.Option(metavar="DIR", help="An FSP's folder in a scenario.")],
    zone: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The bidding zone.\nDefault: the file's only one."),
    ] = None,
    column: Annotated[str, typer.Option(metavar="NAME", help="The new profile's name.")] = "price",
    sequence: Annotated[
        int, typer.Option(metavar="N", min=1, help="The auction, where ENTSO-E lists several.")
    ] = 1,
) -> None:
    """Add day-ahead prices to an FSP's profiles.csv."""
    from ...scenarios.importing.price_column import add_prices
    from ...scenarios.importing.prices import read_zone_prices

    scenario, name = (folder := Path(os.path.abspath(into.expanduser()))).parent, folder.name
    if not (scenario / PUBLIC_FILE).exists():
        raise InputError(f"--into {into} must be an FSP's folder, with a {PUBLIC_FILE} beside it")
    system = read_system(scenario)
    folder = scenario / one_of("FSP", name, system.named("fsp"))
    found = read_zone_prices(file.expanduser(), zone, sequence)
    add_prices(folder, column := tidy(column), found, system.periods)
    for warning in found.warnings:
        complain(f"warning: {warning}")
    count, of = counted(len(found.by_start), "price"), f" of {found.zone}" * bool(found.zone)
    say(f"Read {count}{of}, from {found.shown(found.first)} until {found.shown(found.end)}.")
    say(f'{into / PROFILES_FILE} now has the profile "{column}", in €/MWh.')
    say(f'A bid or an asset follows it with the price 1 and the price_profile "{column}".')
    say("To pay it for charging, a battery needs that down_price_profile and down_price too.")
