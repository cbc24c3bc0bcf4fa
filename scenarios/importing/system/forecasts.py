"""Each imported agent's `errors.csv` and `actual.csv`: made up, given or fitted."""

import math
import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from ....market.errors import InputError
from ...format.forecasts import ACTUAL_FILE, ERRORS_FILE, ForecastError
from ..doubts import Doubt
from ..network import Series, merged_lists, some
from .operators import Operator
from .request import Request

_EXACT = 1e-9


@dataclass
class ForecastTables:
    """One agent's."""

    errors: dict[str, ForecastError] = field(default_factory=dict)
    actual: dict[str, Series] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)


@dataclass
class Forecasts:
    tables: defaultdict[str, ForecastTables] = field(
        default_factory=lambda: defaultdict(ForecastTables)
    )
    """By agent."""
    warnings: list[str] = field(default_factory=list)
    fitted_rows: int = 0

    @property
    def groups(self) -> set[str]:
        return {error.group for own in self.tables.values() for error in own.errors.values()}

    def leave_out(self, text: str, named: Sequence[tuple[str, str]]) -> None:
        """Of these agents' profiles. Each agent keeps only its own."""
        by_agent: defaultdict[str, list[str]] = defaultdict(list)
        for agent, name in named:
            by_agent[agent].append(name)
        for agent, names in by_agent.items():
            self.tables[agent].left_out.append(f"{text}: {', '.join(names)}")
        if named:
            self.warnings.append(f"{text}: {some([f'{agent}/{name}' for agent, name in named])}")


@dataclass(frozen=True)
class _Column:
    agent: str
    name: str
    forecast: Series
    doubt: Doubt
    low: float
    high: float


def forecasts_of(operators: Sequence[Operator], request: Request) -> Forecasts:
    found, columns = Forecasts(), [own for operator in operators for own in _columns(operator)]
    if request.error_sizes is not None:
        _make_up(columns, found, request)
    elif request.fit_days is not None:
        _fit(columns, found)
    if request.actual and request.writes_actual:
        for column in columns:
            if (actual := column.doubt.actual) is not None and _differ(actual, column.forecast):
                found.tables[column.agent].actual[column.name] = actual
        if not any(own.actual for own in found.tables.values()):
            found.warnings.append(f"--actual is as forecast, so there is no {ACTUAL_FILE}")
    capped = [
        f"{asset['asset']}"
        for operator in operators
        for asset in operator.holdings.assets
        if asset["kind"] != "demand"
        and (name := str(asset.get("profile"))) in found.tables[operator.fsp].errors
        and operator.holdings.profiles[name].max() > 1 - _EXACT
    ]
    if capped and request.error_sizes is not None:
        found.warnings.append(
            "plants that are forecast at their capacity, which is their peak if the source has no "
            f"higher rating, can only fall short then: {some(capped)}"
        )
    found.warnings = merged_lists(found.warnings)
    return found


def _differ(one: Series, other: Series) -> bool:
    return bool(abs(one - other).max() > _EXACT * abs(other).max())


def _columns(operator: Operator) -> Iterator[_Column]:
    schedule, holdings = operator.schedule, operator.holdings
    generating = set(schedule.profile_names.get("generation_profile", {}).values())
    generating |= set(schedule.doubts) if operator.circuit else set()
    for name, doubt in schedule.doubts.items():
        forecast = schedule.profiles[name]
        known = (own for own in (forecast, doubt.actual, doubt.past) if own is not None)
        low = 0.0 if name in generating and all(own.min() >= 0 for own in known) else -math.inf
        yield _Column(operator.name, name, forecast, doubt, low, math.inf)
    for name, doubt in holdings.doubts.items():
        yield _Column(operator.fsp, name, holdings.profiles[name], doubt, 0.0, 1.0)


