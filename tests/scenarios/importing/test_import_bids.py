"""`flexrelay import --bids`."""

import time
from datetime import datetime
from pathlib import Path

import openpyxl
import pytest
from bid_files import (
    AT,
    HEADER,
    PUBLIC,
    attempt,
    bid,
    cells,
    document,
    group,
    imported,
    link,
    listed,
    period,
    point,
    refusal,
    tag,
)
from commands import flexrelay

from flexrelay.scenarios.importing.bids import xml_tree
from flexrelay.scenarios.tables import workbooks


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


SIMPLE = document(bid("ä", 2, whole=True), bid("b", 4, way="A02", mw=7.5, price=-3, least=2))
PREFIXED = SIMPLE.replace("</", "\0").replace("<", "<n:").replace("\0", "</n:")


@pytest.mark.parametrize(
    "content",
    [
        SIMPLE,
        SIMPLE.replace("Measurement", "Measure").replace("7:4", "7:2"),
        SIMPLE.replace(".351:tc57wg16:451-7", ":ediel:nbm").replace("7:4", "7:2"),
        PREFIXED.replace("<n:?", "<?").replace("xmlns", "xmlns:n"),
        SIMPLE.encode("utf-16"),
        f"\n{SIMPLE}".encode("utf-8-sig"),
        SIMPLE.replace("UTF-8", "utf-16"),
        SIMPLE.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        SIMPLE.replace("T09:15Z", "T10:15:00+01:00"),
        SIMPLE.replace("MAW", "KWT")
        .replace(">10<", ">10000<")
        .replace(">7.5<", ">7500<")
        .replace(">2<", ">2000<"),
    ],
    ids=range(10),
)
def test_spellings_of_a_document(content):
    rows, summary = imported(content)
    assert cells(rows, "bid", "direction", "volume_mw", "price", "min_mw", "period") == [
        "ä up 10.0 20.0 10.0 2",
        "b down 7.5 -3.0 2.0 4",
    ]
    assert (summary["start"], summary["periods"]) == ("2030-03-14T09:00Z", 4)
    assert not summary["warnings"]


def test_several_points_and_resolutions():
    quarters = period(1, 2, point(2, mw=2) + point(1, mw=1)) + period(4, 4, point(mw=4))
    rows, summary = imported(document(bid("q", quarters), bid("h", period(1, 4, point(), "PT1H"))))
    assert cells([row for row in rows if row["bid"] == "q"], "period", "volume_mw") == [
        "1 1.0",
        "2 2.0",
        "4 4.0",
    ]
    assert [row["period"] for row in rows if row["bid"] == "h"] == list("1234")
    assert {*cells(rows, "bid", "block")} == {"q -", "h h@1"} and not summary["warnings"]


@pytest.mark.parametrize(("options", "count"), [((), 1), (("--minutes", 30), 2)])
def test_hourly_bids(options, count):
    content = document(bid("h", period(1, 4, point(), "PT60M")))
    rows, summary = imported(content, options=AT + options)
    assert (len(rows), summary["periods"], summary["minutes"]) == (count, count, 60 / count)


@pytest.mark.parametrize(
    ("start", "kept"), [("2030-03-14 09:00+01:00", ["ä 6", "b 8"]), ("2030-03-14T09:30", ["b 2"])]
)
def test_start(start, kept):
    rows, summary = imported(SIMPLE, options=(*AT, "--start", start))
    assert cells(rows, "bid", "period") == kept
    assert ("before --start" in summary["warnings"]) == (len(kept) == 1)


def test_groups():
    bids = [
        bid(f"{kind[0]}{n}", more=group(kind), price=20 + n * (kind != "inclusive"))
        for kind in ("exclusive", "multipart", "inclusive")
        for n in (1, 2)
    ]
    rows, summary = imported(document(*bids))
    assert cells(rows, *summary["groups"]) == ["g - -"] * 2 + ["- g -"] * 2 + ["- - g"] * 2
    assert list(summary["groups"].values()) == [1, 1, 1]


@pytest.mark.parametrize(
    ("kind", "second", "kept"),
    [
        ("exclusive", {"status": "A11"}, "acz"),
        ("multipart", {"status": "A11"}, "az"),
        ("inclusive", {"status": "A11"}, "z"),
        ("multipart", {"mw": 0}, "acz"),
    ],
)
def test_a_group_that_loses_a_bid(kind, second, kept):
    bids = [
        bid(name, more=group(kind), price=20 + n * (kind != "inclusive"), **changes)
        for n, (name, changes) in enumerate([("a", {}), ("b", second), ("c", {})])
    ]
    assert cells(imported(document(*bids, bid("z")))[0], "bid") == list(kept)


