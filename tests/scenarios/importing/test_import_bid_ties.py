"""Imported bids that depend on earlier ones, judged by what the market then pays."""

import itertools
import random
from pathlib import Path

import pytest
from bid_files import AT, bid, cells, document, group, imported, link, period, point, refusal, tag
from harness import play

RESERVE = 200


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def unit(longest=None, rest=None, name="u"):
    return (
        tag("linkedBidsIdentification", name)
        + tag("maximum_ConstraintDuration.duration", longest and f"PT{longest}M")
        + tag("resting_ConstraintDuration.duration", rest and f"PT{rest}M")
    )


def cleared():
    """The imported bids, against a need of 10 MW in each period and a dear reserve."""
    Path("s/tso/buses.csv").write_text("bus,imbalance_mw\n1,10\n2,0\n3,0\n")
    Path("s/reserve").mkdir()
    header = "bid,operator,bus,direction,volume_mw,price\n"
    Path("s/reserve/bids.csv").write_text(f"{header}r,tso,1,up,10,{RESERVE}\n")
    public = Path("s/scenario.toml")
    public.write_text(public.read_text().replace("[per", 'agents.reserve.role = "fsp"\n[per'))
    played = play(Path("s").absolute(), "common")
    assert played.status == "safe"
    return played


def least_cost(prices, longest, rest):
    """By trying every pattern of quarter-hours. A price of None is no bid."""

    def allowed(pattern):
        spells = [(on, 15 * len(list(run))) for on, run in itertools.groupby(pattern)]
        too_long = any(on and longest and minutes > longest for on, minutes in spells)
        return not too_long and all(on or minutes >= (rest or 0) for on, minutes in spells[1:-1])

    patterns = itertools.product(*([False] if p is None else [False, True] for p in prices))
    return min(
        sum(2.5 * (price if on else RESERVE) for on, price in zip(pattern, prices, strict=True))
        for pattern in filter(allowed, patterns)
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("longest", "rest"),
    [
        (15, None),
        (15, 30),
        (30, 15),
        (30, 30),
        (None, 30),
        (40, 20),
        (45, 45),
        (15, 60),
        (60, None),
    ],
)
def test_a_unit_keeps_its_duration_and_its_rest(longest, rest, seed):
    draw = random.Random(f"{longest} {rest} {seed}")
    prices = [draw.choice([None, 900, *draw.sample(range(10, 150), 4)]) for _ in range(7)]
    prices[:4] = [[20, 30, 25, 40], [20, 900, 25, 40], [20, None, 25, 40]][seed]
    bids = [
        bid(f"b{at}", at, unit(longest, rest), whole=True, price=price)
        for at, price in enumerate(prices, 1)
        if price is not None
    ]
    assert not imported(document(*bids, span=(1, 7)))[1]["warnings"]
    assert cleared().cost == pytest.approx(least_cost(prices, longest, rest))


@pytest.mark.parametrize("kind", ["exclusive", "multipart", "inclusive"])
def test_any_bid_of_a_group_tires_its_unit(kind):
    sizes = (1, 10) if kind == "exclusive" else (4, 6)
    first = [
        bid(f"a{n}", 1, group(kind) + unit(15), mw=mw, price=20 + n * (kind != "inclusive"))
        for n, mw in enumerate(sizes)
    ]
    imported(document(*first, bid("b", 2, unit(15), price=40), span=(1, 2)))
    own = {"exclusive": 210, "multipart": 80 + 126, "inclusive": 200}[kind]
    assert cleared().cost == pytest.approx(own / 4 + 2.5 * RESERVE)


def test_a_limit_binds_only_its_own_unit():
    series = bid("a", period(1, 2, point(1) + point(2)), unit(15, name=None))
    rows, summary = imported(
        document(series, bid("b", 1, unit(15)), bid("c", 2, unit(15, name="v")))
    )
    assert cells(rows, "technical_link", "max_duration_minutes") == ["a 15", "u 15", "a 15", "v 15"]
    assert "bars no other bid, as there is no technical link (1 bid" in summary["warnings"]


@pytest.mark.parametrize(
    ("longest", "rest", "words"),
    [
        (10, None, "is shorter than a period, and is taken as one (4 bids): b1, b2, b3, b4"),
        ("0.5", None, '"PT0.5M" is not whole minutes'),
        (None, None, "binds after direct activation, which is not modelled (4 bids)"),
    ],
)
def test_a_limit_that_cannot_be_kept_is_named_in_every_run(longest, rest, words):
    imported(document(*(bid(f"b{at}", at, unit(longest, rest)) for at in (1, 2, 3, 4))))
    told = [text for text in cleared().summary.warnings if text.startswith("as fsp was imported")]
    assert words in "\n".join(told)


def test_a_limit_that_cannot_bind_needs_no_warning():
    assert not imported(document(*(bid(at, at, unit(60, 15)) for at in (1, 2, 3, 4))))[1][
        "warnings"
    ]


def test_a_bids_own_condition_stays_beside_its_rest():
    third = bid("c", 3, unit(rest=30) + link("b", "A68"), "A66")
    rows, summary = imported(
        document(
            bid("a", 1, unit(rest=30)), bid("b", 2, unit(rest=30), price=900), third, span=(1, 3)
        )
    )
    assert rows[2]["available_if"] == "not b@-1"
    assert not summary["warnings"]
    assert cleared().cost == pytest.approx(50 + 2 * 2.5 * RESERVE)


