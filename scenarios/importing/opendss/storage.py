"""A script's `Storage`: what it does through the periods, and the battery that it becomes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ....market.formulations.opendss.commands import ScriptError, quoted, run
from ....market.periods import Periods
from ...format.opendss.mistakes import what_to_try
from ...format.opendss.script import Script
from ...format.opendss.shapes import daily_series, hours_before
from ..network import Series, Store
from .days import YEAR_H, uses_of
from .readings import ANY_BAND, Powers, injected_mva, oddities_of

_MOST_ITERATIONS = 300


def _restarts(periods: Periods) -> tuple[int, ...]:
    """After how many periods a battery is again as full as at first."""
    ends = (period for period in periods.all[:-1] if periods.ends_block(period))
    return () if periods.carry_charge else tuple(ends)


def simulate(script: Script, names: Sequence[str], periods: Periods) -> dict[str, Powers]:
    """Each one's mean injection in each period, from the engine's own run through time with the
    shapes' own step. It uses up the script."""
    context, uses = script.context, uses_of(script)
    circuit = context.ActiveCircuit
    step = max(min((use.step_h for use in uses), default=periods.hours), 1 / 60)
    is_yearly = any(use.length_h >= YEAR_H for use in uses)
    starts = np.array([hours_before(periods, own, is_yearly) for own in periods.all])
    daily_series(script)  # It lets an element with only a yearly shape follow that.
    for use in (use for use in uses if use.element.startswith("storagecontroller.")):
        shape = quoted(script.value(use.element, "daily" if use.is_daily else "yearly"))
        run(context, f"edit {quoted(use.element)} daily={shape}")
    first = {name: [script.value(name, own) for own in ("kwhstored", "state")] for name in names}
    is_off, means = circuit.Solution.ControlMode == -1, []
    for start, end in pairwise((0, *_restarts(periods), starts.size)):
        for name, (kwh, state) in first.items() if start else ():
            run(context, f"edit {quoted(name)} kwhstored={kwh} state={state}")
        own = starts[start:end]
        steps = range(int(own.min() / step + 1e-6), math.ceil((own.max() + periods.hours) / step))
        run(context, f"set mode=daily number=1 controlmode={'off' if is_off else 'static'}")
        run(context, f"set maxiterations={_MOST_ITERATIONS} maxcontroliter={_MOST_ITERATIONS}")
        run(context, f"set {ANY_BAND}")
        circuit.Solution.Tolerance, circuit.Solution.StepSize = 1e-8, round(3600 * step, 6)
        circuit.Solution.dblHour, rows = steps[0] * step, [[0j] * len(names)]
        for i in steps:
            run(context, "solve")
            if not circuit.Solution.Converged:
                cause = f"the power flow does not converge at hour {(i + 1) * step:g}"
                raise ScriptError(f"{cause}; {what_to_try(oddities_of(script))}")
            rows.append([injected_mva(circuit, name).sum() for name in names])
        hours = step * np.arange(steps.start, steps.stop + 1)
        sums = step * np.cumsum(rows, axis=0).T / periods.hours
        means.append(
            [np.interp(own + periods.hours, hours, x) - np.interp(own, hours, x) for x in sums]
        )
    return dict(zip(names, np.hstack(means), strict=True))


def battery_of(script: Script, name: str) -> tuple[Store, float]:
    """Also the MW that it always draws for itself, which are not the battery's."""

    def number(key: str) -> float:
        return float(script.value(name, key))

    inverter = 1.0
    if curve := script.value(name, "effcurve"):
        curves = script.context.ActiveCircuit.XYCurves
        curves.Name, curves.x = curve, 1.0
        inverter = curves.y
    into, out = (inverter * number(key) / 100 for key in ("%effcharge", "%effdischarge"))
    if not (0 < into <= 1 and 0 < out <= 1):
        raise ScriptError(f"{name} needs efficiencies above 0 and up to 100 %")
    rated_mw = min(number("kwrated") * number("%kwrated") / 100, number("kva")) / 1e3
    idle_mw = number("kwrated") * number("%idlingkw") / 1e5 / inverter
    reserve_kwh = number("kwhrated") * number("%reserve") / 100
    # A battery loses the same share each way. On this scale, its charge is still the engine's.
    scale = math.sqrt(out / into) / 1e3
    energy_mwh = scale * max(number("kwhrated") - reserve_kwh, 0.0)
    store = Store(
        rated_mw + idle_mw,
        max(rated_mw - idle_mw, 0.0),
        energy_mwh,
        math.sqrt(into * out),
        min(scale * max(number("kwhstored") - reserve_kwh, 0.0), energy_mwh),
        is_fitted=True,
    )
    return store, idle_mw


def carried(store: Store, mw: Series, periods: Periods) -> tuple[Store, Series]:
    """As much of a schedule as the battery's power and charge allow. The battery must then end
    with the least charge that it has on the way, as a higher one would stop the schedule."""
    kept, mwh, share = [], 0.0, store.one_way_efficiency
    least_mwh = store.initial_mwh or 0.0
    hours, starts = periods.hours, {0, *_restarts(periods)}
    for i, own in enumerate(mw.clip(-store.charge_mw, store.discharge_mw).tolist()):
        mwh = (store.initial_mwh or 0.0) if i in starts else mwh
        own = min(max(own, (mwh - store.energy_mwh) / share / hours), mwh * share / hours)
        kept.append(own := 0.0 if abs(own) < 1e-6 * store.discharge_mw else own)
        mwh -= hours * own * (1 / share if own > 0 else share)
        least_mwh = min(least_mwh, max(mwh, 0.0))
    return replace(store, final_mwh=least_mwh), np.array(kept)
