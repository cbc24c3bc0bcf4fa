"""The factors of a study that a grid in three phases takes through its script."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from ..market.errors import InputError
from ..market.factors import Factor
from ..scenarios.format.opendss.edits import Edits
from ..scenarios.format.opendss.feeders import FeederSeries
from .reinforcing import find_line


def is_for_the_script(factor: Factor) -> bool:
    return factor.on in ("demand", "circuits") or (factor.on == "ratio" and bool(factor.line))


def scaled_feeder(grids: FeederSeries, factors: Sequence[Factor], operator: str) -> FeederSeries:
    if not (factors and (feeder := grids.base.feeder)):
        return grids
    by = math.prod(f.value for f in factors if f.on == "demand")
    edits, added = Edits(feeder.script), Counter[str]()
    try:
        for factor in (f for f in factors if f.on != "demand"):
            element = grids.base.lines[find_line(grids, factor.line or "")].equipment
            if factor.on == "ratio":
                edits.set_ratio(element, factor.value)
            else:
                added[element] += round(factor.value)
        for element, count in (+added).items():
            edits.multiply(element, 1 + count)
        if by != 1:
            edits.scale_fixed_loads(by)
            grids = _with_metered_loads_times(grids, by)
    except InputError as error:
        raise InputError(f"a factor on {operator}: {error}") from None
    lines = tuple(x.with_ratings_times(1 + added[x.equipment]) for x in grids.base.lines)
    feeder = replace(feeder, script=edits.script, demand=by)
    return dataclasses.replace(grids, base=replace(grids.base, lines=lines, feeder=feeder))


def _with_metered_loads_times(grids: FeederSeries, by: float) -> FeederSeries:
    """The engine's factor on all loads leaves out those whose shape is in kW."""
    names, forecast = grids.shapes.of_loads_in_kw, grids.forecast
    for name in names & grids.shapes.of_plants:
        raise InputError(f'a load and a plant share the shape "{name}" in kW; give each its own')
    profiles, actual = (
        {k: [by * x for x in own] if k in names else own for k, own in table.items()}
        for table in (grids.profiles, forecast.actual)
    )
    errors = {
        k: replace(own, sigma_abs=by * own.sigma_abs) if k in names else own
        for k, own in forecast.errors.items()
    }
    forecast = dataclasses.replace(forecast, actual=actual, errors=errors)
    return dataclasses.replace(grids, profiles=profiles, forecast=forecast)
