"""What is really done when someone misses the gate: by hand, and against an independent judge."""

import random

import pytest
from harness import play
from reference_joint import disputes
from systems import RESERVES, Spec, asset, bid, exact_but, feeders, interface, line, random_system
from systems_mixed import mixed
from systems_timed import SIMULATED, drawn_settings
from systems_uncertain import park

from flexrelay.protocols.catalogue import built_in
from flexrelay.scenarios.format.locate import locate

GATED = SIMULATED | {"deadline": 10}
SAFE = ("exact", "benders", "filtering", "envelope", "prequalification")
OPTIMAL = ("common", "exact", "flow-based", "benders", "admm", "idealized", "envelope")


def two_towns():
    """The TSO lacks 4 MW. Each town draws 3 MW over a line of 2 MW, and can make 5 MW."""
    bids = [
        bid("cheap", "east", "end", "up", 5, 10, "mill"),
        bid("dear", "west", "end", "up", 5, 30, "farm"),
    ]
    return feeders(4, [*bids, *RESERVES], load_mw=3, names=("east", "west"))


def sold(played):
    amounts = {}
    for _, award in played.awards():
        amounts[award.bid] = amounts.get(award.bid, 0) + award.mw
    return pytest.approx({name: mw for name, mw in amounts.items() if mw > 1e-4}, abs=1e-3)


@pytest.mark.parametrize("scheme", [*OPTIMAL, "plugin"])
def test_an_absent_dso_clears_alone_and_its_parent_buys_the_difference(scheme, tmp_path):
    """The TSO counts on 3 MW to the east, and buys all 4 MW in the west. The east then makes the
    1 MW that its line needs, which the TSO must take down at 100 €."""
    scheme = exact_but(tmp_path / "own.py") if scheme == "plugin" else scheme
    played = play(two_towns().write(tmp_path / "case"), scheme, settings=GATED | {"absent": "east"})
    summary = played.summary
    assert (summary.status, summary.late, summary.extra_cost_bound) == ("safe", ["east"], None)
    assert sold(played) == {"cheap": 1, "dear": 4, "down": 1}
    assert summary.operators["east"].net_cost == pytest.approx(10)
    assert sum(own.net_cost for own in summary.operators.values()) == pytest.approx(230, abs=0.01)
    assert "east had no order, and cleared alone" in summary.warnings[0]
    assert {entry.fate for entry in played.journal if entry.round and entry.sender == "east"} <= {
        "missed"
    }


def test_the_single_cut_begins_anew_without_an_absent_dso(tmp_path):
    case, settings = two_towns().write(tmp_path / "case"), GATED | {"absent": "east"}
    played = play(case, "benders", settings=settings, cuts="single")
    assert (sold(played), played.summary.late) == ({"cheap": 1, "dear": 4, "down": 1}, ["east"])


@pytest.mark.parametrize("scheme", ["exact", "envelope", "common"])
def test_an_order_that_is_late_is_not_paid_for(scheme, tmp_path):
    """The TSO plans 3 MW in the east and gets 1 MW, so it buys 2 MW of its reserve."""
    settings = GATED | {"link": {"tso:east": {"down_from": 0.15, "down_until": 60}}}
    played = play(two_towns().write(tmp_path / "case"), scheme, settings=settings)
    assert (sold(played), played.summary.late) == ({"cheap": 1, "dear": 1, "up": 2}, ["east"])
    assert played.summary.timing.simulated_s == pytest.approx(10.1)


def test_a_slow_link_makes_only_its_own_dso_late(tmp_path):
    settings = GATED | {"link": {"tso:east": {"latency": 30_000}}}
    played = play(two_towns().write(tmp_path / "case"), "exact", settings=settings)
    assert (sold(played), played.summary.late) == ({"cheap": 1, "dear": 4, "down": 1}, ["east"])


@pytest.mark.parametrize("scheme", [name for name in built_in() if name != "operating-envelopes"])
def test_with_no_time_each_operator_clears_alone(scheme, tmp_path):
    played = play(two_towns().write(tmp_path / "case"), scheme, settings=GATED | {"deadline": 0.15})
    assert (played.status, played.summary.late) == ("safe", ["east", "west"])
    assert sold(played) == {"cheap": 1, "dear": 1, "up": 2}


def test_late_bids_are_not_in_the_market_but_their_plants_run(tmp_path):
    spec = park()
    spec.bids.append(bid("pump", "dso", "end", "down", 2, -40, "other"))
    played = play(spec.write(tmp_path / "case"), "exact", settings=GATED | {"absent": "pool"})
    assert (played.status, sold(played)) == ("unsafe", {"pump": 2, "up": 2})
    assert [own.excess for own in played.summary.violations] == [pytest.approx(1)]
    assert played.summary.late == ["dso", "pool"]


def test_an_absent_fsp_makes_nobody_else_late(tmp_path):
    spec = two_towns()
    spec.bids.append(bid("spare", "east", "end", "up", 5, 20, "farm"))
    for scheme in OPTIMAL:
        case = spec.write(tmp_path / scheme)
        played = play(case, scheme, settings=GATED | {"absent": "mill", "compute": 0.2})
        assert (sold(played), played.summary.late) == ({"spare": 3, "dear": 1}, ["mill"]), scheme