def test_the_strictest_of_a_units_limits_holds():
    rows, summary = imported(document(bid("a", 1, unit(30, 30)), bid("b", 2, unit(15, 45))))
    assert cells(rows, "max_duration_minutes", "resting_minutes") == ["15 45"] * 2
    assert summary["warnings"].count("the strictest holds for all") == 2


def test_two_senders_do_not_share_a_unit():
    imported(
        *(document(bid(n, at, unit(15)), sender=n, span=(1, 2)) for at, n in enumerate("ab", 1))
    )
    assert cleared().cost == pytest.approx(100)


def test_a_duration_with_too_many_ways_to_fill_it_is_named():
    bids = (
        bid(f"b{at}-{n}", at, group("exclusive", f"g{at}") + unit(90, 30))
        for at in range(1, 8)
        for n in range(4)
    )
    rows, summary = imported(document(*bids, span=(1, 7)))
    assert {*cells(rows, "max_duration_minutes", "resting_minutes")} == {"- 30"}
    assert "can fill it in over 1,024 ways" in summary["warnings"]


def series(name, prices, more="", first=1, status="A06", is_block="A01"):
    points = "".join(point(i, price=price) for i, price in enumerate(prices, 1))
    times = period(first, first + len(prices) - 1, points)
    return bid(name, times, tag("blockBid", is_block) + more, status)


@pytest.mark.parametrize(("is_block", "prices"), [("A01", 80 + 20), ("A02", 20 + 20)])
def test_an_exclusive_group_of_blocks_holds_over_the_day(is_block, prices):
    plans = {"early": (20, 90), "late": (80, 20)}
    bids = (series(*plan, group("exclusive"), is_block=is_block) for plan in plans.items())
    assert not imported(document(*bids, span=(1, 2)))[1]["warnings"]
    assert cleared().cost == pytest.approx(2.5 * prices)


def test_a_single_bid_in_a_group_of_blocks_excludes_them():
    bids = series("a", (20, 30), group("exclusive")), bid("b", 3, group("exclusive"), price=10)
    assert not imported(document(*bids, span=(1, 3)))[1]["warnings"]
    assert cleared().cost == pytest.approx(2.5 * (20 + 30 + RESERVE))


@pytest.mark.parametrize(("status", "prices"), [("A06", 20 + 3 * 50), ("A11", 4 * RESERVE)])
def test_a_blocks_link_concerns_its_first_period(status, prices):
    block = series("b", (50, 50, 50), link("a", "A67"), first=2, status="A66")
    imported(document(bid("a", 1, status=status), block, bid("dear", 1, price=900)))
    assert cleared().cost == pytest.approx(2.5 * prices)


def test_a_point_is_one_quantity_for_its_whole_resolution():
    halves = period(1, 4, point(), "PT30M")
    lasting = bid("a", halves, tag("curveType", "A03"))
    rivals = bid("b", period(1, 4, point() + point(2), "PT30M"), group("exclusive"))
    rows, summary = imported(document(lasting, rivals), options=(*AT, "--minutes", 15))
    assert [row["block"] for row in rows if row["bid"] == "a"] == ["a@1", "a@1", "a@3", "a@3"]
    assert not any(row["block"] for row in rows if row["bid"] == "b")
    assert summary["blocks"] == 2 and "may clear in each on its own (1 bid" in summary["warnings"]


@pytest.mark.parametrize(("price", "cost"), [(20, 50 + 75), (400, 500 + 25)])
@pytest.mark.parametrize("kind", ["inclusive", "multipart", "exclusive"])
def test_a_link_may_name_a_group(kind, price, cost):
    """The group opens a bid at 30 and bars one at 10."""
    sizes = (10, 10) if kind == "exclusive" else (4, 6)
    step = 1e-6 * (kind == "multipart")
    members = [
        bid(f"a{n}", 1, group(kind), whole=True, mw=mw, price=price + n * step)
        for n, mw in enumerate(sizes)
    ]
    barred = bid("barred", 2, link("g", "A55"), "A65", price=10)
    opened = bid("opened", 2, link("g", "A67"), "A66", price=30)
    rows, summary = imported(document(*members, barred, opened, span=(1, 2)))
    assert (len(rows), summary["warnings"]) == (4, "")
    assert cleared().cost == pytest.approx(cost, abs=1e-4)


@pytest.mark.parametrize(
    ("status", "conditions"), [("A06", ["a -", "b -", "c not b@-2"]), ("A11", ["c -"])]
)
def test_a_link_to_a_group_that_was_not_activated(status, conditions):
    members = bid("a", 1, group("inclusive"), status, mw=4), bid("b", 1, group("inclusive"))
    rows, _ = imported(document(*members, bid("c", 3, link("g", "A68"), "A66")))
    assert cells(rows, "bid", "available_if") == conditions


@pytest.mark.parametrize(
    ("kind", "at", "code", "words"),
    [("inclusive", 4, "A55", "not in the two periods"), ("exclusive", 2, "A56", "one of them")],
)
def test_links_to_groups_that_are_refused(kind, at, code, words):
    members = (bid(name, 1, group(kind)) for name in "ab")
    assert words in refusal(document(*members, bid("c", at, link("g", code), "A65")))


def test_two_senders_do_not_share_a_group():
    ours, theirs = (document(bid(n, 1, group("exclusive")), sender=n) for n in "ab")
    assert "needs one sender" in refusal(ours, theirs)
