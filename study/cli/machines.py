"""`flexrelay keys`, `broker` and `agent`: a run across machines."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

from ...agents.grants import OWNER_FILE, check_grants
from ...agents.plugins import DEVICES, SCHEMES, STRATEGIES, installed_in
from ...agents.task import AgentTask
from ...broker.frames import Release
from ...broker.journal import BROKER_LOG
from ...broker.keys import AGENT_KEY, BROKER_KEY, AgentKey, read_key
from ...market.errors import InputError, RunError
from ...protocols.report import Report
from ...scenarios.format.public import read_system
from ...scenarios.tables.writing import append, write_file
from ..files.folders import claim, destination
from ..launch.broker_process import host
from ..launch.bundles import ADDRESS_FILE, key_in, make_bundles
from ..launch.jobs import BrokerTask
from ..plans.addresses import endpoint
from ..plans.external import DEFAULT_WAIT_S
from ..plans.plan import make_plan
from ..plans.settings import parse_settings
from ..results.resuming import restartable
from ..results.verdict import raise_for_faults
from ..results.writer import recording
from .flags import (
    LINK_FLAGS,
    PROCESS_FLAGS,
    REPEAT_FLAGS,
    SAMPLE_FLAGS,
    SCHEME_FLAGS,
    SCHEME_OPTION,
    SOLVER_FLAGS,
    Case,
    Json,
    Out,
    Plugins,
    with_flags,
)
from .run_summary import conclude
from .terminal import EXIT_INFEASIBLE, complain, say

DEFAULT_ADDRESS = "127.0.0.1:5570"

Bundle = Annotated[Path, typer.Argument(metavar="BUNDLE", help="A folder from `flexrelay keys`.")]
Wait = Annotated[
    float, typer.Option(metavar="SECONDS", min=0, help="How long to wait for the others to start.")
]


def keys(
    case: Case,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
) -> None:
    """Make keys, and split a scenario into one bundle per party.

    Give each party its own bundle over a channel that you trust, and delete your copy.
    """
    broker_bundle, *bundles = make_bundles(case, out)
    say(f"Made {1 + len(bundles)} bundles in {out}. Start each on its own host, in any order:")
    say(f"  flexrelay broker {broker_bundle} --scheme exact --listen 0.0.0.0:5570")
    for bundle in bundles[:10]:
        say(f"  flexrelay agent {bundle} --connect BROKER_HOST:5570")
    for bundle in bundles:
        if not (bundle / bundle.name).is_dir():
            say(f"{bundle.name} must put its own files in {bundle / bundle.name}")


@with_flags(
    (*SCHEME_FLAGS, *REPEAT_FLAGS, *SAMPLE_FLAGS, *SOLVER_FLAGS, *LINK_FLAGS, *PROCESS_FLAGS)
)
def broker(
    bundle: Bundle,
    scheme: Annotated[str, SCHEME_OPTION],
    listen: Annotated[
        str,
        typer.Option(
            metavar="HOST:PORT", help="Where agents connect; 0.0.0.0 or [::] is every network."
        ),
    ] = DEFAULT_ADDRESS,
    wait: Wait = DEFAULT_WAIT_S,
    out: Out = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Relay one run between agents that are started on their own.

    The broker sees every message and each agent's closing report, and writes the result.
    """
    key_file, address = key_in(bundle, BROKER_KEY), endpoint(listen)
    plan, launched_at = make_plan(bundle, scheme, options), time.time()
    with (
        destination(out, f"{plan.system.name}-{plan.scheme}") as folder,
        restartable(folder),
        recording(folder, plan, launched_at, resumable=False) as writer,
    ):

        def log(line: str) -> None:
            complain(line)
            with open(folder / BROKER_LOG, "ab", buffering=0) as file:
                append(file, f"{line}\n".encode())

        def on_piece() -> None:
            writer.catch_up()
            done, total, unit = plan.system.periods.progress(writer.verdict.periods_done)
            if done < total and plan.settings.repeat == 1:
                complain(f"[{done}/{total}] {unit} done")

        task = BrokerTask(
            str(bundle), str(folder), str(key_file), address, plan.start, plan.settings
        )
        raise_for_faults(host(task, log, wait, on_piece))
        result = writer.finish()
    conclude(result._summary, folder, json)