@pytest.mark.parametrize(
    ("code", "present", "absent"),
    [
        ("A55", "- a@-2", "- -"),
        ("A56", "- not a@-2", None),
        ("A57", "- -", "- -"),
        ("A58", "- -", "- -"),
        ("A59", "- a@-2", "- -"),
        ("A60", "- -", "- -"),
        ("A67", "a@-2 -", None),
        ("A68", "not a@-2 -", "- -"),
        ("A69", "a@-2 -", None),
        ("A70", None, None),
        ("A71", None, None),
        ("A72", None, None),
    ],
)
def test_conditions(code, present, absent):
    status = "A65" if code < "A65" else "A66"
    linked = [bid(f"to-{to}", 3, link(to, code), status) for to in ("a", "gone", "cancelled")]
    rows, summary = imported(document(bid("a"), bid("cancelled", 2, mw=0), *linked))
    found = dict(
        zip(cells(rows, "bid"), cells(rows, "available_if", "unavailable_if"), strict=True)
    )
    assert [found.get(f"to-{to}") for to in ("a", "gone", "cancelled")] == [present, absent, absent]
    assert "never" in summary["warnings"]


def test_a_chain_of_conditions():
    rows, _ = imported(
        document(
            bid("d", 4, link("b", "A67") + link("c", "A68") + link("x", "A67"), "A66"),
            bid("c", 3),
            bid("x", 3),
            bid("b", 2, link("a", "A67"), "A66"),
            bid("a", status="A11"),
        )
    )
    assert cells(rows, "bid", "available_if") == ["c -", "x -", "d not c@-1 or x@-1"]


def test_a_later_document_updates_and_cancels():
    update = document(bid("a", price=30), bid("b", mw=0), bid("c", status="A09"), hour=8)
    rows, summary = imported(update, document(*map(bid, "abcd")))
    assert cells(rows, "bid", "price") == ["a 30.0", "d 20.0"]
    assert "left out as cancelled (2 bids, first at a.xml line 4)" in summary["warnings"]


def test_a_revision_replaces_its_document():
    rows, _ = imported(document(bid("a"), revision=2), document(bid("a"), bid("b")))
    assert cells(rows, "bid") == ["a"]


def test_a_name_may_recur_in_a_document_for_another_time():
    rows, _ = imported(document(bid("1")), document(bid("1", 5), hour=8, span=(5, 8)))
    assert cells(rows, "bid", "period") == ["1 1", "1 5"]


