"""DSOs under DSOs, on paper and against a model of the merged grid."""

import itertools

import pytest
from harness import play
from reference import common_cost
from reference_cascade import depth, is_safe, margins, random_cascade
from reference_day import day_cost, faults, random_day
from systems_cascade import BIDS, chain

from flexrelay.market.errors import UnsupportedError
from flexrelay.protocols.schemes.exact import Exact
from flexrelay.study.extend import LayeredScheme, clear_layer_1, forward

SAFE_LAYERS = ["fragmented", "idealized", "filtering", "envelope", "prequalification"]


@pytest.mark.parametrize(
    ("scheme", "status", "cost", "rounds"),
    [
        ("common", "safe", 30 + 20 + 30 + 100, 4),
        ("exact", "safe", 180, 4),
        ("aggregation", "safe", 180, 4),
        ("envelope", "safe", 180, 4),
        ("idealized", "safe", 180, 4),
        ("fragmented", "safe", 600, 2),
        # `low` forwards 3 and 2 MW, of which `high` keeps four fifths.
        ("prequalification", "safe", 24 + 32 + 30 + 100, 4),
        ("sequential", "unsafe", 40 + 40, 4),
    ],
)
def test_on_paper(scheme, status, cost, rounds, tmp_path):
    played = play(chain(6, BIDS).write(tmp_path / "case"), scheme)
    assert (played.status, played.cost) == (status, pytest.approx(cost))
    assert played.summary.communication.rounds == rounds


def test_each_level_has_its_own_price(tmp_path):
    interfaces = play(chain(6, BIDS).write(tmp_path / "case"), "exact").summary.interfaces
    found = [(at.flow_mw, at.price) for at in interfaces]
    assert found == [pytest.approx((-3, 100), abs=1e-4), pytest.approx((-3, 20), abs=1e-4)]


def test_a_dso_pays_for_what_it_buys_from_below(tmp_path):
    spec = chain(0.5, BIDS)
    spec.grids["high"]["lines"][0]["limit_mw"] = 1.5
    operators = play(spec.write(tmp_path / "case"), "envelope").summary.operators
    costs = {name: own.net_cost for name, own in operators.items()}
    assert costs == pytest.approx({"tso": 0, "high": 5, "low": 0})


def test_interface_prices_settle_level_by_level(tmp_path):
    case, prices = chain(6, BIDS).write(tmp_path / "case"), {"high": 35, "low": 15}
    operators = play(case, "fragmented", pricing="fixed", price=prices).summary.operators
    # `low` sells 3 MW to `high`, which adds 1 MW and sells 4 MW to the TSO.
    payments = {name: own.interface_payment for name, own in operators.items()}
    assert payments == pytest.approx({"tso": 140, "high": 45 - 140, "low": -45})


def assert_books_balance(played):
    operators = played.summary.operators.values()
    assert sum(own.interface_payment for own in operators) == pytest.approx(0, abs=1e-6)
    revenue = sum(own.revenue for own in played.summary.fsps.values())
    assert sum(own.net_cost for own in operators) == pytest.approx(revenue, abs=1e-6)


@pytest.mark.parametrize(("levels", "seed"), list(itertools.product([2, 3, 4], range(6))))
def test_the_common_cost_in_two_rounds_a_level(levels, seed, tmp_path):
    spec = random_cascade(seed, levels)
    case, best = spec.write(tmp_path / "case"), common_cost(spec, margins)
    for scheme in ("common", "exact", "benders", "aggregation"):
        played = play(case, scheme, order=seed)
        assert played.status == "safe" and is_safe(spec, played)
        assert_books_balance(played)
        if scheme != "benders":
            assert played.summary.communication.rounds == 2 * depth(spec)
        if scheme == "aggregation":
            assert played.cost >= best - 1e-4
        else:
            assert played.cost == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize(("substations", "seed"), list(itertools.product([1, 3], range(4))))
