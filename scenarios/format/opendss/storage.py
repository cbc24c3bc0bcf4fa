"""A `Storage` element over several periods.

Each period is a power flow by itself, so the element's power must not depend on its charge.
"""

from collections.abc import Collection, Sequence

from ....market.formulations.opendss.commands import ScriptError, quoted
from ....market.periods import Periods
from ..profiles import Profiles
from .script import Script
from .shapes import enabled

_ADVICE = "disable it, and give it to an FSP as a battery"
_NO_TRIGGERS = ("dischargetrigger", "chargetrigger")


def check_storage(
    script: Script, periods: Periods, profiles: Profiles, unsure: Collection[str]
) -> None:
    """Each must idle, or follow a shape that never fills or empties it. `unsure` shapes err."""
    elements = list(enabled(script))
    controllers = [owner for kind, owner in elements if kind == "storagecontroller"]
    for owner in (owner for kind, owner in elements if kind == "storage"):
        shape = script.value(owner, "daily").lower()
        follows = script.value(owner, "dispmode").lower() == "follow"
        idles = not follows and script.value(owner, "state").lower() == "idling"
        idles &= not any(float(script.value(owner, key)) for key in _NO_TRIGGERS)
        if controllers or not (idles or (follows and shape)):
            how = f"{controllers[0]} may move" if controllers else "its own rule moves"
            raise ScriptError(
                f"{how} {owner}, and nothing would carry its charge from one period to the next; "
                f"let it idle or follow a daily shape, or {_ADVICE}"
            )
        if follows and shape in unsure:
            cause = "whose errors could fill or empty it; give it a shape of its own"
            raise ScriptError(f'{owner} follows the shape "{shape}", {cause}')
        if follows:
            _follow(script, owner, profiles[shape], periods)


def _follow(script: Script, owner: str, shares: Sequence[float], periods: Periods) -> None:
    """The engine then keeps it half way between its bounds, where it can go either way."""
    keys = ("kwrated", "kwhrated", "kwhstored", "%reserve", "%idlingkw", "%effcharge")
    kw, full, first, reserve, idling, into, out = (
        float(script.value(owner, key)) for key in (*keys, "%effdischarge")
    )
    least, kwh = full * reserve / 100, first
    for period, share in zip(periods.all, shares, strict=True):
        if not (periods.place(period) or periods.carry_charge):
            kwh = first
        if share:
            taken_kw = kw * (share + idling / 100)
            kwh -= periods.hours * taken_kw * (100 / out if share > 0 else into / 100)
        if share and not least - 1e-9 <= kwh <= full + 1e-9:
            raise ScriptError(
                f"{owner} would be {'empty' if share > 0 else 'full'} in {periods.label(period)}, "
                f"and so leave its shape; make the shape smaller, or {_ADVICE}"
            )
    script.keep(f"edit {quoted(owner)} kwhstored={(least + full) / 2!r}")