def test_another_senders_bid_is_no_update():
    assert "another sender" in refusal(document(bid("1")), document(bid("1"), sender="other"))


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (tag("linkedBidsIdentification", "t"), "technical link"),
        (tag("resting_ConstraintDuration.duration", "PT30M"), "resting time"),
        (tag("maximum_ConstraintDuration.duration", "PT30M"), "maximum duration"),
        (tag("activation_ConstraintDuration.duration", "PT3M"), "faster"),
        (tag("standard_MarketProduct.marketProductType", "A07"), "direct activation"),
        (tag("Reason", tag("code", "Z64")), "period shift"),
        (tag("stepIncrementQuantity", 1), "step size"),
        (tag("colour", "red"), '"colour" is not read'),
    ],
)
def test_what_is_not_modelled_is_counted(more, words):
    content = document(bid("a", more=more), bid("b", more=more), bid("c")).replace("\n", "")
    rows, summary = imported(content)
    assert len(rows) == 3
    assert words in summary["warnings"] and "(2 bids" in summary["warnings"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (document(bid("a", mw="1,5")), 'quantity.quantity "1,5" is not a number'),
        (document(bid("a", mw=-1)), 'is negative, in bid "a"'),
        (document(bid("a", price="1e99")), "beyond the limit"),
        (document(bid("a", price=None)), "has no energy_Price.amount"),
        (document(bid("a", least=11)), "is above the quantity"),
        (document(bid("a", position=2)), "position 2 does not fit"),
        (document(bid("a", status="A99")), 'status "A99" is not one of'),
        (document(bid("a", way="A03")), "symmetric"),
        (document(bid("a"), bid("a")), "already at a.xml line 3"),
        (document(bid("a", more=tag("divisible", "A02"))), "divisible twice"),
        (document(), "no Bid_TimeSeries"),
        (document(bid("a", more=group("exclusive") + group("inclusive"))), "cannot be both"),
        (document(*(bid(n, more=group("multipart")) for n in "ab")), "needs distinct prices"),
        (document(*(bid(n, more=group("inclusive"), price=n) for n in "12")), "needs one price"),
        (document(*(bid(n, 1, group("inclusive"), way=n) for n in ("A01", "A02"))), "direction"),
        (document(bid("a"), bid("b", 4, link("a", "A55"), "A65")), "not in the two periods"),
        (document(bid("a"), bid("b", 2, link("a", "A67"), "A65")), "needs the bid's status A66"),
        (document(bid("a or b"), bid("b", 2, link("a or b", "A55"), "A65")), "linked name"),
        (SIMPLE.replace("EUR", "NOK"), 'the currency is "NOK"'),
        (SIMPLE.replace("B74", "B75"), "a TSO's need"),
        (SIMPLE.replace("energy_Price", "price").replace("MWH", "MAW"), "price for capacity"),
        (SIMPLE.replace("ReserveBid_M", "Activation_M"), "only a ReserveBid_MarketDocument"),
        (SIMPLE[:-40], "not valid XML"),
        (SIMPLE.replace("\n", '\n<!DOCTYPE a [<!ENTITY b "c">]>', 1), "DOCTYPE is refused"),
        (SIMPLE.replace("ä", "&b;"), "undefined entity"),
        (HEADER + listed("POS_097"), "a.csv row 2: PRODUCT POS_097 is not among"),
        (HEADER + listed("POS_009", "POS_093", day="2030-03-31"), "92 quarter-hours"),
        (HEADER + listed("POS_HT"), "neither a quarter-hour"),
        (HEADER + listed("POS_001", price=-1), "is negative"),
        (HEADER + listed("POS_001", payer="BOTH"), "is not GRID_TO_PROVIDER"),
        (HEADER + listed("POS_001", day="1/9/2030"), "--date-order"),
        (HEADER, "has no bids"),
    ],
    ids=lambda value: value[-30:],
)
def test_faults(content, message):
    assert message in refusal(content)


@pytest.mark.parametrize(
    ("piece", "times", "message"),
    [
        ("<a>", 1_000_000, "deeper than"),
        ("<a/>", xml_tree.MAX_ELEMENTS, "elements"),
        (" ", xml_tree.MAX_BYTES, "64 MiB"),
    ],
)
def test_limits_refuse_quickly(piece, times, message):
    start = time.process_time()
    assert message in refusal("<a>" + piece * times)
    assert time.process_time() - start < 3


def test_places():
    Path("places.csv").write_text("Resource;Operator;Bus\nr1;tso;2\nZONE;tso;3\n")
    elsewhere = bid("d", resource="R9").replace("ZONE", "FAR")
    content = document(bid("a"), bid("b", resource="R2"), bid("c", resource=None), elsewhere)
    options = ("--places", "places.csv")
    assert 'line 6: resource "R9" is not in --places' in refusal(content, options=options)
    assert cells(imported(content, options=options + AT)[0], "bus") == list("2331")


@pytest.mark.parametrize(
    ("at", "more", "message"),
    [(1, group("exclusive"), "needs one operator"), (2, link("a", "A55"), "another operator")],
)
def test_ties_stay_with_one_operator(at, more, message):
    Path("places.csv").write_text("resource,operator,bus\nR1,tso,1\nR2,town,1\n")
    content = document(bid("a", more=group("exclusive")), bid("b", at, more, "A65", resource="R2"))
    assert message in refusal(content, options=("--places", "places.csv"))


def test_the_payment_direction_gives_the_sign():
    paying = listed("POS_002", "NEG_002", payer="PROVIDER_TO_GRID", mw="5,3")
    rows, summary = imported(
        HEADER + listed("POS_001", "NEG_001") + paying + listed("POS_003", mw="5,0")
    )
    assert cells(rows, "direction", "price", "volume_mw", "period") == [
        "up 20.0 5.0 1",
        "down -20.0 5.0 1",
        "up -20.0 3.0 2",
        "down 20.0 3.0 2",
    ]
    assert (summary["start"], summary["periods"]) == ("2030-03-13T23:00Z", 96)


