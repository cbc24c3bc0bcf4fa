"""What the errors of an operator's own profiles do to its grid."""

from functools import cached_property

import numpy as np

from ...market.risk.errors import STEPS, Source, group_number
from ...scenarios.format.grids import GridSeries
from ...scenarios.format.opendss.feeders import FeederSeries
from ...scenarios.format.profiles import factor


class GridErrors:
    def __init__(self, grids: GridSeries) -> None:
        self._grids = grids

    def at(self, period: int) -> list[Source]:
        """Neither a plant's output nor a rating goes below 0."""
        sources, (first, last) = [], STEPS[[0, -1]].tolist()
        for name, (load, parts, generation, ratings) in self._units.items():
            error, forecast = (
                self._grids.forecast.errors[name],
                factor(self._grids.profiles, name, period),
            )
            if not (spread := error.spread(forecast)):
                continue
            group, errors = group_number(error.group), np.array([first, last])
            if load.any():
                sources.append(Source(group, errors, spread * errors, -load, parts))
            errors = np.unique([first, 0.0, min(max(-forecast / spread, first), last), last])
            amounts = np.maximum(spread * errors, -forecast if forecast >= 0 else -np.inf)
            if generation.any():
                sources.append(Source(group, errors, amounts, generation + 0j))
            if isinstance(self._grids, FeederSeries):
                shapes = self._grids.shapes
                amounts = amounts if name in shapes.of_plants else spread * errors
                place = list(shapes.names).index(name)
                sources.append(Source(group, errors, amounts, 0 * load, shape=place))
            if ratings.any() and forecast:
                sources.append(Source(group, errors, amounts / forecast, 0 * load, (), ratings))
        return sources

    @cached_property
    def _units(
        self,
    ) -> dict[str, tuple[np.ndarray, tuple[np.ndarray, ...], np.ndarray, np.ndarray]]:
        """For a unit more of each profile that errs."""
        grids, found = self._grids, {}
        keys = ("load", "i_load", "z_load")
        mw, mvar = (
            np.array([[getattr(bus, f"{key}_{unit}") for bus in grids.base.buses] for key in keys])
            for unit in ("mw", "mvar")
        )
        generation, imbalance = np.array(
            [(b.generation_mw, b.imbalance_mw) for b in grids.base.buses]
        ).T
        names = np.array([(*own[:3], own[3] or own[0]) for own in grids.profile_names]).T
        rated = np.array(grids.limit_profiles or [""] * len(grids.base.lines), str)
        for name in sorted(grids.forecast.errors):
            of_load, of_generation, of_imbalance, of_mvar = names == name
            load, *parts = of_load * mw + 1j * of_mvar * mvar
            found[name] = (
                load + of_imbalance * imbalance,
                tuple(-own for own in parts if np.any(parts)),
                of_generation * generation,
                1.0 * (rated == name),
            )
        return found
