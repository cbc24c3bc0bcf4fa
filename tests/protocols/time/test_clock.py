"""Simulated time, with the agents in one process and in any order."""

import pytest
from harness import play
from systems import asset, day, exact_but, random_system
from systems_mixed import mixed
from systems_timed import SIMULATED
from systems_uncertain import park

from flexrelay.market.errors import InputError, UnsupportedError
from flexrelay.protocols.catalogue import built_in

BRIEF = {"admm": {"max_iterations": 12}, "aggregation": {"step": 0.3}}
FAULTY = SIMULATED | {"jitter": 80, "loss": 0.2, "bandwidth": 300, "compute": 0.05}
FAULTY |= {"outage_share": 0.1, "outage_length": 1}
SYSTEMS = [
    ["lindistflow", "three-deep"],
    *(
        pytest.param(own, marks=pytest.mark.slow)
        for own in (["ac"], ["ac", "cascade"], ["substations"], ["battery", "cascade"])
    ),
]


def times(played):
    return sorted((e.sender, e.receiver, e.periods, e.sent_s, e.arrived_s) for e in played.journal)


def assert_a_latency_a_round(summary):
    assert summary.timing.simulated_s == pytest.approx(0.1 * (summary.communication.rounds + 2))


@pytest.mark.parametrize("scheme", built_in())
@pytest.mark.parametrize("features", SYSTEMS, ids="+".join)
def test_each_round_takes_a_latency_and_so_do_bids_and_awards(features, scheme, tmp_path):
    case, options = mixed(features, 1).write(tmp_path / "case"), BRIEF.get(scheme, {})
    summary = play(case, scheme, settings=SIMULATED, **options).summary
    if summary.status == "infeasible":
        return
    # Its FSPs pass the TSO's orders on, which takes time but is no round.
    if not (summary.one_by_one or built_in()[scheme].bids_go_direct):
        assert_a_latency_a_round(summary)
    # A deadline that leaves just that time changes nothing.
    if summary.communication.iterations <= 1:
        gated = SIMULATED | {"deadline": summary.timing.slowest_market_s}
        other = play(case, scheme, settings=gated, **options).summary
        assert (other.late, other.status) == ([], summary.status)
        assert other.total_cost == pytest.approx(summary.total_cost)


@pytest.mark.parametrize(
    ("case", "scheme", "options"),
    [
        ("pjm5", "benders", {"cuts": "single"}),
        ("pjm5", "envelope", {"pricing": "optimal"}),
        ("pjm5", "aggregation", {"refine": 2}),
        ("inc-dec", "common", {}),
    ],
)
def test_so_it_does_with_more_exchanges(case, scheme, options):
    summary = play(case, scheme, settings=SIMULATED, **options).summary
    # The TSO speaks first under the single cut, once it has its own bids.
    assert_a_latency_a_round(summary)
    gated = SIMULATED | {"deadline": summary.timing.simulated_s}
    other = play(case, scheme, settings=gated, **options).summary
    assert (other.late, other.total_cost) == ([], pytest.approx(summary.total_cost))


def test_so_it_does_for_a_plugin_and_with_margins(tmp_path):
    assert_a_latency_a_round(
        play("pjm5", exact_but(tmp_path / "own.py"), settings=SIMULATED).summary
    )
    case, settings = park().write(tmp_path / "case"), SIMULATED | {"samples": 10}
    assert_a_latency_a_round(play(case, "exact", settings=settings, risk=0.05).summary)


def test_each_answer_of_an_operator_takes_its_time():
    """The DSO sends its curve, the TSO its order, and the DSO its awards."""
    summary = play("pjm5", "exact", settings=SIMULATED | {"compute": 2}).summary
    assert summary.timing.simulated_s == pytest.approx(4 * 0.1 + 3 * 2)


