"""The two ways to an exact curve."""

import pytest
from systems import random_system

from flexrelay.market.local import LocalMarket
from flexrelay.market.radial import radial_curve
from flexrelay.scenarios.grids import read_grid
from flexrelay.scenarios.locate import locate
from flexrelay.scenarios.portfolio import read_portfolio
from flexrelay.scenarios.public import read_system


@pytest.mark.parametrize("source", ["forwarding-b", "forwarding-c", *range(30)])
def test_merging_subtrees_gives_the_curve_that_the_lps_trace(source, tmp_path):
    case = (
        locate(source) if isinstance(source, str) else random_system(source).write(tmp_path / "c")
    )
    system = read_system(case)
    bids = [
        pair for f in system.named("fsp") for pair in read_portfolio(case, system, f).bids[None]
    ]
    for at in system.interfaces:
        grid, own = read_grid(case, system, at.dso), [bid for dso, bid in bids if dso == at.dso]
        traced = LocalMarket(grid, at, dict(enumerate(own)), 1, {at.dso_bus: 1.0}).traced_curve()
        merged = radial_curve(grid, at, own)
        assert merged.reach == pytest.approx(traced.reach, abs=1e-9)
        for flow_mw, _ in (*traced.points, *merged.points):
            assert merged.cost(flow_mw) == pytest.approx(traced.cost(flow_mw), abs=1e-7)