@pytest.mark.parametrize(
    ("day", "following", "last", "count"),
    [
        ("2030-03-31", "01.04.2030", "POS_092", 92),
        ("2030-03-31", "01.04.2030", "POS_096", 92),
        ("2030-10-27", "28.10.2030", "POS_100", 100),
    ],
)
def test_days_on_which_the_clocks_change(day, following, last, count):
    days = HEADER + listed("NEG_001", day=following), HEADER + listed("POS_008", last, day=day)
    rows, summary = imported(*days)
    assert [int(row["period"]) for row in rows] == [8, count, count + 1]
    assert summary["periods"] == count + 96


@pytest.mark.parametrize(("day", "count"), [("2021-03-27", 16), ("2021-03-28", 12)])
def test_products_of_four_hours(day, count):
    rows, _ = imported(HEADER.replace("DELIVERY_DATE", "DATE_FROM") + listed("NEG_00_04", day=day))
    assert [int(row["period"]) for row in rows] == list(range(1, count + 1))


def test_a_list_does_not_count_twice():
    assert "would count twice" in refusal(*[HEADER + listed("POS_001")] * 2)


@pytest.mark.parametrize("odd", [None, "a & <b>", True, "=1+1", "#N/A", datetime(2030, 1, 1, 9)])
def test_a_long_workbook_is_read_as_a_short_one(odd, monkeypatch):
    book = openpyxl.Workbook()
    for row in (["a", "b"], [], [None, 1.5, None, odd], [datetime(2030, 3, 14), " x ", 7]):
        book.active.append(row)
    book.save("a.xlsx")
    data = Path("a.xlsx").read_bytes()
    expected = workbooks.read_workbook(data, "a", "a")
    monkeypatch.setattr(workbooks, "_LONG_BYTES", 0)
    plain, results = workbooks._plain_records, []
    monkeypatch.setattr(
        workbooks, "_plain_records", lambda *a: results.append(plain(*a)) or results[0]
    )
    assert workbooks.read_workbook(data, "a", "a") == expected
    assert bool(results) == (odd != "=1+1")


def test_a_workbook_with_a_sheet_of_notes():
    book = openpyxl.Workbook()
    book.active.append(["Downloaded today"])
    sheet = book.create_sheet("001")
    sheet.append(HEADER.split(","))
    sheet.append([datetime(2030, 3, 14), "mFRR", "NEG_002", 1.5, "GRID_TO_PROVIDER", 5, 5, "DE"])
    book.save("list.xlsx")
    done = flexrelay("import", "list.xlsx", "--bids", *AT, "--out", "fsp")
    assert 'agents.fsp.role = "fsp"\n\n[periods]\ncount = 96\nminutes = 15\n' in done.out
    assert "mFRR-DE-NEG_002-1,tso,1,down,5.0,-1.5,,2" in Path("fsp/bids.csv").read_text()


def test_a_scenario_that_does_not_fit():
    Path("s").mkdir()
    Path("s/scenario.toml").write_text(PUBLIC)
    done = attempt(SIMPLE, options=("--operator", "tos", "--bus", "1"))
    for words in ("set minutes = 15", "set count = 4", "has no agent", "unknown operator"):
        assert words in done.out


def test_bids_are_never_overwritten():
    imported(SIMPLE)
    before = Path("s/fsp/bids.csv").read_bytes()
    assert "never overwritten" in attempt(document(bid("z"))).err
    assert Path("s/fsp/bids.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--bids --operator tso --bus 1", "needs a FILE"),
        ("a.xml --bids", "give both --operator and --bus"),
        ("a.xml --bids --bus 1", "give both --operator and --bus"),
        ("a.xml --bids --operator tso --bus 1 --bus 2", "takes one --bus"),
        ("b.xml --bids --operator tso --bus 1", "no such file"),
        ("a.xml --bids --system", "--system is for grids"),
        ("a.xml --bids --seed 0", "--seed is for grids"),
        ("a.xml --bids --operator tso --bus 1 --minutes 60", "does not fit periods of 60"),
        ("a.xml --bids --operator tso --bus 1 --minutes 0", "from 1 to 1440"),
        ("a.xml --bids --operator tso --bus 1 --start noon", "--start"),
        ("a.xml --bids --operator tso --bus 1 --start 2031-01-01", "the bids end at"),
        ("a.xml --bids --operator tso --bus 1 --start 2001-01-01", "the limit is 200,000"),
        ("a.xml --operator tso --bus 1", "need --bids"),
        ("case9 --system --start 2030-01-01", "--start needs --bids"),
        ("case9 case14", "only --bids takes several"),
    ],
)
def test_flags(arguments, message):
    Path("a.xml").write_text(SIMPLE, encoding="utf-8")
    done = flexrelay("import", *arguments.split(), "--out", "fsp")
    assert (done.status, message in done.err) == (2, True), done.err
    assert not Path("fsp").exists()