def test_several_substations(substations, seed, tmp_path):
    spec = random_cascade(seed, 3, substations)
    case, best = spec.write(tmp_path / "case"), common_cost(spec, margins)
    for scheme in ("common", "exact", "benders")[: 2 + (substations == 1)]:
        played = play(case, scheme)
        assert played.status == "safe" and is_safe(spec, played)
        assert played.cost == pytest.approx(best, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize(("minimums", "seed"), list(itertools.product([False, True], range(6))))
def test_the_layered_schemes(minimums, seed, tmp_path):
    spec = random_cascade(seed, minimums=minimums, reserves=True)
    case, best = spec.write(tmp_path / "case"), common_cost(spec, margins)
    pricing = {"pricing": ("none", "midpoint")[seed % 2]}
    for scheme in (*SAFE_LAYERS, "sequential", "three-layer"):
        played = play(case, scheme, order=seed, **pricing)
        assert played.status == ("safe" if is_safe(spec, played) else "unsafe")
        assert_books_balance(played)
        if scheme in SAFE_LAYERS:
            assert played.status == "safe" and played.cost >= best - 1e-4


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        ("common", {"entry_threshold": 0.003}),
        ("common", {"procurement": "separate"}),
        ("common", {"non_served_price": 1000}),
        ("common", {"min_bid": 0.003}),
        ("envelope", {"bidding": "reprice", "layer2_markup": 10}),
        ("filtering", {"bidding": "parallel"}),
        ("prequalification", {"pricing": "no-change"}),
        ("envelope", {"entry_threshold": 0.5}),
        ("exact", {"max_points": 3}),
        ("aggregation", {"rsf": "dual"}),
        ("aggregation", {"step": 0.5, "refine": 2}),
    ],
    ids=str,
)
def test_options(scheme, options):
    played = play("cascade-4", scheme, **options)
    assert played.status == "safe"
    assert_books_balance(played)
    above = played.cost - play("cascade-1", "common").cost
    assert -1e-4 <= above <= (played.summary.extra_cost_bound or above) + 1e-4
    if scheme == "common":
        assert played.cost == pytest.approx(play("cascade-1", scheme, **options).cost)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_a_day_with_batteries(seed, tmp_path):
    spec = random_day(seed, spec=random_cascade(seed, 2 + seed % 3, seed % 2, reserves=True))
    case, best = spec.write(tmp_path / "case"), day_cost(spec)
    common, exact = play(case, "common"), play(case, "exact")
    assert common.cost == pytest.approx(best, abs=1e-3)
    assert exact.summary.converged and not faults(spec, exact) | faults(spec, common)
    assert -1e-3 <= exact.cost - best <= 1e-3 * abs(best) + 1e-3
    assert exact.cost - best <= exact.summary.extra_cost_bound + 1e-3
    for scheme in () if seed % 2 else ("filtering", "envelope", "prequalification"):
        assert not faults(spec, play(case, scheme))


def several_periods(seed, levels, linked):
    spec = random_day(seed, spec=random_cascade(seed, levels, reserves=True))
    if not linked:
        spec.batteries = []
        del spec.tables["pool/assets.csv"]
    return spec


@pytest.mark.parametrize(("linked", "seed"), list(itertools.product([False, True], range(2))))
def test_an_fsp_sets_new_prices_at_every_level(linked, seed, tmp_path):
    spec = several_periods(seed, 3, linked)
    case = spec.write(tmp_path / "case")
    assert not faults(spec, play(case, "envelope", seed, bidding="reprice", layer2_markup=10))


@pytest.mark.parametrize("linked", [False, True])
def test_benders_over_several_periods(linked, tmp_path):
    spec = several_periods(1, 2, linked)
    played = play(spec.write(tmp_path / "case"), "benders", max_iterations=20)
    assert not faults(spec, played)
    slack = played.summary.history[-1]["upper_bound"] - played.summary.history[-1]["lower_bound"]
    assert -1e-3 <= played.cost - day_cost(spec) <= (slack if linked else 0) + 1e-3


