"""Small markets worked out on paper."""

import pytest
from harness import play
from systems import bid, feeders

from flexrelay.market.errors import InputError
from flexrelay.protocols.catalogue import built_in

# The TSO lacks 5 MW. The feeder's line can take 3 MW from `end` before it overloads.
BIDS = [
    bid("cheap", "dso", "end", "up", 2, 10),
    bid("middling", "dso", "end", "up", 2, 20),
    bid("near", "dso", "root", "up", 1, 30),
    bid("reserve", "tso", "t", "up", 10, 100),
]


@pytest.fixture
def case(tmp_path):
    return feeders(5, BIDS).write(tmp_path / "case")


@pytest.mark.parametrize(
    ("scheme", "options", "status", "cost"),
    [
        ("common", {}, "safe", 20 + 20 + 30 + 100),
        ("exact", {}, "safe", 170),
        ("envelope", {}, "safe", 170),
        ("fragmented", {}, "safe", 500),
        # Pro rata, the two far bids keep 3 / 4 of their volume each.
        ("prequalification", {}, "safe", 15 + 30 + 30 + 100),
        ("centralized", {}, "safe", 175),
        ("sequential", {}, "unsafe", 20 + 40 + 30),
        ("three-layer", {}, "unsafe", 90),
        ("filtering", {}, "safe", 20 + 300),
        ("fragmented", {"pricing": "fixed", "price": {"dso": 25}}, "safe", 20 + 20 + 200),
        # From -100 in steps of 1.5 MW, the lowest flow within reach is -2.5.
        ("aggregation", {"step": 1.5}, "safe", 20 + 20 + 15 + 150),
    ],
)
def test_cost(case, scheme, options, status, cost):
    played = play(case, scheme, **options)
    assert (played.status, played.cost) == (status, pytest.approx(cost))


def test_an_unsafe_result_names_the_line_and_the_excess(case):
    (violation,) = play(case, "sequential").summary.violations
    assert violation.operator == "dso"
    assert violation.describe() == "line root-end is 1 MW over its limit of 2 MW"


def test_the_interface_price_is_settled_on_layer_1(case):
    operators = play(case, "envelope", pricing="fixed", price={"dso": 25}).summary.operators
    assert (operators["dso"].activation_cost, operators["dso"].interface_payment) == (40, -75)
    assert (operators["tso"].activation_cost, operators["tso"].interface_payment) == (130, 75)


def test_an_indifferent_dso_keeps_its_scheduled_flow(case):
    played = play(case, "fragmented", pricing="fixed", price={"dso": 10})
    assert played.summary.interfaces[0].flow_mw == 1


def test_the_exact_curve_has_the_bids_as_its_slopes(case):
    (body,) = play(case, "exact").bodies("CostCurve")
    expected = [[-3, 70], [-2, 40], [-1, 20], [1, 0]]
    assert body["curve"]["points"] == [pytest.approx(point) for point in expected]


def repairable(dso):
    return [
        bid(f"{dso}-far", dso, "end", "up", 4, 10),
        bid(f"{dso}-near", dso, "root", "up", 1, 50),
        bid(f"{dso}-down", dso, "end", "down", 1, -5),
    ]


def test_layer_3_mends_the_grid_at_a_fixed_flow(tmp_path):
    played = play(feeders(4, repairable("dso")).write(tmp_path / "case"), "three-layer")
    assert (played.status, played.cost) == ("safe", pytest.approx(40 + 50 + 5))
    assert {award.bid for _, award in played.awards() if award.layer == 3} == {
        "dso-near",
        "dso-down",
    }


def test_a_layer_3_that_fails_anywhere_costs_layers_1_and_2(tmp_path):
    bids = [*repairable("a"), bid("b-far", "b", "end", "up", 4, 10)]
    played = play(feeders(8, bids, names=("a", "b")).write(tmp_path / "case"), "three-layer")
    assert (played.status, played.cost) == ("unsafe", pytest.approx(80))
    assert {violation.operator for violation in played.summary.violations} == {"a", "b"}
    assert {award.layer for _, award in played.awards()} == {2}
    assert "repairs by a for 55.00 €" in played.summary.warnings[0]


@pytest.mark.parametrize("scheme", built_in())
def test_the_order_of_arrival_changes_nothing(scheme):
    first, *others = (play("bus102-congested", scheme, order=order) for order in range(3))
    for other in others:
        assert other.reports == first.reports
        assert other.summary.communication == first.summary.communication


@pytest.mark.parametrize("scheme", built_in())
def test_a_system_with_no_dso_or_no_bids_clears(scheme, tmp_path):
    assert play(feeders(5, BIDS[3:], names=()).write(tmp_path / "alone"), scheme).cost == 500
    options = {"step": 1} if scheme == "aggregation" else {}
    assert play(feeders(0, []).write(tmp_path / "quiet"), scheme, **options).cost == 0