def stored():
    return Path("s/fsp/left_out.csv").read_text("utf-8")


def with_bid(more="", **changes):
    return document(bid("a", more=more, **changes), bid("z"))


def with_point(more):
    return with_bid(at=period(1, 1, point().replace("</Point>", f"{more}</Point>")))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (with_bid().replace("A37", "B21"), "its type B21"),
        (with_bid().replace("<type>", tag("docStatus", tag("value", "A09")) + "<type>"), "docSt"),
        (with_bid().replace("ZONE", "FAR", 1), "connecting_Domain) are at bus 1 of tso: FAR, ZONE"),
        (with_bid().replace("B74", "B95", 1), "businessType B95"),
        (with_bid().replace("energyPrice", "price").replace("MWH", "KWH"), "read as per MWH"),
        (document(*(bid(n, more=tag("auction.mRID", n)) for n in "ab")), "auction.mRID"),
        (with_bid(status="A07"), "already activated"),
        (with_bid(status="A10"), "already ordered"),
        (with_bid(status="A11"), "left out as unavailable (status A11) (1 bid): a"),
        (with_bid(whole=True, least=4), "minimum_Quantity is not used"),
        (with_bid(tag("curveType", "A05")), "curveType A05"),
        (with_bid(tag("curveType", "A03"), at=period(1, 2, point(2))), "has no Point"),
        (
            with_bid(
                tag("blockBid", "A01") + group("multipart"), at=period(1, 2, point() + point(2))
            ),
            "blockBid",
        ),
        (with_bid(tag("priority", 1)), "a priority"),
        (with_bid(tag("minimum_ConstraintDuration.duration", "PT30M")), "a minimum duration"),
        (with_bid(tag("original_MarketProduct.marketProductType", "A02")), "product A02"),
        (with_bid(tag("validity_Period.timeInterval", tag("end", 1))), "a validity period"),
        (with_bid(tag("AvailableBiddingZone_Domain", tag("mRID", "x"))), "a list of zones"),
        (with_bid(tag("biddingZone_Domain.mRID", "x")), "biddingZone_Domain"),
        (with_bid(tag("SharedWith_MarketParticipant", tag("mRID", "x"))), "SharedWith"),
        (with_point(tag("price.amount", 3)), "a capacity price"),
        (with_point(tag("quality", "A03")), '"quality"'),
        (HEADER + listed("POS_001", mw="5,3"), "offered one (1 bid): aFRR-DE-POS_001-1"),
        (HEADER + listed("POS_001") + "indivisible", "a NOTE"),
    ],
    ids=lambda value: value[-20:],
)
def test_what_is_dropped_or_half_read_is_stored(content, words):
    imported(content)
    assert words in stored()


def test_markets_and_senders_that_are_mixed():
    ours = document(bid("a")).replace("<type>", tag("process.processType", "A47") + "<type>")
    imported(ours, document(bid("b"), sender="other"), HEADER + listed("POS_001"))
    assert "one merit order: aFRR, mFRR" in stored()
    assert "become one FSP's: BSP, other" in stored()


def test_every_bid_is_named_and_none_that_was_replaced():
    stepped = [bid(f"b{n}", more=tag("stepIncrementQuantity", 1)) for n in range(50)]
    imported(document(*stepped), document(bid("b0"), hour=8))
    assert f"(49 bids): {', '.join(f'b{n}' for n in range(1, 50))}" in stored()


def test_bids_that_are_read_whole_store_nothing():
    _, summary = imported(SIMPLE, options=(*AT, "--date-order", "dmy"))
    assert summary["warnings"].startswith("--date-order changes nothing")
    assert not Path("s/fsp/left_out.csv").exists()