@pytest.mark.parametrize("scheme", ["common", "exact", "benders", "aggregation", "envelope"])
@pytest.mark.parametrize("name", ["high", "low"])
def test_an_overload_that_no_bid_relieves_names_its_grid(scheme, name, tmp_path):
    spec = chain(1, BIDS[2:])
    spec.grids[name]["lines"][0]["limit_mw"] = 0.5
    summary = play(spec.write(tmp_path / "case"), scheme).summary
    assert summary.status == "infeasible"
    assert name in summary.reason and "root-end" in summary.reason


@pytest.mark.parametrize("scheme", ["common", "exact", "benders", "aggregation", "envelope"])
def test_a_parent_withstands_an_outage(scheme, tmp_path):
    spec = chain(6, BIDS)
    spec.grids["high"]["lines"] *= 2
    assert play(spec.write(tmp_path / "plain"), scheme).cost == pytest.approx(30 + 40 + 30)
    spec.grids["high"]["security"] = "n-1"
    assert play(spec.write(tmp_path / "secure"), scheme).cost == pytest.approx(180)


@pytest.mark.parametrize("scheme", ["common", "exact", "centralized"])
def test_a_plant_two_levels_down_sells_a_day_ahead(scheme, tmp_path):
    spec = chain(2, BIDS[3:])
    for grid in spec.grids.values():
        grid["buses"] = [bus | {"zone": "z"} for bus in grid["buses"]]
    plant = {"asset": "gas", "kind": "generator", "operator": "low", "bus": "end"}
    spec.tables["pool/assets.csv"] = [plant | {"capacity_mw": 3, "price": 40, "zone": "z"}]
    spec.tables["mo/transfers.csv"] = [{"from_zone": "", "to_zone": "", "limit_mw": ""}]
    summary = play(spec.write(tmp_path / "case"), scheme).summary
    assert (summary.day_ahead_cost, summary.total_cost) == pytest.approx((80, 0))
    assert [at.flow_mw for at in summary.interfaces] == pytest.approx([0, -1])


class Changed(Exact):
    name = "changed"


class Willing(Exact):
    name = "willing"
    cascades = True


@pytest.mark.parametrize(
    ("scheme", "options", "words"),
    [
        (Changed, {}, "changed has no part for a DSO between two operators, and dso2 hangs under"),
        ("envelope", {"pricing": "optimal"}, "its prices are those of the TSO's buses"),
        ("fragmented", {"pricing": "strategic"}, "its game has one leader, the TSO"),
        ("fragmented", {"pricing": "cap-floor"}, "its game has one leader, the TSO"),
    ],
)
def test_refusals(scheme, options, words):
    with pytest.raises(UnsupportedError, match=words):
        play("cascade-2", scheme, **options)


def test_a_plugin_may_say_that_it_relays():
    assert play("cascade-2", Willing).cost == pytest.approx(play("cascade-1", "common").cost)


def test_a_forwarding_rule_relays_once_it_says_so(tmp_path):
    class Cautious(LayeredScheme):
        name, cascades = "cautious", True

        async def dso(self, dso):
            await clear_layer_1(dso)
            bids = dso.layer_2_bids()
            await forward(dso, dict(list(bids.items())[:1]))

    assert play(chain(6, BIDS).write(tmp_path / "case"), Cautious).cost == pytest.approx(40 + 200)


@pytest.mark.parametrize("seed", range(3))
def test_benders_takes_several_substations_under_a_dso(seed, tmp_path):
    case = random_cascade(seed, 2, substations=2, reserves=True).write(tmp_path / "case")
    played, common = play(case, "benders"), play(case, "common")
    assert (played.status, played.summary.converged) == ("safe", True)
    assert played.cost == pytest.approx(common.cost, abs=1e-3)