def test_bids_that_miss_the_market_still_serve_a_dso_that_clears_alone(tmp_path):
    settings = GATED | {"link": {"mill:east": {"down_until": 9.85}}}
    played = play(two_towns().write(tmp_path / "case"), "exact", settings=settings)
    assert (played.status, sold(played)) == ("safe", {"cheap": 1, "dear": 4, "down": 1})


def test_an_imbalance_that_nobody_can_buy_is_unsafe(tmp_path):
    case, settings = two_towns().write(tmp_path / "case"), GATED | {"absent": ["east", "fsp"]}
    (violation,) = play(case, "exact", settings=settings).summary.violations
    assert (violation.operator, violation.kind, violation.excess) == (
        "tso",
        "balance",
        pytest.approx(1),
    )


def test_a_market_that_cannot_clear_anyway_stays_infeasible(tmp_path):
    case = feeders(1, list(RESERVES), load_mw=3).write(tmp_path / "case")
    assert play(case, "exact", settings=GATED).status == "infeasible"


@pytest.mark.parametrize("scheme", ["exact", "envelope", "common"])
def test_a_dso_in_the_middle_keeps_its_order_if_its_child_strays(scheme, tmp_path):
    """`low` makes 1 MW that nobody has planned, so `mid` makes that much less."""
    spec = feeders(2, [bid("mid", "dso", "end", "up", 5, 20), *RESERVES], limit_mw=None)
    spec.grids["tso"]["buses"][0]["generation_mw"] += 3
    spec.grids["low"] = {
        "buses": [{"bus": "top"}, {"bus": "far", "load_mw": 3}],
        "lines": [line("top", "far", 2)],
    }
    place = {"parent": "dso", "parent_bus": "end", "dso_bus": "top", "min_mw": -9, "max_mw": 9}
    spec.interfaces.append({"dso": "low", **place})
    spec.bids.append(bid("low", "low", "far", "up", 5, 10))
    played = play(spec.write(tmp_path / "case"), scheme, settings=GATED | {"absent": "low"})
    assert (sold(played), played.summary.late) == ({"mid": 1, "low": 1}, ["low"])
    buyer = "dso" if scheme == "exact" else "tso"
    assert played.summary.operators[buyer].activation_cost == pytest.approx(20)


def test_a_dso_that_clears_alone_plans_its_batterys_day(tmp_path):
    """The line is 1 MW short in the second hour, so the battery must charge in the first."""
    spec = feeders(0, list(RESERVES), load_mw=3)
    spec.grids["dso"]["buses"][1]["load_profile"] = "load"
    spec.periods = {"count": 2}
    spec.tables["dso/profiles.csv"] = [{"period": 1, "load": 0}, {"period": 2, "load": 1}]
    spec.tables["pool/assets.csv"] = [asset("battery", 2, 1, energy_mwh=2, initial_mwh=0)]
    played = play(spec.write(tmp_path / "case"), "exact", settings=GATED | {"absent": "dso"})
    assert played.status == "safe"
    assert [at.flow_mw for at in played.summary.interfaces] == pytest.approx([1, 2])


def test_a_dso_between_two_buses_mends_what_really_flows_through_it(tmp_path):
    """A quarter of the 8 MW from `t` to `u` crosses its line of 1.5 MW. Only its meters show
    that. At those angles, half of what `m` makes relieves the line."""
    buses = [{"bus": "t", "generation_mw": 8}, {"bus": "u", "load_mw": 8}]
    dso = {"buses": [{"bus": "a"}, {"bus": "m"}, {"bus": "b"}], "base_mva": 10}
    dso["lines"] = [line("a", "m", 1.5, 0.015), line("m", "b", None, 0.015)]
    bids = [bid("local", "dso", "m", "up", 5, 10), *RESERVES]
    grids = {"tso": {"buses": buses, "lines": [line("t", "u")]}, "dso": dso}
    case = Spec(grids, [interface("dso", "t", "a"), interface("dso", "u", "b")], bids)
    played = play(
        case := case.write(tmp_path / "case"), "exact", settings=GATED | {"absent": "dso"}
    )
    assert (played.status, disputes(case, played).broken) == ("safe", [])
    assert sold(played) == {"local": 1, "down": 1}


@pytest.mark.parametrize("scheme", ["benders", "admm"])
def test_a_search_ends_safe_and_in_time_on_what_it_has(scheme):
    whole = play("bus102", scheme, settings=SIMULATED).summary
    for rounds in range(6, whole.communication.rounds, 2):
        deadline = 0.1 * (rounds + 2)
        summary = play("bus102", scheme, settings=SIMULATED | {"deadline": deadline}).summary
        assert (summary.status, summary.converged, summary.late) == ("safe", False, [])
        assert (summary.communication.rounds, summary.timing.simulated_s) == (
            rounds,
            pytest.approx(deadline),
        )
        assert summary.total_cost >= whole.total_cost - 1e-3
        assert "stopped for the deadline" in summary.warnings[0]


