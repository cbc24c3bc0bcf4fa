"""The errors of `errors.csv`, fitted to past forecasts and to what happened then."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtri

from ..network import Series

LEAST_ROWS = 10
# A forecast below this share of its peak is at rest. A night's exact zeros would let the
# likelihood grow without bound as sigma_abs shrinks, and dawn's errors would then set sigma.
_AT_REST = 0.01
_MOST_SIGMA = 4.0
_EXACT = 1e-9
# A draw knows only correlations of 0 and 1, so each becomes the nearer.
_TOGETHER = 0.5
_NOTABLE_BIAS, _NOTABLE_CORRELATION = 0.1, 0.2
_TAIL = 0.01


@dataclass(frozen=True)
class Fit:
    sigma: float
    sigma_abs: float
    scores: Series
    """Each row's error in standard deviations, or NaN where the forecast is at rest."""
    is_exact_at_rest: bool = False
    """Whether sigma_abs spreads rows that hardly ever erred, such as the sun's nights."""


def fit_error(forecast: Series, actual: Series, low: float, high: float) -> Fit | None:
    """By maximum likelihood, with a mean of 0. Nothing, if the forecast was always right.

    Draws are cut off at `low` and `high`, so a row there says only that its error got so far.
    """
    missed, peak = actual - forecast, float(max(abs(forecast).max(), abs(actual).max()))
    if abs(missed).max() <= _EXACT * peak:
        return None
    used = abs(forecast) > _AT_REST * abs(forecast).max()
    if used.sum() < LEAST_ROWS or abs(missed[used]).max() <= _EXACT * peak:
        used[:] = True
    side = np.where(actual <= low + _EXACT, -1.0, np.where(actual >= high - _EXACT, 1.0, 0.0))
    sigma, share = _likeliest(forecast[used] / peak, missed[used] / peak, side[used])
    at_rest = 0.0 if used.all() else _rms(missed[~used]) / peak
    if at_rest > max(_AT_REST, share / 2):
        # Unlike the sun at night, wind that is forecast to rest can blow.
        used[:] = True
        sigma, share = _likeliest(forecast / peak, missed / peak, side)
    scores, sigma_abs = np.full(forecast.size, np.nan), share * peak
    scores[used] = missed[used] / (sigma * forecast[used] + sigma_abs)
    return Fit(sigma, sigma_abs, scores, (~used).sum() >= LEAST_ROWS and share > 2 * _AT_REST)


def _rms(values: Series) -> float:
    return math.sqrt(np.square(values).mean())


def _likeliest(forecast: Series, missed: Series, side: Series) -> tuple[float, float]:
    unit, is_cut = _rms(missed), side != 0

    def misfit(terms: Series) -> tuple[float, Series]:
        """The mean negative log-likelihood and its slopes, with both terms in `unit`s."""
        spread = unit * (terms[0] * forecast + terms[1])
        z = missed / spread
        loss, slope = np.log(abs(spread)) + z**2 / 2, 1 - z**2
        beyond = -side[is_cut] * missed[is_cut] / abs(spread[is_cut])
        loss[is_cut] = -log_ndtr(beyond)
        density = np.exp(np.minimum(loss[is_cut] - beyond**2 / 2, 50)) / math.sqrt(math.tau)
        slope[is_cut] = beyond * density
        slope *= unit / spread
        return float(loss.mean()), np.array([(slope * forecast).mean(), slope.mean()])

    most = _MOST_SIGMA / unit
    tried = [np.array([0.0, 1.0])]
    if forecast.all():
        tried.append(np.array([min(_rms(missed / forecast) / unit, most), 0.0]))
    # Where the forecast is negative, a sum of both terms could pass through 0.
    if forecast.min() >= 0 and np.ptp(forecast) > _EXACT:
        bounds = [(0.0, most), (1e-6, _MOST_SIGMA / unit)]
        start = [min(0.5 / forecast.mean(), most), 0.5]
        options = {"ftol": 1e-13, "gtol": 1e-8}
        tried.append(minimize(misfit, start, jac=True, bounds=bounds, options=options).x)
    elif is_cut.any():
        tried.append(minimize(misfit, tried[0], jac=True, bounds=[(0, 0), (1e-6, most)]).x)
    # Of equals, the simpler one is first.
    sigma, share = unit * min(tried, key=lambda terms: round(misfit(terms)[0], 9))
    return float(sigma), float(share)


def correlations(fits: Sequence[Fit]) -> tuple[Series, Series]:
    """Of each two, over the rows that both have, and the count of those rows."""
    scores = np.array([fit.scores for fit in fits])
    has = 1.0 - np.isnan(scores)
    scores = np.nan_to_num(scores)
    counts = np.maximum(has @ has.T, 1)
    means = scores @ has.T / counts
    variances = np.maximum(scores**2 @ has.T / counts - means**2, 0)
    scale = np.sqrt(variances * variances.T)
    is_known = (counts >= LEAST_ROWS) & (scale > _EXACT)
    covariances = scores @ scores.T / counts - means * means.T
    return np.where(is_known, covariances / np.where(is_known, scale, 1), 0).clip(-1, 1), counts


def groups_of(correlation: Series) -> list[int]:
    """Numbered from 1 in their order. Two groups join while their mean correlation is high."""
    if len(correlation) < 2:
        return [1]
    tree = linkage(1 - correlation[np.triu_indices_from(correlation, 1)], "average")
    numbers: defaultdict[int, int] = defaultdict(lambda: len(numbers) + 1)
    return [numbers[label] for label in fcluster(tree, 1 - _TOGETHER, "distance").tolist()]


def misfits(fit: Fit) -> Iterator[tuple[str, str]]:
    """What the model misses of one profile by more than chance, each with its figure."""
    scores = fit.scores[~np.isnan(fit.scores)]
    count, bias = scores.size, float(scores.mean())
    if abs(bias) > max(_NOTABLE_BIAS, 3 / math.sqrt(count)):
        yield "the fitted errors leave out a bias, here in standard deviations", f"{bias:+.2f}"
    tail = max(float((sign * scores > ndtri(1 - _TAIL)).mean()) for sign in (1, -1))
    if tail > max(1.5 * _TAIL, _TAIL + 3 * math.sqrt(_TAIL / count)):
        text = (
            f"the errors have heavy tails, and pass their fitted {100 * _TAIL:g} % bound more often"
        )
        yield text, f"{100 * tail:.1f} %"
    if fit.is_exact_at_rest:
        yield "sigma_abs also spreads a forecast of 0, which hardly erred", f"{fit.sigma_abs:.2g}"


def partial_correlations(
    correlation: Series, counts: Series, groups: Sequence[int], own: Sequence[int]
) -> Iterator[str]:
    """How far the groups are from the correlations that the `own` profiles have with any other."""
    is_together = np.equal.outer(groups, groups)
    np.fill_diagonal(others := np.ones_like(is_together), False)
    within = correlation[own][(is_together & others)[own]]
    if within.size and within.min() < 1 - _NOTABLE_CORRELATION:
        yield f"a fitted group errs as one, though a correlation in it is only {within.min():.2f}"
    chance = math.sqrt(2 * math.log(100 * len(groups))) / np.sqrt(counts)
    is_notable = abs(correlation) > np.maximum(_NOTABLE_CORRELATION, chance)
    if (between := correlation[own][(is_notable & ~is_together)[own]]).size:
        greatest = between[abs(between).argmax()]
        yield f"fitted groups err apart, though a correlation between them is {greatest:.2f}"
