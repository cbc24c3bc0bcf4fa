"""Link faults change a run's time and never its result."""

import pytest

from flexrelay.broker.links import Faults, Links
from flexrelay.protocols.catalogue import built_in
from flexrelay.study import InputError, run


def carried(links, count, receiver="b", size=10):
    """(time, number, first) for each copy that arrives of messages all sent at time 0."""
    copies = (links.arrivals("a", receiver, size, 0.0) for _ in range(count))
    return sorted((time, n, not i) for n, own in enumerate(copies) for i, time in enumerate(own))


@pytest.mark.parametrize("scheme", built_in())
@pytest.mark.slow
def test_loss_and_jitter_leave_the_result_as_it_is(launcher, scheme):
    clean = run("bus102", scheme, launcher=launcher)
    faulty = run("bus102", scheme, loss=0.2, jitter=3, seed=1, launcher=launcher)
    assert faulty.total_cost == clean.total_cost and faulty.activations.equals(clean.activations)
    assert faulty.communication["retransmissions"] > 0
    assert faulty.communication | {"retransmissions": 0, "duplicates": 0} == clean.communication


@pytest.mark.parametrize(("scheme", "rounds"), [("fragmented", 1), ("exact", 2), ("benders", 10)])
def test_each_round_takes_a_latency(launcher, scheme, rounds):
    stored = run("pjm5", scheme, latency=50, launcher=launcher).to_dict()
    assert stored["communication"]["rounds"] == rounds
    # The bids take one more, and so do the awards.
    assert stored["timing"]["market_s"] >= 0.05 * (rounds + 2)


def test_every_message_arrives_and_the_counts_fit_the_loss():
    links = Links(Faults(latency=5, jitter=20, loss=0.2), seed=3)
    arrived = carried(links, 2000)
    numbers = [number for _, number, first in arrived if first]
    assert sorted(numbers) == list(range(2000)) != numbers
    assert links.duplicates == len(arrived) - 2000
    # A copy and its acknowledgement both get through with a chance of 0.8 × 0.8.
    assert links.retransmissions == pytest.approx(2000 * (1 / 0.64 - 1), rel=0.1)


def test_faults_follow_the_seed():
    first, again, other = (
        carried(Links(Faults(jitter=9, loss=0.3), seed=s), 50) for s in (1, 1, 2)
    )
    assert first == again != other


def test_bandwidth_queues_a_links_messages():
    arrived = carried(Links(Faults(latency=10, bandwidth=80)), 2, size=1000)
    assert [time for time, _, _ in arrived] == pytest.approx([0.11, 0.21])


def test_outages_take_their_share_of_the_time_and_last_their_length():
    links, waits = Links(Faults(outage_share=0.2, outage_length=4), seed=1), []
    for second in range(0, 200_000, 50):
        there, back = (links.arrivals(*ends, 1, second)[0] for ends in ("ab", "ba"))
        assert there == back
        waits += [there - second] * (there > second)
    assert (len(waits) / 4000, sum(waits) / len(waits)) == pytest.approx((0.2, 4), rel=0.1)


def test_a_links_own_faults_go_before_an_agents_and_the_runs():
    links = Links(
        Faults(latency=1), {"b": {"latency": 20}, "c": {"latency": 20}, "c:a": {"latency": 300}}
    )
    assert [carried(links, 1, receiver)[0][0] for receiver in "dbc"] == [0.001, 0.02, 0.3]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"loss": 20}, "--loss takes a fraction"),
        ({"latency": -1}, "--latency takes"),
        ({"link": {"dso2": {"loss": 0.1}}}, 'unknown agent "dso2"'),
        ({"link": {"dso1": {"los": 0.1}}}, 'did you mean "loss"'),
        ({"link": {"tso:dso1": {"loss": 1}}}, "--loss takes a fraction"),
    ],
)
def test_faults_out_of_range_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        run("pjm5", "exact", **settings)