@with_flags(PROCESS_FLAGS)
def agent(
    bundle: Bundle,
    connect: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help=f"Where the broker listens. Default: {DEFAULT_ADDRESS}."
        ),
    ] = None,
    wait: Wait = DEFAULT_WAIT_S,
    out: Out = None,
    plugins: Plugins = None,
    strategy: Annotated[
        str, typer.Option(metavar="NAME", help="For an FSP: a strategy's name or its .py file.")
    ] = "cost",
    grant: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KIND=X",
            help="For a plugin: read=PATH, write=PATH, run=PROGRAM or port=N. Repeatable. "
            "Default: none.",
        ),
    ] = None,
    **options: Any,
) -> None:
    """Play one party's part in a run, from its bundle alone."""
    from ...agents.process import run_agent

    invited = (bundle / ADDRESS_FILE).is_file()
    if connect is None and invited:
        connect = (bundle / ADDRESS_FILE).read_text("utf-8", "replace").strip()
    key_file, address = key_in(bundle, AGENT_KEY), endpoint(connect or DEFAULT_ADDRESS)
    name, system = read_key(key_file, AgentKey).name, read_system(bundle)
    if name not in system.agents:
        raise InputError(f'{key_file} is the key of "{name}", who is not in scenario.toml')
    if STRATEGIES.spelled(strategy) != "cost" and system.agents[name].role != "fsp":
        raise InputError(f"--strategy is for an FSP, and {name} is an operator")
    grants = {name: [text.removeprefix(f"{name}:") for text in grant or ()]}
    settings = parse_settings(options | {"strategy": strategy, "grant": grants}, system, None)
    check_grants(settings.grant, system.agents, bundle)
    installed = (
        *SCHEMES.installed().values(),
        *STRATEGIES.installed().values(),
        *installed_in(DEVICES).values(),
    )
    with destination(out, name) as folder:
        claim(folder, OWNER_FILE)
        task = AgentTask(
            name=name,
            scenario=str(bundle),
            out=str(folder),
            key_file=str(key_file),
            address=address,
            timeout_s=settings.timeout,
            # The broker of `run --external` listens already, and is never started again.
            wait_s=min(wait, settings.timeout) if invited else wait,
            plugins=(*settings.plugins, *(str(p.resolve()) for p in plugins or ()), *installed),
            strategy=settings.strategy_of(name, system),
            require_isolation=settings.require_isolation,
            grants=settings.grant[name],
        )
        complain(f"{name} is joining the broker at {address}")
        try:
            write_file(folder / OWNER_FILE, f"{name}\n")
            report, release = run_agent(task, complain)
        finally:
            # With no table it is empty again, so that the same command can run again.
            if {item.name for item in folder.iterdir()} == {OWNER_FILE}:
                (folder / OWNER_FILE).unlink()
    _conclude_part(report or Report("abandoned"), release)
    say(f"{name} has finished. Its own tables are in {folder}")


def _conclude_part(report: Report, release: Release) -> None:
    refusals = "\n".join(
        f'bid "{bid.bid}" of {bid.fsp}: {bid.cause}' for bid in report.refused_bids
    )
    own = "" if report.ending == "abandoned" else report.error or refusals
    if release.failure:
        raise RunError(f"{release.failure}\n{own}".strip())
    cause = own or f"{release.culprit} could not play its part; the broker has the cause"
    if release.ending == "infeasible":
        complain(f"infeasible: {cause}")
        raise typer.Exit(EXIT_INFEASIBLE)
    if release.ending != "finished":
        raise InputError(cause)
    for period, part in report.periods.items():
        for violation in part.violations:
            say(f"unsafe in period {period}: {violation.describe()}")
