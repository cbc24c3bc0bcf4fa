"""Bids in groups and on conditions, on paper and against an enumeration."""

import itertools
import math

import pytest
from harness import play
from reference import common_cost
from reference_ac import Judge
from reference_cascade import margins, random_cascade
from reference_ties import enumerated_cost, faults, groups, with_ties
from systems import RESERVES, asset, bid, day, feeders, random_system, resized
from systems_ac import random_ac_system
from systems_cascade import chain

from flexrelay.market.errors import RunError, UnsupportedError
from flexrelay.study import run
from flexrelay.study.extend import LayeredScheme, Trim, clear_layer_1, forward

KINDS = ("radial", "meshed", "voltage")
SEARCH = "flexrelay.market.decomposition.curve_search"
SAFE = ["aggregation", "fragmented", "idealized", "filtering", "envelope", "prequalification"]
OTHERS = [
    *((name, {}) for name in (*SAFE, "sequential", "three-layer", "centralized")),
    ("envelope", {"pricing": "midpoint", "bidding": "parallel", "entry_threshold": 0.4}),
    ("prequalification", {"bidding": "reprice", "layer2_markup": 20}),
    ("common", {"one_by_one": True, "min_bid": 0.3}),
]


def up(name, mw, price, **more):
    return bid(name, "dso", "end", "up", mw, price, **more)


def cleared(played):
    found = {}
    for period, _, _, award in played.awards_by_period():
        found[award.bid, period] = found.get((award.bid, period), 0) + award.mw
    return found


def judge(spec, case, runs, order=0, feasible=True):
    best = enumerated_cost(spec)
    assert (best is not None) == feasible
    for scheme, options in runs:
        played = play(case, scheme, order, **options)
        if played.status == "infeasible":
            assert best is None or options or scheme not in ("common", "flow-based", "exact")
            continue
        assert faults(spec, played) == ({"grid"} if played.status == "unsafe" else set())
        assert played.status == "safe" or scheme not in SAFE
        if scheme in ("common", "flow-based") and not options:
            assert played.cost == pytest.approx(best, abs=1e-4)
        elif scheme == "exact":
            most = min(1e-3 * abs(best), played.summary.extra_cost_bound or 0)
            assert -1e-4 <= played.cost - best <= most + 1e-4


BEST = [(name, {}) for name in ("common", "flow-based", "exact")]


@pytest.mark.parametrize(("periods", "seed"), list(itertools.product([1, 3], range(6))))
@pytest.mark.slow
def test_random_systems(periods, seed, tmp_path):
    spec = with_ties(random_system(seed, KINDS[seed % 3]), seed, periods, 6 - periods)
    runs = [*BEST, *OTHERS, ("multilevel", {}), ("filtering", {"pricing": "optimal"})]
    judge(spec, spec.write(tmp_path / "case"), runs, seed, feasible=seed != 4)


@pytest.mark.parametrize(("periods", "seed"), list(itertools.product([1, 3], range(6, 10))))
def test_exact_with_too_many_choices_to_list(periods, seed, tmp_path, monkeypatch):
    monkeypatch.setattr(f"{SEARCH}._FEW_CHOICES", 0)
    monkeypatch.setattr(f"{SEARCH}._FEW_BIDS", -1 if seed % 4 else 16)
    spec = with_ties(random_system(seed, KINDS[seed % 3]), seed, periods, 6 - periods)
    judge(spec, spec.write(tmp_path / "case"), [("exact", {}), ("aggregation", {"step": 0.5})])


