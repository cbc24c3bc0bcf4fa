"""Sanjab's bid formats and market rules."""

from collections import defaultdict

import pytest
from harness import play
from reference import common_cost, is_safe
from systems import bid, feeders, random_system

from flexrelay.market.errors import UnsupportedError

RESERVES = [bid("up", "tso", "t", "up", 10, 100), bid("down", "tso", "t", "down", 10, 0)]
MINIMUMS_KEPT = (
    *("common", "fragmented", "sequential", "idealized", "three-layer"),
    *("filtering", "envelope", "prequalification", "centralized", "aggregation"),
)


def totals(played):
    mw = defaultdict(float)
    for _, award in played.awards():
        mw[award.bid] += award.mw
    return mw


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_no_bid_clears_between_zero_and_its_minimum(seed, tmp_path):
    spec = random_system(seed, "meshed", minimums=True)
    case, least = spec.write(tmp_path / "case"), {b["bid"]: b.get("min_mw", 0) for b in spec.bids}
    variants = [(scheme, {}) for scheme in MINIMUMS_KEPT]
    variants += [("envelope", {"bidding": rule}) for rule in ("parallel", "reprice")]
    variants += [("filtering", {"pricing": "optimal"})]
    for scheme, options in variants:
        played = play(case, scheme, **options)
        if options.get("bidding") == "parallel" and played.status == "infeasible":
            continue  # Half of each volume need not be enough for Layer 1.
        assert all(mw >= least[name] - 1e-6 for name, mw in totals(played).items())
        assert (played.status == "safe") == is_safe(spec, played)


@pytest.mark.parametrize("seed", range(12))
def test_minimums_never_lower_the_common_cost(seed, tmp_path):
    spec = random_system(seed, minimums=True)
    cost = play(spec.write(tmp_path / "with"), "common").cost
    assert cost == pytest.approx(common_cost(spec), abs=1e-4)
    for row in spec.bids:
        row.pop("min_mw", None)
    assert cost >= play(spec.write(tmp_path / "without"), "common").cost - 1e-6


def test_a_bid_that_layer_1_activated_has_no_minimum_left(tmp_path):
    bids = [bid("block", "dso", "end", "up", 2, 10, min_mw=1.5), *RESERVES]
    played = play(feeders(1.7, bids, load_mw=3).write(tmp_path / "case"), "sequential")
    assert [(a.layer, round(a.mw, 9)) for _, a in played.awards()] == [(1, 1.5), (2, 0.2)]


def test_a_bid_trimmed_below_its_minimum_is_not_forwarded(tmp_path):
    bids = [bid("block", "dso", "end", "up", 5, 10, min_mw=4), *RESERVES]
    played = play(feeders(5, bids).write(tmp_path / "case"), "envelope")
    assert played.bodies("ForwardedBids")[0]["offers"] == []
    assert "below the bid's minimum" in played.table("fsp", "notices").reason[0]


@pytest.mark.parametrize(
    ("scheme", "options", "instead"),
    [
        ("benders", {}, "--scheme exact"),
        ("admm", {}, "--scheme exact"),
        ("aggregation", {"rsf": "dual"}, "--rsf primal"),
        ("fragmented", {"pricing": "strategic"}, "--pricing optimal"),
    ],
)
def test_what_needs_divisible_bids_refuses_minimums(scheme, options, instead, tmp_path):
    bids = [bid("block", "dso", "end", "up", 2, 10, min_mw=1), *RESERVES]
    with pytest.raises(UnsupportedError, match=f"needs divisible bids.*use {instead}"):
        play(feeders(1, bids).write(tmp_path / "case"), scheme, **options)


@pytest.fixture
def congested(tmp_path):
    """The feeder needs 1 MW, and the TSO 1 MW more. Small bids are cheap, and a large one dear."""
    small = [bid(f"small{i}", "dso", "end", "up", 0.5, 20) for i in range(4)]
    bids = [*small, bid("large", "dso", "end", "up", 3, 500), *RESERVES]
    return feeders(2, bids, load_mw=3).write(tmp_path / "case")


def test_a_high_entry_threshold_makes_the_multilevel_market_beat_the_common_one(congested):
    cost = {
        (scheme, mw): play(congested, scheme, entry_threshold=mw).cost
        for scheme in ("common", "idealized")
        for mw in (0.5, 1)
    }
    assert cost["common", 0.5] == cost["idealized", 0.5] == 40
    assert (cost["common", 1], cost["idealized", 1]) == (500 + 100, 20 + 100)


def test_an_fsp_is_told_of_the_threshold(congested):
    notices = play(congested, "idealized", entry_threshold=1).table("fsp", "notices")
    assert list(notices.bid) == ["small2", "small3"]
    assert notices.reason.str.contains("entry threshold").all()


@pytest.mark.parametrize("scheme", ["idealized", "three-layer", "filtering"])
def test_repricing_by_nothing_changes_nothing(scheme):
    plain, repriced = play("forwarding-c", scheme), play("forwarding-c", scheme, bidding="reprice")
    assert repriced.awards() == plain.awards()
    assert repriced.summary.communication.rounds == plain.summary.communication.rounds


def test_the_fsp_sets_new_prices_after_it_has_seen_its_award(congested):
    played = play(congested, "idealized", bidding="reprice", layer2_markup=50)
    assert played.cost == 20 + 30
    said = [(entry.sender, entry.type) for entry in played.journal]
    assert said.index(("dso", "Layer1Awards")) < said.index(("fsp", "NewPrices"))
    assert played.bodies("NewPrices") == [{"prices": {"small2": 30, "small3": 30, "large": 750}}]


def test_parallel_lists_have_their_own_volumes_and_prices(congested):
    options = {"split": 0.75, "layer1_markup": 10, "layer2_markup": -50}
    played = play(congested, "idealized", bidding="parallel", **options)
    # Layer 1 buys 1 MW at 22. What is left of its list is lost to Layer 2, which has 0.5 MW at 10.
    assert played.cost == pytest.approx(22 + 5 + 50)
    assert all(mw <= 0.5 + 1e-9 for mw in totals(played).values())
