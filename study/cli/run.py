"""`flexrelay run`."""

from typing import Any

from ...broker.journal import JOURNAL_FILE
from ..folders import destination
from ..launcher import nursery_of
from ..local_run import run_locally
from ..plan import make_plan
from .conclusion import conclude
from .flags import RUN_FLAGS, Case, Json, Out, SchemeName, with_flags
from .terminal import (
    progress,
)


@with_flags(RUN_FLAGS)
def run(
    case: Case, scheme: SchemeName, out: Out = None, json: Json = False, **options: Any
) -> None:
    """Clear one case under one scheme.

    Example: `flexrelay run forwarding-b --scheme filtering --pricing midpoint`
    """
    plan = make_plan(case, scheme, options)
    with (
        destination(out, f"{plan.system.name}-{plan.scheme}") as folder,
        nursery_of(None) as nursery,
        progress() as show,
    ):

        def tick() -> None:
            size = (folder / JOURNAL_FILE).stat().st_size
            starting = f"starting {len(plan.system.agents)} agents"
            show(0, None, f"clearing; {size / 1000:,.0f} kB exchanged" if size else starting)

        result = run_locally(plan, folder, nursery, tick)
    conclude(result._summary, folder, json)
