import itertools

import pytest
from harness import play
from reference import common_cost, is_safe
from systems import ONE_PERIOD, bid, feeders, random_system, resized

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


@pytest.mark.parametrize("scheme", ["benders", "admm"])
def test_a_kilowatt_feeder_counts_beside_a_national_cost(scheme, tmp_path):
    bids = [bid("plants", "tso", "t", "up", 9000, 90), bid("far", "big", "end", "up", 400, 70)]
    bids += [bid(f"kw{price}", "small", "end", "up", 0.001, price) for price in (60, 80, 130)]
    spec = feeders(5000, bids, 0.003, None, names=("big", "small"))
    spec.interfaces[0] |= {"min_mw": -999}
    played = play(spec.write(tmp_path / "case"), scheme)
    assert played.summary.converged and played.summary.communication.iterations < 30
    assert played.cost == pytest.approx(90 * 5000 - 20 * 400 - 0.04, abs=1e-4)


@pytest.mark.parametrize("scheme", ["benders", "admm"])
@pytest.mark.parametrize("seed", range(4))
def test_size_changes_neither_the_accuracy_nor_much_the_iterations(scheme, seed, tmp_path):
    least = common_cost(random_system(seed, "voltage"))
    for factor in (1e-3, 1, 1e3):
        spec = resized(random_system(seed, "voltage"), factor)
        summary = play(spec.write(tmp_path / str(factor)), scheme).summary
        assert summary.converged and summary.communication.iterations < 30
        assert summary.total_cost == pytest.approx(factor * least, rel=1e-4)


def test_a_wider_gap_stops_benders_sooner():
    wide, usual = (play("forwarding-c", "benders", **given) for given in ({"gap": 0.02}, {}))
    assert wide.summary.converged and usual.cost <= wide.cost <= 1.02 * usual.cost
    assert len(wide.summary.history) < len(usual.summary.history)


def test_a_given_penalty_stays_as_it_is():
    fixed, adapting = (play("pjm5", "admm", **given) for given in ({"penalty": 20}, {}))
    assert fixed.summary.options["penalty"] == 20 and "penalty" not in adapting.summary.options
    assert not any("penalty" in body for body in fixed.bodies("PricedProposal"))
    assert len({body["penalty"] for body in adapting.bodies("PricedProposal")}) > 1
    assert fixed.cost == pytest.approx(adapting.cost, abs=1e-3)
