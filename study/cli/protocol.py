"""`flexrelay protocol`: what another program needs in order to join a run."""

import json
from typing import Annotated, Any

import typer

from ...agents.plugins import SCHEMES
from ...broker.schema import wire_schema
from ...market.errors import InputError
from ...protocols.catalogue import configure
from ...protocols.conversation import OneOf, Repeat, Turn, turns_of
from ...protocols.steps.day_ahead import DAY_AHEAD
from ...protocols.steps.metering import TRUE_SPLIT
from ...protocols.steps.rehearsal import REHEARSAL
from ...scenarios.format.locate import locate
from ...scenarios.format.public import read_system
from ..plans.plan import make_plan
from .flags import SCHEME_FLAGS, with_flags
from .terminal import print_bytes, say

_SCHEME_HELP = (
    "With a case, print the order of this scheme's messages. Default: the case's fingerprint, "
    "or with no case the JSON Schema of all messages."
)


@with_flags(SCHEME_FLAGS)
def protocol(
    case: Annotated[
        str | None, typer.Argument(metavar="CASE", help="A scenario, a bundle or a bundled case.")
    ] = None,
    scheme: Annotated[
        str | None, typer.Option("--scheme", "-s", metavar="NAME", help=_SCHEME_HELP)
    ] = None,
    ac_check: Annotated[
        bool, typer.Option("--ac-check", help="With the messages that this check adds.")
    ] = False,
    **options: Any,
) -> None:
    """Print what another program needs in order to play an agent.

    Alone, the JSON Schema of all frames and messages; with `--scheme`, also those of that plugin.
    With a case, its fingerprint and the text behind it. With both, the order of the messages.
    """
    if (options or ac_check) and not (case and scheme):
        raise InputError("a scheme's options change only the order; give a case and --scheme too")
    if case and scheme:
        plan = make_plan(case, scheme, options)
        system = plan.system
        configured = configure(SCHEMES.resolve(scheme)[0], plan.options, system)
        unused = (
            *turns_of(REHEARSAL),
            *(() if system.market_operator else DAY_AHEAD),
            *(() if system.meshed_dsos else TRUE_SPLIT),
        )
        for step in configured.script_for(system, ac_check):
            if not set(turns_of([step])) <= set(unused):
                say(_in_words(step))
        return
    if case:
        system = read_system(locate(case))
        text = f"{system.listing()}{system.fingerprint}"
    else:
        own = SCHEMES.resolve(scheme)[0] if scheme else None
        turns = turns_of((*own.allowed, *(own.joint_allowed or ()))) if own else []
        text = json.dumps(wire_schema(kind for _, kind, _ in turns), indent=1, ensure_ascii=False)
    print_bytes([f"{text}\n".encode()])


def _in_words(step: Turn | Repeat | OneOf) -> str:
    if isinstance(step, Repeat):
        return f"any number of times: {', then '.join(map(_in_words, step.turns))}"
    if isinstance(step, OneOf):
        return f"one of: {', or '.join(map(_in_words, step.turns))}"
    return f"{step[0]} to {step[2]} {step[1].__name__}"