def test_an_infeasible_dso_names_the_layer_and_the_limit(tmp_path):
    bids = [bid("small", "dso", "end", "up", 0.8, 10), *BIDS[3:]]
    summary = play(feeders(0, bids, load_mw=3).write(tmp_path / "case"), "filtering").summary
    assert (summary.status, summary.total_cost) == ("infeasible", None)
    assert summary.reason == (
        "dso cannot clear Layer 1: line root-end stays 0.2 MW over its limit of 2 MW "
        "with every useful bid active"
    )


def test_an_infeasible_tso_names_the_shortage(tmp_path):
    summary = play(feeders(12, BIDS).write(tmp_path / "case"), "fragmented").summary
    assert summary.reason.startswith("tso cannot clear Layer 2: the power balance stays 2 MW short")


@pytest.mark.parametrize(
    ("scheme", "options", "words"),
    [
        ("filtering", {"step": 0.1}, "--step has no meaning for filtering.*aggregation"),
        ("exact", {"pricing": "midpoint"}, "--pricing has no meaning for exact"),
        ("filtering", {"price": {"dso": 1}}, "use --pricing fixed"),
        ("filtering", {"pricing": "fixed"}, "add --price dso=VALUE"),
        ("filtering", {"pricing": "fixed", "price": {"dos": 1}}, 'unknown DSO "dos"'),
        ("filtering", {"pricing": "mid-point"}, 'did you mean "midpoint"'),
        ("aggregation", {"step": 0}, "--step takes a number of MW"),
        ("aggregation", {"step": float("nan")}, "--step takes a number of MW"),
        ("aggregation", {"step": 1e-6}, "more than 100,000 flows"),
        ("aggregation", {"stepp": 1}, 'did you mean "step"'),
        ("aggregation", {"pricing": "strategic"}, "price alone sets each flow; use --scheme fragm"),
        ("filtering", {"pricing": "cap-floor"}, "use --scheme fragmented"),
        ("fragmented", {"band": (1, 2)}, "use --pricing cap-floor"),
        ("fragmented", {"pricing": "strategic", "price_range": (1, 0)}, "LOW and HIGH, in order"),
        ("exact", {"entry_threshold": 1}, "the TSO sees none of the DSOs' bids.*common"),
        ("common", {"bidding": "parallel"}, "--bidding has no meaning for common"),
        ("filtering", {"split": 0.3}, "use --bidding parallel"),
        ("benders", {"penalty": 1}, "use a scheme that takes it: admm"),
        ("filtring", {}, 'did you mean "filtering"'),
    ],
)
def test_options_that_make_no_sense_are_refused(case, scheme, options, words):
    with pytest.raises(InputError, match=words):
        play(case, scheme, **options)


def test_a_shortage_is_measured_within_the_limits(tmp_path):
    # The reserve gives 10 MW, and the feeder 3 through its line and 1 at its root.
    summary = play(feeders(20, BIDS).write(tmp_path / "case"), "common").summary
    assert "the power balance stays 6 MW short of up flexibility" in summary.reason


def test_limits_that_the_grid_model_cannot_see_give_a_warning(tmp_path):
    spec = feeders(5, BIDS)
    spec.grids["dso"]["lines"][0]["limit_mvar"] = 0.1
    (warning,) = play(spec.write(tmp_path / "case"), "common").summary.warnings
    assert "dso has voltage or reactive limits" in warning


@pytest.mark.parametrize("options", [{}, {"rsf": "dual"}, {"refine": 2}])
@pytest.mark.parametrize(
    ("own", "cost"), [([], 0.6), ([bid("kw", "dso", "end", "up", 0.004, 10)], 0.44)]
)
def test_a_dso_that_can_reach_no_step_offers_its_own_flows(own, cost, options, tmp_path):
    spec = feeders(0.012, [bid("up", "tso", "t", "up", 5, 50), *own], load_mw=1.0345)
    played = play(spec.write(tmp_path / "case"), "aggregation", **options)
    assert (played.status, played.cost) == ("safe", pytest.approx(cost))


def test_so_does_one_whose_minimums_miss_every_step(tmp_path):
    bids = [
        bid("up", "tso", "t", "up", 5, 50),
        bid("block", "dso", "end", "up", 0.5, 10, min_mw=0.5),
    ]
    played = play(feeders(1, bids, load_mw=1.0345).write(tmp_path / "case"), "aggregation")
    assert (played.status, played.cost) == ("safe", pytest.approx(30))