def test_measured_computing_adds_what_the_operators_take():
    played = play("pjm5", "exact", settings=SIMULATED | {"compute": "measured"})
    assert played.summary.timing.simulated_s > 0.4
    assert {entry.sent_s for entry in played.journal if entry.type == "Bids"} == {0}


def test_markets_that_follow_each_other_add_up(tmp_path):
    case = day([1, 2, 3], asset("battery", 1, 1, energy_mwh=1)).write(tmp_path / "case")
    timing = play(case, "exact", settings=SIMULATED, one_by_one=True).summary.timing
    assert (timing.simulated_s, timing.slowest_market_s) == pytest.approx((1.2, 0.4))
    late = play(park(8.8).write(tmp_path / "park"), "exact", settings=SIMULATED, real_time=True)
    assert late.summary.timing.simulated_s == pytest.approx(0.8)


def test_a_message_waits_for_the_end_of_an_outage():
    link = {"tso:dso1": {"down_from": 0.15, "down_until": 7}}
    played = play("pjm5", "exact", settings=SIMULATED | {"link": link})
    (order,) = (entry for entry in played.journal if entry.type == "SetPoint")
    assert (order.sent_s, order.arrived_s) == pytest.approx((0.2, 7.1))


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        *((scheme, {}) for scheme in ("exact", "benders", "fragmented", "common", "three-layer")),
        ("envelope", {"bidding": "reprice"}),
    ],
)
def test_the_seed_alone_sets_the_times_whoever_keeps_them(scheme, options, tmp_path):
    """The broker finds the same times for agents that keep none."""
    spec = mixed(["cascade", "lindistflow"], 2)
    case, everyone = spec.write(tmp_path / "case"), [*spec.grids, "north", "south", "big", "own"]
    first = play(case, scheme, 0, settings=FAULTY, **options)
    timeless = [name for name in everyone if name in first.agents]
    for order, names in ((1, ()), (2, timeless), (3, timeless[1::2])):
        again = play(case, scheme, order, settings=FAULTY, timeless=names, **options)
        assert (times(again), again.cost) == (times(first), first.cost)
    other = play(case, scheme, settings=FAULTY | {"seed": 1}, **options)
    assert times(other) != times(first) and other.cost == first.cost


def test_a_named_link_gives_way_to_a_fault_that_is_given():
    settings = {"clock": "simulated", "network": "Narrowband", "loss": 0, "link": {"dso1": "fiber"}}
    links = play("pjm5", "exact", settings=settings).summary.settings.links()
    far, near = links.stated("tso", "fsp-tso"), links.stated("tso", "dso1")
    assert (far.latency, far.bandwidth, far.loss, near.latency) == (250, 20, 0, 2)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"absent": "dso1"}, "--absent needs a --deadline"),
        ({"absent": "tso", "deadline": 1}, 'unknown DSO or FSP "tso"'),
        ({"compute": 1}, "--compute has no effect under the real clock"),
        ({"clock": "simulated", "compute": "fast"}, "a number of seconds, or measured"),
        ({"clock": "simulate"}, 'did you mean "simulated"'),
        ({"deadline": 0}, "--deadline takes a number of seconds, above 0"),
        ({"network": "mobil"}, 'did you mean "mobile"'),
        ({"down_from": 3, "down_until": 2}, "--down-until must be after"),
        ({"link": {"dso1": {"down_from": 3}}}, "--link dso1: down_until must be after"),
        ({"outage_length": 3}, "no effect without --outage-share"),
    ],
)
def test_a_setting_that_makes_no_sense_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        play("pjm5", "exact", settings=settings)


def test_a_deadline_needs_operators_that_can_fall_back(tmp_path):
    case, gated = random_system(1).write(tmp_path / "case"), SIMULATED | {"deadline": 5}
    with pytest.raises(UnsupportedError, match="dso0 does not; update its program"):
        play(case, "exact", settings=gated, timeless=["dso0"])
    played = play(case, "exact", settings=gated | {"absent": "north"}, timeless=["north", "south"])
    assert played.summary.late == ["north"]
