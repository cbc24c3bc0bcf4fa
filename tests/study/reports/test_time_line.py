"""A run's time line, and what the rest of its report makes of late messages and lost agents."""

import math

import pytest
from commands import flexrelay
from systems import bid, exact_but, feeders, profiles
from test_deadline_tables import congested
from test_report import data_of, text_of

from flexrelay.study import report, run
from flexrelay.study.reports.bids import fates_of
from flexrelay.study.reports.critical_path import Flight, Pace
from flexrelay.study.reports.pace_chart import pace_chart
from flexrelay.study.reports.pace_words import pace_in_words, shares_of
from flexrelay.study.reports.supply import supply_chart
from flexrelay.study.reports.timed_markets import TimedMarket, telling_market

SLOW = {"clock": "simulated", "latency": 100}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return congested().write(tmp_path_factory.mktemp("time") / "case")


@pytest.fixture(scope="module")
def absent(case, launcher):
    return run(case, "exact", deadline=2, absent="dso", compute=0.25, launcher=launcher, **SLOW)


def chart_of(result):
    return pace_chart(telling_market(result), result._summary)


def strokes(axes, label):
    """Each as its two times and its two lanes' names."""
    (line,) = (own for own in axes.lines if own.get_label() == label)
    names, points = [tick.get_text() for tick in axes.get_yticklabels()], line.get_xydata()
    return [
        (round(from_s, 6), names[int(start)], round(until_s, 6), names[int(end)])
        for (from_s, start), (until_s, end) in zip(points[::3], points[1::3], strict=True)
    ]


def test_the_chain_follows_the_slow_link(launcher):
    link = {"tso:dso3": {"latency": 400}, "fsp-dso3": {"latency": 150}}
    result = run("bus102", "exact", link=link, compute=0.25, launcher=launcher, **SLOW)
    (axes,) = chart_of(result).figure.axes
    assert strokes(axes, "set the pace") == [
        (0, "fsp-dso3", 0.15, "dso3"),
        (0.4, "dso3", 0.8, "tso"),
        (1.05, "tso", 1.45, "dso3"),
        (1.7, "dso3", 1.85, "fsp-dso3"),
    ]
    busy = [own for own in strokes(axes, "computes") if own[1] in ("tso", "dso1")]
    assert [own[::2] for own in busy] == [(0.8, 1.05), (0.1, 0.35), (1.15, 1.4)]
    assert len(strokes(axes, "message")) == result.communication["messages"]
    assert (
        "The last award reached fsp-dso3 after 1.850 s. The pace was set by the Bids from fsp-dso3 "
        "to dso3, then the CostCurve from dso3 to tso, then the SetPoint from tso to dso3, then "
        "the Awards from dso3 to fsp-dso3. That took 1.100 s on links and 0.750 s in computing."
    ) in text_of(report(result.folder))


@pytest.mark.parametrize("deadline", [None, 2, 6])
@pytest.mark.parametrize("scheme", ["common", "three-layer", "benders"])
def test_each_cause_fits_the_time_that_an_answer_takes(scheme, deadline, launcher):
    links = {"clock": "simulated", "network": "narrowband", "seed": 3, "compute": 0.0713}
    result = run("cascade-2", scheme, deadline=deadline, launcher=launcher, **links)
    pace = telling_market(result).pace
    assert {round(leg.seconds, 7) for leg in pace.computing} == {0.0713}
    ends_s = [0.0, *(leg.until_s for leg in pace.chain)]
    assert [leg.from_s for leg in pace.chain] == pytest.approx(ends_s[:-1])
    assert ends_s[-1] == pytest.approx(result.simulated_s)


def test_a_message_that_arrives_while_an_operator_computes_is_no_cause():
    flights = [
        Flight(1, 0, "early", "tso", "Bids", 0, 1.0, ""),
        Flight(2, 0, "other", "tso", "Bids", 0, 1.2, ""),
        Flight(3, 0, "tso", "early", "Awards", 1.5, 2.0, ""),
    ]
    assert Pace(flights, {"tso"}, 0.5).chain[0].flight.sender == "early"


def test_an_absent_dso_sets_the_pace_by_waiting_for_the_deadline(absent):
    (axes,) = chart_of(absent).figure.axes
    # The TSO waits until its 0.25 s of computing and the 0.1 s of its orders just fit.
    assert strokes(axes, "missed") == [(0.35, "dso", 1.65, "tso")]
    marks = {line.get_label(): list(line.get_xdata()) for line in axes.lines}
    assert marks["stops waiting"] == pytest.approx([1.65, 2]) and marks["deadline"] == [2, 2]
    text = text_of(report(absent.folder))
    assert "410.00 €. Late for the deadline of 2 s: dso." in text
    assert "set by dso waiting in vain until 2.000 s for word from tso, then the Statement" in text
    assert f"simulated time {absent.simulated_s:.3f} s" in text


def test_what_never_arrived_is_not_shown_as_told(absent, case, launcher):
    assert supply_chart(data_of(absent)) is None
    assert list(absent.messages.query("fate == 'missed'").type) == ["CostCurve"]
    assert "curve points" not in set(absent.disclosure.kind)
    traced = " ".join(flexrelay("trace", absent.folder).out.split())
    assert "0.350 s -> missed" in traced and "any wait ends at 2.000 s" in traced
    assert "off the clock" in traced and "-> 0.000 s" not in traced
    cut_off = run(case, "exact", deadline=0.05, launcher=launcher, **SLOW)
    assert fates_of(data_of(cut_off)) == {}
    assert "No award reached an FSP" in text_of(report(cut_off.folder))