@pytest.mark.parametrize("seed", range(3))
def test_independent_periods_ask_side_by_side(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(f"{SEARCH}._FEW_CHOICES", 0)
    monkeypatch.setattr(f"{SEARCH}._FEW_BIDS", -1)
    spec = with_ties(random_system(seed, KINDS[seed]), seed, 4, 5)
    spec.bids = [{k: v for k, v in each.items() if k[-3:] != "_if"} for each in spec.bids]
    judge(spec, spec.write(tmp_path / "case"), [("exact", {})], seed)


@pytest.mark.parametrize(("periods", "seed"), [(1, 0), (1, 1), (1, 5), (3, 2), (3, 3)])
@pytest.mark.slow
def test_random_cascades(periods, seed, tmp_path):
    spec = with_ties(random_cascade(seed, 2 + seed % 2, reserves=True), seed, periods, 6 - periods)
    judge(spec, spec.write(tmp_path / "case"), [*BEST, *OTHERS[1:]])


@pytest.mark.parametrize(
    ("kind", "seed"), list(itertools.product(["overvoltage", "currents"], range(3)))
)
@pytest.mark.slow
def test_under_ac(kind, seed, tmp_path):
    spec = with_ties(random_ac_system(seed, kind), seed, most=5)
    case, ac = spec.write(tmp_path / "case"), Judge(spec)
    common = play(case, "common")
    for scheme in ("common", "exact", "envelope", "prequalification"):
        played = play(case, scheme)
        assert played.status == "safe" and ac.is_safe(played) and faults(spec, played) <= {"grid"}
        if scheme == "exact":
            assert played.cost == pytest.approx(common.cost, rel=5e-3, abs=0.05)


@pytest.mark.parametrize("scheme", ["common", "flow-based", "exact", "sequential", "envelope"])
@pytest.mark.parametrize(
    ("bids", "cost"),
    [
        # The TSO lacks 5 MW, and its own cost 100 each.
        ([up("a", 2, 10, min_mw=2, exclusive="g"), up("b", 3, 12, min_mw=3, exclusive="g")], 236),
        ([up("a", 2, 10, exclusive="g"), up("b", 3, 12, exclusive="g")], 236),
        ([up("a", 6, 10, min_mw=6, multipart="g"), up("b", 3, 12, multipart="g")], 160),
        ([up("a", 9, 10, min_mw=9, multipart="g"), up("b", 3, 12, multipart="g")], 490),
        ([up("a", 8, 10, min_mw=8, inclusive="g"), up("b", 2, 10, inclusive="g")], 500),
    ],
)
def test_on_paper(scheme, bids, cost, tmp_path):
    case = feeders(5, [*bids, *RESERVES], limit_mw=None).write(tmp_path / "case")
    assert play(case, scheme).cost == pytest.approx(cost)


@pytest.mark.parametrize("scheme", ["filtering", "envelope", "prequalification"])
def test_an_exclusive_group_needs_the_room_of_one_bid(scheme, tmp_path):
    bids = [up(f"b{i}", 3 - i / 2, 10 + i, min_mw=1, exclusive="g") for i in range(3)]
    played = play(feeders(5, [*bids, *RESERVES]).write(tmp_path / "case"), scheme)
    assert len(played.bodies("ForwardedBids")[0]["offers"]) == 3
    assert played.cost == pytest.approx(30 + 200)
    after = [
        row.mean_mw for row in played.summary.thermal_violation if row.stage[:9] == "after pre"
    ]
    assert not any(after)


@pytest.mark.parametrize(
    ("scheme", "tie", "volumes"),
    [
        # The line has room for 3 MW from `end`.
        ("envelope", "multipart", [2, 1]),
        ("prequalification", "multipart", [2, 1]),
        ("filtering", "multipart", [2]),
        ("envelope", "inclusive", [1, 1, 1]),
        ("prequalification", "inclusive", [1, 1, 1]),
        ("filtering", "inclusive", []),
    ],
)
def test_a_trimmed_group_can_still_clear(scheme, tie, volumes, tmp_path):
    bids = [up(f"b{i}", 2, 10 + i * (tie == "multipart"), **{tie: "g"}) for i in range(3)]
    played = play(feeders(5, [*bids, *RESERVES]).write(tmp_path / "case"), scheme)
    offers = played.bodies("ForwardedBids")[0]["offers"]
    assert [offer["volume_mw"] for offer in offers] == pytest.approx(volumes)
    assert sum(mw for (name, _), mw in cleared(played).items() if name != "up") == pytest.approx(
        sum(volumes)
    )


def blocks(operator, count):
    return [
        bid(f"b{i}", operator, "end", "up", mw, 20 + i, min_mw=mw)
        for i, mw in enumerate(0.05 * math.sqrt(2 + 3 * i) for i in range(count))
    ]


@pytest.mark.slow
@pytest.mark.parametrize("count", [8, 14])
def test_many_indivisible_bids_under_a_dso(count, tmp_path):
    spec = chain(1.1, [*blocks("low", count), *RESERVES])
    exact = play(spec.write(tmp_path / "case"), "exact")
    assert exact.status == "safe"
    assert exact.cost == pytest.approx(common_cost(spec, margins), rel=1e-3)


@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
def test_many_indivisible_bids_of_any_size(size, tmp_path):
    spec = feeders(2.2, [*blocks("dso", 20), *map(dict, RESERVES)])
    case = resized(spec, size).write(tmp_path / "case")
    exact, common = play(case, "exact"), play(case, "common")
    assert exact.summary.converged and exact.cost == pytest.approx(common.cost, rel=1e-3)


def test_an_infeasible_market_names_the_bids_rules(tmp_path):
    case = feeders(2, [up("large", 9, 10, min_mw=9)], limit_mw=None).write(tmp_path / "case")
    assert play(case, "common").summary.reason.endswith("as far as the bids' minimums allow")


def test_layer_1_binds_layer_2(tmp_path):
    bids = [up("small", 1, 10, exclusive="g"), up("large", 3, 12, exclusive="g"), *RESERVES]
    case = feeders(5, bids, limit_mw=0.5).write(tmp_path / "case")
    assert cleared(play(case, "sequential")) == pytest.approx({("small", 1): 1, ("up", 1): 4})


@pytest.mark.parametrize("scheme", ["common", "flow-based", "exact", "envelope"])
def test_a_day_sees_a_condition_coming(scheme, tmp_path):
    bids = [up("early", 1, 90, period=1), up("late", 2, 10, period=2, unavailable_if="early@-1")]
    case = day([1, 2], bids=[*bids, *RESERVES]).write(tmp_path / "case")
    assert play(case, scheme).cost == pytest.approx(100 + 20)
    assert play(case, scheme, one_by_one=True).cost == pytest.approx(90 + 200)


def test_a_condition_reaches_into_the_next_piece(tmp_path, launcher):
    bids = [up("rest", 1, 10, unavailable_if="rest@-1 or rest@-2"), *RESERVES]
    case = day([1] * 7, bids=bids).write(tmp_path / "case")
    result = run(case, "benders", piece=2, one_by_one=True, launcher=launcher)
    assert result.activations.query("bid == 'rest'").period.tolist() == [1, 4, 7]


def test_representative_days_share_no_condition(tmp_path):
    bids = [up("rest", 1, 10, unavailable_if="rest@-1"), *RESERVES]
    days = [{"name": name, "weight": 1} for name in "ab"]
    spec = day([1, 1], bids=bids, count=1, days=days)
    assert play(spec.write(tmp_path / "case"), "common").cost == pytest.approx(20)


@pytest.mark.parametrize("scheme", [*SAFE, "common", "flow-based", "exact"])
def test_groups_travel_under_opaque_names(scheme, tmp_path):
    spec = with_ties(random_system(1), 1, periods=3, most=4)
    journal = play(spec.write(tmp_path / "case"), scheme).journal
    told = b"".join(bytes(e.body) for e in journal if e.sender[:3] == "dso" and e.receiver == "tso")
    assert told and any(groups(spec, kind) for kind in ("exclusive", "multipart", "inclusive"))
    assert not any(word in told for word in (b"secret", b"-bid", b"north", b"south"))


def test_a_plugins_trims_leave_groups_whole(tmp_path):
    class Halving(LayeredScheme):
        name = "halving"

        async def dso(self, dso):
            await clear_layer_1(dso)
            bids = dso.layer_2_bids()
            await forward(dso, bids, {min(bids): Trim(1.0, "half", "")})

    bids = [up("a", 2, 10, inclusive="g"), up("b", 4, 10, inclusive="g"), *RESERVES]
    played = play(feeders(5, bids).write(tmp_path / "case"), Halving)
    assert cleared(played) == pytest.approx({("a", 1): 1, ("b", 1): 2, ("up", 1): 2})


def test_an_fsp_refuses_awards_that_break_its_group(tmp_path):
    class Careless(LayeredScheme):
        name = "careless"

        async def dso(self, dso):
            dso.book.activate(1, {0: 1.0, 1: 1.0})
            await forward(dso, {})

    bids = [up("a", 2, 10, exclusive="g"), up("b", 4, 11, exclusive="g"), *RESERVES]
    with pytest.raises(RunError, match="the awards break the exclusive group of a, b"):
        play(feeders(5, bids).write(tmp_path / "case"), Careless)


def test_what_needs_a_convex_cost_says_so(tmp_path):
    bids = [up("a", 2, 10, exclusive="g"), up("b", 4, 11, exclusive="g"), *RESERVES]
    case = feeders(5, bids).write(tmp_path / "case")
    for scheme in ("benders", "admm"):
        with pytest.raises(UnsupportedError, match='bid "a" of fsp is in a group'):
            play(case, scheme)
    with pytest.raises(UnsupportedError, match="--max-points needs divisible bids"):
        play(case, "exact", max_points=3)
    stored = day([1, 2], asset("battery", 1, 5, energy_mwh=1), bids=bids).write(tmp_path / "day")
    # The battery starts half full and gives that at 5. Bid a gives the rest at 10.
    for scheme in ("flow-based", "exact"):
        assert play(stored, scheme).cost == pytest.approx(0.5 * 5 + 2.5 * 10)
