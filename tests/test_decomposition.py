import itertools

import pytest
from harness import play
from reference import common_cost, is_safe
from systems import ONE_PERIOD, random_system

MOST_ITERATIONS = {"pjm5": 5, "bus102": 10, "bus102-congested": 10}


@pytest.mark.parametrize("case", ONE_PERIOD)
def test_benders_reaches_the_common_cost(case):
    summary, common = play(case, "benders").summary, play(case, "common").cost
    assert summary.converged and summary.total_cost == pytest.approx(common, rel=1e-6)
    iterations = summary.communication.iterations
    assert iterations == len(summary.history) <= MOST_ITERATIONS.get(case, 20)
    assert summary.communication.rounds == 2 * iterations + 2
    assert all(
        row["lower_bound"] - 1e-6 <= common <= row["upper_bound"] + 1e-6 for row in summary.history
    )


@pytest.mark.parametrize("case", ONE_PERIOD)
def test_admm_is_safe_and_near_the_common_cost(case):
    summary = play(case, "admm").summary
    assert (summary.status, summary.converged) == ("safe", True)
    assert summary.total_cost == pytest.approx(play(case, "common").cost, rel=1e-3)
    assert max(summary.history[-1][key] for key in ("primal_residual_mw", "dual_residual")) <= 1e-5


@pytest.mark.parametrize("scheme", ["benders", "admm"])
@pytest.mark.parametrize(
    ("kind", "seed"), list(itertools.product(["meshed", "voltage"], range(10)))
)
def test_random_systems(scheme, kind, seed, tmp_path):
    spec = random_system(seed, kind)
    played = play(spec.write(tmp_path / "case"), scheme)
    assert played.summary.converged and is_safe(spec, played)
    assert played.cost == pytest.approx(common_cost(spec), abs=1e-3)


@pytest.mark.parametrize("scheme", ["benders", "admm"])
def test_out_of_iterations_is_safe_and_says_so(scheme):
    summary = play("bus102", scheme, max_iterations=2).summary
    assert (summary.status, summary.converged) == ("safe", False)
    assert summary.communication.iterations == 2
    assert "did not converge in 2 iterations" in summary.warnings[0]


@pytest.mark.parametrize("scheme", ["exact", "benders", "admm"])
def test_the_price_is_the_common_markets(scheme):
    assert play("pjm5", scheme).summary.interfaces[0].price == pytest.approx(-18.54, abs=0.005)