def test_a_run_with_no_times_has_no_time_line(case, launcher):
    result = run(case, "exact", launcher=launcher)
    assert not {"sent_s", "arrived_s", "fate"} & {*result.messages}
    assert "Time line" not in text_of(report(result.folder))


def test_the_real_clock_has_a_time_line_under_a_deadline(case, launcher):
    result = run(case, "exact", deadline=500, link={"tso:dso": {"latency": 20}}, launcher=launcher)
    chain = telling_market(result).pace.chain
    assert math.fsum(leg.seconds for leg in chain) == pytest.approx(chain[-1].until_s)
    assert chain[-1].until_s == result.messages.query("type == 'Awards'").arrived_s.max()
    assert "The deadline, at 500 s, lies far to the right." in chart_of(result).caption


def test_a_cascade_with_no_round_has_a_report(launcher):
    result = run("cascade-2", "exact", deadline=0.15, launcher=launcher, **SLOW)
    assert result.communication["rounds"] == 0
    assert "Late for the deadline of 0.15 s: dso1 and dso2." in text_of(report(result.folder))


def six_days(folder):
    spec = congested(0)
    spec.grids["tso"]["buses"][0] |= {"imbalance_mw": 1, "imbalance_profile": "need"}
    spec.periods = {"count": 2, "days": [{"name": name, "weight": 1} for name in "abcdef"]}
    spec.tables = {"tso/profiles.csv": profiles(need=[5, 4] * 6)}
    return spec.write(folder / "case")


def test_of_several_markets_the_slowest_is_shown_or_the_one_with_a_late_agent(launcher, tmp_path):
    links = SLOW | {"jitter": 100, "piece": 2, "launcher": launcher}
    result = run(days := six_days(tmp_path), "exact", **links)
    awards = result.messages.query("type == 'Awards'")
    first, last = awards.periods[awards.arrived_s.idxmax()]
    market = telling_market(result)
    assert market.name == f"the market of periods {first} to {last} (day {'abcdef'[first // 2]})"
    assert market.why == "the slowest of the 6 markets"
    assert market.pace.chain[-1].until_s == pytest.approx(awards.arrived_s.max())
    late = run(days, "exact", deadline=0.5, **links)
    amiss = {own[0] for own in late.messages.query("fate != '' or type == 'Silence'").periods}
    assert 0 < len(amiss) < 6
    assert int(telling_market(late).name.split()[4]) in amiss
    assert "in which something came late, of 6 markets in all." in text_of(report(late.folder))


@pytest.mark.slow
def test_each_period_in_real_time_is_a_market_of_its_own(launcher):
    result = run("wind-and-sun", "exact", real_time=True, jitter=100, launcher=launcher, **SLOW)
    market = telling_market(result)
    assert market.why == "the slowest of the 100 markets"
    assert market.pace.chain[-1].until_s == pytest.approx(result._summary.timing.slowest_market_s)


def test_a_lost_dso_has_an_unchecked_grid_and_no_broken_limit(case, launcher, tmp_path):
    dying = exact_but(tmp_path / "dying.py", dso="os._exit(3)")
    result = run(case, dying, deadline=5, timeout=1, launcher=launcher, **SLOW)
    text = text_of(report(result.folder))
    assert "Unsafe: 1 unchecked grid." in text and "No flows are known of dso" in text
    assert "Nomination" in text and "stand-in" in text
    assert "the broker's stand-in" in flexrelay("trace", result.folder).out
    assert flexrelay("audit", result.folder).status == 0


@pytest.mark.slow
def test_a_long_run_that_loses_a_dso_has_a_report(launcher, tmp_path):
    dying = exact_but(tmp_path / "dying.py", dso="dso.period > 4 and os._exit(3)")
    result = run(
        six_days(tmp_path), dying, deadline=5, timeout=1, piece=2, launcher=launcher, **SLOW
    )
    text = text_of(report(result.folder))
    assert "Unsafe for 8 of 12 hours" in text and "Late for the deadline of 5 s: dso." in text


def test_five_hundred_rounds_get_an_overview_and_two_enlarged_ends(absent):
    ends = [("dso", "tso", "Cut"), ("tso", "dso", "Proposal")] * 250
    ways = [("local", "dso", "Bids"), *ends, ("dso", "local", "Awards")]
    flights = [Flight(i, min(i, 500), *way, i, i + 1, "") for i, way in enumerate(ways)]
    pace = Pace(flights, {"tso", "dso"}, 0.0)
    assert "then 500 more messages, then the Awards" in pace_in_words(pace.chain)
    assert shares_of(pace.chain)[0] == ("the link from dso to tso", 250, 250)
    whole, start, end = pace_chart(TimedMarket(pace, "", ""), absent._summary).figure.axes
    assert whole.get_xlim()[1] > 502 and start.get_xlim()[1] < 12 and end.get_xlim()[0] > 490
    assert len(strokes(start, "set the pace")) < 12


def test_of_many_agents_those_on_the_chain_and_the_late_keep_their_lanes(launcher, tmp_path):
    names = [f"d{i}" for i in range(20)]
    bids = [bid(name, name, "end", "up", 1, 10) for name in names]
    many = feeders(5, [*bids, bid("dear", "tso", "t", "up", 9, 100)], names=names)
    links = {"link": {"tso:d17": {"latency": 300}, "fsp:d19": {"down_until": 3}}, "deadline": 2}
    result = run(many.write(tmp_path / "case"), "exact", launcher=launcher, **SLOW, **links)
    (axes,) = chart_of(result).figure.axes
    lanes = [tick.get_text() for tick in axes.get_yticklabels()]
    assert len(lanes) == 13 and lanes[-1] == "10 other DSOs" and {"d17", "d19"} <= {*lanes}
