"""Made-up forecast errors on the shapes of what stays in a script."""

from collections.abc import Mapping

import numpy as np

from ....market.formulations.opendss.commands import quoted
from ....market.periods import Periods
from ...format.opendss.script import Script
from ...format.opendss.shapes import daily_series
from ..doubts import Doubt
from ..network import Network
from .circuit import Circuit
from .days import enabled

_GROUPS = {"load": "load", "pvsystem": "sun", "generator": "other"}


def doubt_shapes(
    network: Network, circuit: Circuit, script: Script, periods: Periods, sizes: Mapping[str, float]
) -> None:
    """`script` has the circuit's changes. Only a shape can err, so what has none gets one."""
    lines = []
    for kind, group in (own for own in _GROUPS.items() if sizes[own[1]]):
        names = [name for name in enabled(script, kind) if ".rest_of_" not in name]
        bare = [x for x in names if not (script.value(x, "daily") or script.value(x, "yearly"))]
        if bare:
            shape = f"steady_{group}"
            lines.append(f"New Loadshape.{shape} npts=1 mult=[1]  ! For errors.csv to name.")
            each = [f"Edit {quoted(name)} daily={shape}" for name in bare]
            is_all = kind == "load" and bare == names
            lines += [f"BatchEdit Load..* daily={shape}"] if is_all else each
    circuit.changes.lines += lines
    script.add(lines)
    mixed = []
    for own in (own for own in daily_series(script) if own.name.startswith("loadshape.")):
        name = own.name.removeprefix("loadshape.")
        group, *others = {_GROUPS.get(user.partition(".")[0], "") for user in own.users}
        mixed += [name] * bool(others)
        if not others and sizes.get(group) and name not in circuit.changes.profiles:
            if len(periods.all) > 1:
                forecast = np.array(own.means(own.values, periods))
            else:
                is_in_kw = script.value(own.name, "useactual").lower() == "yes"
                forecast = np.array([float(script.value(own.name, "pmax")) if is_in_kw else 1.0])
            circuit.forecasts[name] = forecast
            circuit.doubts[name] = Doubt({group: sizes[group] * forecast})
    network.leave_out("shapes that elements of several classes follow get no forecast error", mixed)