def test_a_search_whose_answer_is_late_ends_as_if_it_had_stopped_there():
    link = {"tso:dso1": {"down_from": 0.65, "down_until": 9.8}}
    summary = play("bus102", "benders", settings=GATED | {"link": link}).summary
    assert (summary.late, summary.converged) == (["dso1"], False)
    assert summary.total_cost == pytest.approx(play("bus102", "benders", max_iterations=2).cost)


def test_each_market_has_its_own_gate(tmp_path):
    """In real time too, the DSO keeps its line and the TSO buys what that takes."""
    settings = GATED | {"absent": "dso", "samples": 200}
    played = play(park(8.8).write(tmp_path / "case"), "exact", settings=settings, real_time=True)
    assert (played.status, played.cost) == ("safe", pytest.approx(330 + 0.8 * 10))
    margins = play(park().write(tmp_path / "ahead"), "exact", settings=settings, risk=0.05)
    assert sold(margins) == {"wind-down": 4.316, "up": 4.316}


def judged(spec, scheme, seed, folder, **options):
    """Whoever is late, the verdict, the flows and the cost are those of what was awarded."""
    case, settings = spec.write(folder / "case"), drawn_settings(seed, spec)
    played = play(case, scheme, seed, settings=settings, program="other", **options)
    if played.status != "infeasible":
        found, costs = disputes(case, played), played.summary.operators.values()
        assert (played.status == "safe") == (not found.broken)
        assert (
            found.cost,
            sum(own.net_cost - (own.premium or 0) for own in costs),
        ) == pytest.approx((played.cost,) * 2, abs=1e-4)
    return played


def seeds(quick, every):
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(every)]


@pytest.mark.parametrize("seed", seeds(30, 150))
def test_safe_whenever_each_operator_can_mend_its_own_grid(seed, tmp_path):
    """Each of these DSOs can, if it has its bids, and so can the TSO."""
    kind = ("radial", "meshed", "voltage")[seed % 3]
    spec = random_system(seed, kind) if seed % 4 else mixed(["battery"], seed)
    played = judged(spec, SAFE[seed % len(SAFE)], seed, tmp_path)
    assert played.status == "safe" or not spec.grids.keys() >= {*played.summary.late}


FEATURES = ("lindistflow", "cascade", "three-deep", "battery", "taps", "n-1", "substations")
OPTIONS = {
    "benders": [{}, {"max_iterations": 20}],
    "admm": [{"max_iterations": 60}],
    "aggregation": [{"step": 0.2}, {"step": 0.3, "refine": 2}],
    "common": [{"procurement": "separate"}, {"settlement": "cleared"}],
    "envelope": [{"bidding": "reprice"}, {"one_by_one": True}],
    "sequential": [{"bidding": "reprice", "pricing": "midpoint"}],
}


@pytest.mark.parametrize("seed", seeds(16, 112))
def test_any_scheme_ends_with_a_true_verdict(seed, tmp_path):
    rng, scheme = random.Random(seed), list(built_in())[seed % len(built_in())]
    features = ["ac", "cascade"][: 1 + seed % 2] if seed >= 96 else rng.sample(FEATURES, 2)
    options = rng.choice(OPTIONS.get(scheme, [{}]))
    summary = judged(mixed(features, seed), scheme, seed, tmp_path, **options).summary
    # Where bids go straight to the TSO, nobody waits for a DSO.
    unheard = {*summary.operators} if built_in()[scheme].bids_go_direct else set()
    assert {*summary.settings.absent} - unheard <= {*summary.late}


def test_late_bids_are_not_bought_before_they_arrive(tmp_path):
    """They take 3 s of a deadline of 3.5 s, and their awards as long again."""
    links = {"mill": {"latency": 3000}, "tso:east": {"latency": 1000}}
    settings = {"clock": "simulated", "deadline": 3.5, "link": links}
    (spec := two_towns()).bids.append(bid("spare", "east", "end", "down", 1, -5))
    played = play(spec.write(tmp_path / "case"), "exact", settings=settings)
    assert played.summary.status == "safe" and "mill" in played.summary.late
    assert sold(played) == {"cheap": 1, "dear": 4, "down": 1}
    assert played.summary.timing.simulated_s >= 6


def test_a_market_with_no_award_lasts_until_its_deadline(tmp_path):
    settings = {"clock": "simulated", "deadline": 1, "latency": 5000}
    played = play(two_towns().write(tmp_path / "case"), "exact", settings=settings)
    assert (played.summary.status, played.summary.timing.simulated_s) == ("unsafe", 1)


def test_a_search_that_loses_its_dso_claims_no_bound():
    """Its one proposal is never answered. What the TSO then finds alone is no optimum of all."""
    settings = {"clock": "simulated", "latency": 100, "deadline": 3}
    summary = play(locate("cascade-3"), "benders", settings=settings).summary
    assert (summary.status, summary.converged, summary.history) == ("safe", None, [])
    assert any("tso had no safe result in time with dso1" in own for own in summary.warnings)