def _make_up(columns: Sequence[_Column], found: Forecasts, request: Request) -> None:
    @cache
    def draws(group: str, size: int) -> Series:
        source = random.Random(f"actual {request.seed} {group}")
        return np.array([source.normalvariate() for _ in range(size)])

    draws_actual, mixed = request.draws_actual, []
    for column in columns:
        if not any(own.any() for own in column.doubt.spreads.values()):
            continue
        (error, is_exact), own = _nearest(column), found.tables[column.agent]
        mixed += [(column.agent, column.name)] * (not is_exact)
        if not (error.sigma or error.sigma_abs):
            continue
        own.errors[column.name] = error
        if draws_actual:
            spread = error.sigma * column.forecast + error.sigma_abs
            drawn = column.forecast + spread * draws(error.group, spread.size)
            own.actual[column.name] = drawn.clip(column.low, column.high)
    if not found.groups:
        raise InputError(
            "--forecast-error finds nothing that errs: no load, wind or sun has both a schedule "
            "and a share above 0. For plants of no such type, give --forecast-error other=0.1"
        )
    what = f"{ERRORS_FILE} and {ACTUAL_FILE} were" if draws_actual else f"{ERRORS_FILE} was"
    for own in found.tables.values():
        own.left_out += [f"its {what} made up by --forecast-error"] * bool(own.errors)
    text = "a profile that sums unlike errors at a bus has the nearest single one"
    found.leave_out(text, mixed)


def _nearest(column: _Column) -> tuple[ForecastError, bool]:
    """In its greatest part's group, by least squares on the spread, and whether that is exact."""
    forecast, parts = column.forecast, column.doubt.spreads
    group = max(parts, key=lambda group: abs(parts[group]).sum())
    spread = np.copysign(np.sqrt(sum(own**2 for own in parts.values())), parts[group])
    sigma, sigma_abs = float(spread @ forecast / (forecast @ forecast or 1)), 0.0
    if not 0 < sigma <= 1 or _differ(sigma * forecast, spread):
        # Imported here so that only an import that needs it waits for SciPy.
        from scipy.optimize import nnls

        sigma, sigma_abs = nnls(np.c_[forecast, np.ones(forecast.size)], abs(spread))[0].tolist()
        if sigma > 1:
            sigma, sigma_abs = 0.0, float(abs(spread).mean())
    is_alone = sum(own.any() for own in parts.values()) == 1
    is_exact = is_alone and not _differ(sigma * forecast + sigma_abs, spread)
    return ForecastError(group, _rounded(sigma), _rounded(sigma_abs)), is_exact


def _rounded(value: float) -> float:
    return round(float(f"{value:.6g}"), 12)


def _fit(columns: Sequence[_Column], found: Forecasts) -> None:
    from . import fitting

    fitted: list[tuple[_Column, fitting.Fit]] = []
    unforeseen = []
    for column in columns:
        if (past := column.doubt.past) is None or column.doubt.actual is None:
            continue
        found.fitted_rows = past.shape[1]
        if found.fitted_rows < fitting.LEAST_ROWS:
            cause = f"at least {fitting.LEAST_ROWS} rows, and has {found.fitted_rows}"
            raise InputError(f"--fit-errors needs {cause}")
        if fit := fitting.fit_error(past[0], past[1], column.low, column.high):
            fitted.append((column, fit))
        elif _differ(column.doubt.actual, column.forecast):
            unforeseen.append((column.agent, column.name))
    if not fitted:
        raise InputError("--fit-errors finds no error: in its rows, --actual is as forecast")
    correlation, counts = fitting.correlations([fit for _, fit in fitted])
    groups = fitting.groups_of(correlation)
    missed: defaultdict[str, list[tuple[str, str]]] = defaultdict(list)
    places: defaultdict[str, list[int]] = defaultdict(list)
    for i, (column, fit) in enumerate(fitted):
        error = ForecastError(f"fitted{groups[i]}", _rounded(fit.sigma), _rounded(fit.sigma_abs))
        found.tables[column.agent].errors[column.name] = error
        places[column.agent].append(i)
        for text, figure in fitting.misfits(fit):
            missed[text].append((column.agent, f"{column.name} ({figure})"))
    found.leave_out("what never erred in the rows of the fit has no error, yet errs", unforeseen)
    for text, named in missed.items():
        found.leave_out(text, named)
    for agent, own in places.items():
        found.tables[agent].left_out += fitting.partial_correlations(
            correlation, counts, groups, own
        )
    found.warnings += fitting.partial_correlations(
        correlation, counts, groups, list(range(len(fitted)))
    )
