"""The bundled cases with AC at every level, against IPOPT on their merged grids."""

import pytest
from harness import play
from reference_joint import disputes, least_cost

from flexrelay.scenarios.format.locate import locate


@pytest.mark.parametrize("name", ["three-levels", "three-levels-single"])
def test_common_has_the_least_cost_and_a_limit_binds_in_every_grid(name):
    optimum, played = least_cost(case := locate(name)), play(case, "common")
    assert played.status == "safe" and not disputes(case, played).broken
    assert played.cost == pytest.approx(optimum.cost, rel=1e-3)
    assert {"tso", "region", "farmland", "town"} <= {own.split()[0] for own in optimum.binding}


def test_forwarding_every_bid_is_unsafe_and_forwarding_none_is_dear():
    case = locate("three-levels")
    every, none = play(case, "sequential"), play(case, "fragmented")
    assert every.status == "unsafe" and disputes(case, every).broken
    assert none.status == "safe" and not disputes(case, none).broken
    assert none.cost > 1.1 * least_cost(case).cost
