"""`flexrelay run`."""

from typing import Annotated, Any

from ...broker.journal import JOURNAL_FILE
from ...market.errors import InputError
from ..files.folders import destination
from ..launch.launcher import server_of
from ..launch.local_run import run_locally
from ..plans.plan import make_plan
from .flags import RUN_FLAGS, SCHEME_OPTION, Case, Json, Out, with_flags
from .run_summary import conclude
from .terminal import progress


@with_flags(RUN_FLAGS)
def run(
    case: Case,
    schemes: Annotated[list[str], SCHEME_OPTION],
    out: Out = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Clear one case under one scheme.

    Example: `flexrelay run forwarding-b --scheme filtering --pricing midpoint`
    """
    if schemes[1:]:
        raise InputError("run takes one --scheme; `flexrelay compare` takes several")
    plan = make_plan(case, schemes[0], options)
    with (
        destination(out, f"{plan.system.name}-{plan.scheme}") as folder,
        server_of(None) as server,
        progress() as show,
    ):

        def tick() -> None:
            size = (folder / JOURNAL_FILE).stat().st_size
            starting = f"starting {len(plan.system.agents)} agents"
            show(0, None, f"clearing; {size / 1000:,.0f} kB exchanged" if size else starting)

        result = run_locally(plan, folder, server, tick)
    conclude(result._summary, folder, json)
