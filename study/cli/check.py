"""`flexrelay check`."""

from dataclasses import asdict

import typer

from ...agents.plugins import device_parameters
from ...scenarios.format.checking import Findings, check_scenario
from ...scenarios.format.locate import locate
from ..launch.bundles import AGENT_KEY, BROKER_KEY
from ..results.wording import counted
from .flags import Case, Devices, Json
from .terminal import EXIT_BAD_INPUT, complain, figure, print_json, say


def check(
    case: Case,
    json: Json = False,
    devices: Devices = None,
) -> None:
    """List every fault in a scenario's files, without running it."""
    folder = locate(case)
    bundle = any((folder / key).exists() for key in (AGENT_KEY, BROKER_KEY))
    findings = check_scenario(folder, bundle, device_parameters(devices))
    if json:
        print_json(asdict(findings))
    else:
        for note in findings.notes:
            complain(f"note: {note}")
        if findings.faults:
            complain(
                "\n".join([*findings.faults, f"{counted(len(findings.faults), 'fault')} found"])
            )
        else:
            _summarise(findings)
    if findings.faults:
        raise typer.Exit(EXIT_BAD_INPUT)


def _summarise(findings: Findings) -> None:
    say(f"{findings.scenario}: no faults", "green")
    say("agents     " + ", ".join(counted(n, role.upper()) for role, n in findings.agents.items()))
    say(f"buses      {findings.buses:,}")
    say(f"lines      {findings.lines:,}")
    say(f"bids       {findings.bids:,}")
    if findings.assets:
        say(f"assets     {findings.assets:,}")
    if findings.devices:
        say(f"devices    {findings.devices:,}")
    if findings.periods > 1:
        say(f"periods    {findings.periods:,}")
    if findings.erring_profiles:
        groups = counted(findings.error_groups, "group")
        say(f"errors     {counted(findings.erring_profiles, 'profile')} in {groups}")
    if findings.actual_profiles:
        say(f"actual     {counted(findings.actual_profiles, 'profile')}")
    if findings.imbalance_mw is not None:
        say(f"imbalance  {figure(findings.imbalance_mw, 3)} MW (load less generation)")
    if findings.unchecked:
        others = counted(len(findings.unchecked), "agent")
        say(f"This bundle lacks the files of {others}, so those are neither checked nor counted.")
