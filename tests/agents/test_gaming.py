"""Plants that foresee redispatch, FSPs that learn, and what the results say of both."""

import json
import shutil
import statistics

import pytest
from commands import edit, finish, flexrelay
from harness import play
from msgspec.structs import replace

from flexrelay.agents.strategies import Adaptive, Anticipate, MarkUp, Strategy
from flexrelay.market.errors import InputError
from flexrelay.scenarios.format.locate import locate
from flexrelay.study import Result, report, run, sweep
from flexrelay.study.sweeps.sharing import shared_out

CLEARED = {"settlement": "cleared"}


@pytest.fixture
def inc_dec(tmp_path):
    def with_limit(gw, as_dso=False):
        case = shutil.copytree(locate("inc-dec"), tmp_path / f"{gw}{as_dso}")
        edit(case / "tso" / "lines.csv", "30000", str(gw * 1000))
        if as_dso:
            (case / "wires").mkdir()
            (case / "wires" / "buses.csv").write_text("bus,zone\nroot,all\nnorth,all\n")
            (case / "wires" / "lines.csv").write_text(
                f"from_bus,to_bus,x_pu,limit_mw\nroot,north,0.001,{gw * 1000}\n"
            )
            assets = case / "north" / "assets.csv"
            assets.write_text(assets.read_text().replace(",tso,", ",wires,"))
            with (case / "scenario.toml").open("a") as public:
                public.write('[agents.wires]\nrole = "dso"\n[[interfaces]]\ndso = "wires"\n')
                public.write('tso_bus = "south"\ndso_bus = "root"\nmin_mw = -1e5\nmax_mw = 1e5\n')
        return case

    return with_limit


def assert_row(played, price, gw, spread):
    """Each of the three prices may be off by a step, and the volume by what a step's plant has."""
    own = played.summary.accounts
    assert played.status == "safe" and abs(own.day_ahead_price - price) <= 1
    assert gw <= own.redispatched_mwh / 1000 + 1e-6 < gw + 1
    assert abs(own.paid / (1000 * gw) - spread) <= 1 + 1e-6


@pytest.mark.parametrize(
    ("gw", "scheme", "as_dso"),
    [
        *((gw, "common", False) for gw in (30, 26, 28, 33, 35, 38)),
        *((gw, scheme, True) for gw in (30, 34) for scheme in ("common", "exact", "flow-based")),
    ],
)
def test_inc_dec_gives_the_three_rows(gw, scheme, as_dso, inc_dec):
    """The North's last plant costs as many € as the line has GW, and the South's 90 less that."""
    case, north, south = inc_dec(gw, as_dso), gw, 90 - gw
    at_cost, local = play(case, scheme, settlement="cost"), play(case, scheme, **CLEARED)
    gamed = play(case, scheme, strategy=Anticipate, **CLEARED)
    assert at_cost.summary.accounts.paid == pytest.approx(
        1000 * (sum(range(51, south + 1)) - sum(range(north + 1, 41)))
    )
    assert_row(at_cost, 50, 40 - gw, 50 - gw)
    assert_row(local, 50, 40 - gw, south - north)
    assert_row(gamed, south, 45 - gw, south - north)
    best = 1000 * (20 + sum(range(21, north + 1)) + sum(range(41, south + 1)))
    for summary in (at_cost.summary, local.summary, gamed.summary):
        own, profit = summary.accounts, sum(each.profit for each in summary.profits.values())
        assert own.whole_true_cost == pytest.approx(best)
        assert own.paid + own.day_ahead_paid - profit == pytest.approx(best)
    assert gamed.summary.repeats[0].accounts == local.summary.accounts


@pytest.mark.parametrize(
    ("gw", "imbalance_mw", "as_dso"), [(40, 0, False), (50, 0, True), (50, 3500, False)]
)
def test_with_no_congestion_anticipating_changes_nothing(gw, imbalance_mw, as_dso, inc_dec):
    case = inc_dec(gw, as_dso)
    (case / "tso" / "buses.csv").write_text(
        f"bus,load_mw,zone,imbalance_mw\nnorth,0,all,0\nsouth,50000,all,{imbalance_mw}\n"
    )
    plain, gamed = (
        play(case, "exact", strategy=s, **CLEARED).summary for s in (Strategy, Anticipate)
    )
    assert (gamed.accounts, gamed.profits) == (plain.accounts, plain.profits)


def test_an_fsp_learns_the_price_at_its_own_buses_only(inc_dec):
    played = play("inc-dec", "common", strategy=Anticipate, **CLEARED)
    told = [
        (e.receiver, *json.loads(bytes(e.body)).get("local_prices", ()))
        for e in played.journal
        if e.type == "Awards"
    ]
    assert told == [("north", "north"), ("south", "south"), ("north",), ("south",)]


def test_the_remedies_against_inc_dec():
    at_cost = play("inc-dec", "common", strategy=Anticipate, settlement="cost").summary
    assert at_cost.accounts == play("inc-dec", "common").summary.accounts and not at_cost.repeats
    capped = play("inc-dec", "common", strategy=Anticipate, price_cap=55, **CLEARED)
    # 10 GW at the cap, five plants at their costs, and 15 GW sold back in the North at 30 or 31.
    assert capped.summary.accounts.day_ahead_price == 55
    assert capped.summary.accounts.paid / 1000 - 550 - sum(range(56, 61)) in (-15 * 30, -15 * 31)


class Doubling(MarkUp):
    percent = 100.0

    def reprice(self, bid, awarded_mw):
        return 10 * bid.price


@pytest.mark.parametrize(
    ("options", "paid"),
    [
        ({}, 2 * 88 + 70),
        ({"price_cap": 60}, 3 * 60),
        ({"price_cap": 48}, 2 * 48 + 50),
        ({"price_cap": 60, **CLEARED}, 3 * 60),
        ({"settlement": "cost"}, 2 * 46 + 50),
    ],
)
def test_the_remedies_against_a_mark_up(options, paid):
    """The feeder needs 2 MW, and the TSO one more, which its own plant offers at 70."""
    played = play("market-power", "exact", strategy={"pool": Doubling}, **options)
    assert played.summary.accounts.paid == pytest.approx(paid)
    used = 2 * 46 + 50 if options else paid
    assert played.summary.accounts.true_cost == pytest.approx(used)
    assert played.summary.profits["pool"].profit == pytest.approx(paid - used)


def test_the_cap_holds_for_new_prices():
    played = play("market-power", "envelope", strategy=Doubling, bidding="reprice", price_cap=90)
    assert {price for body in played.bodies("NewPrices") for price in body["prices"].values()} == {
        90
    }


@pytest.mark.parametrize(
    ("case", "options", "cause"),
    [
        ("pjm5", {"strategy": "anticipate"}, "needs a day-ahead market"),
        ("pjm5", {"strategy": "adaptive"}, "give more with --repeat"),
        ("pjm5", {"repeat": 0}, "a whole number from 1"),
        ("pjm5", {"repeat": 2, "workers": 2}, "cannot be spread over workers"),
        ("pjm5", {"settlement": "cost", "price_cap": 5}, "has no effect"),
        ("pjm5", {"price_cap": 5, "bidding": "parallel", "layer1_markup": 5}, "a layer's mark-up"),
    ],
)
def test_what_does_not_go_together_is_refused(case, options, cause, launcher):
    with pytest.raises(InputError, match=cause):
        run(case, "envelope", launcher=launcher, **options)


def test_a_users_strategy_sets_day_ahead_offers():
    class Withholding(Strategy):
        name = "withholding"

        def offer_day_ahead(self, unit, forecast):
            assert forecast is None
            return (
                replace(unit, available_mw=0.0)
                if unit.price < 46
                else replace(unit, price=unit.price + 0.5)
            )

    own = play("inc-dec", "common", strategy={"south": Withholding}).summary.accounts
    assert own.day_ahead_price in (55.5, 56.5)
    assert own.day_ahead_true_cost == 1000 * (20 + sum(range(21, 41)) + sum(range(46, 56)))
    Withholding.offer_day_ahead = lambda _, unit, __: replace(unit, available_mw=2000.0)
    with pytest.raises(InputError, match="lower what is available"):
        play("inc-dec", "common", strategy=Withholding)


def test_true_day_ahead_costs_with_start_ups_equal_the_market_operators():
    summary = play("nordic", "common").summary
    assert summary.accounts.day_ahead_true_cost == pytest.approx(summary.day_ahead_cost)
    assert summary.accounts.true_cost == pytest.approx(summary.total_cost)


@pytest.mark.parametrize(("case", "options"), [("batteries", {}), ("day33", {"one_by_one": True})])
def test_every_repeat_is_the_same_day(case, options):
    once, thrice = (
        play(case, "envelope", settings={"repeat": n}, **options).summary for n in (1, 3)
    )
    assert [(row.total_cost, row.bytes) for row in thrice.repeats] == [
        (once.total_cost, once.communication.bytes)
    ] * 3


def profit_at(percent, scheme, **options):
    fixed = type("Fixed", (MarkUp,), {"percent": percent})
    return (
        play("market-power", scheme, strategy={"pool": fixed}, **options)
        .summary.profits["pool"]
        .profit
    )


@pytest.mark.parametrize(
    ("scheme", "options"), [("exact", {}), ("envelope", CLEARED), ("common", {"price_cap": 66})]
)
def test_a_lone_learner_ends_at_the_best_mark_up(scheme, options):
    profits = {percent: profit_at(percent, scheme, **options) for percent in range(0, 101, 10)}
    for seed in range(3):
        settings = {"repeat": 30, "seed": seed}
        own = play(
            "market-power", scheme, strategy={"pool": Adaptive}, settings=settings, **options
        ).summary.profits["pool"]
        assert (
            profits[own.markup] == pytest.approx(own.profit) == pytest.approx(max(profits.values()))
        )
    assert max(profits.values()) > profits[0]


@pytest.mark.parametrize("seed", range(2))
def test_with_ten_rivals_mark_ups_end_far_lower(seed):
    with shared_out("market-power", {"share_out": "pool", "owners": 11}) as (case, _):
        learners = {name.name: Adaptive for name in case.glob("pool*")}
        played = play(case, "exact", strategy=learners, settings={"repeat": 100, "seed": seed})
    markups = [played.summary.profits[name].markup for name in learners]
    alone = max(range(0, 101, 10), key=lambda percent: profit_at(percent, "exact"))
    assert len(markups) == 11 and statistics.fmean(markups) < alone / 2


def test_a_seed_fixes_the_run_which_replays_and_is_drawn(launcher, tmp_path):
    def learn(seed, out):
        own = {"strategy": {"pool": "adaptive"}, "repeat": 20, "seed": seed, "out": tmp_path / out}
        return run("market-power", "exact", launcher=launcher, **own)

    first, again, other = learn(1, "a"), learn(1, "b"), learn(2, "c")
    assert first.repeat_profits.equals(again.repeat_profits) and not first.repeats.equals(
        other.repeats
    )
    assert list(first.repeats.repeat) == list(range(1, 21))
    assert (
        first.repeats.paid.iloc[-1]
        == first.accounts["paid"]
        == pytest.approx((first.activations.mw * first.activations.price).sum())
    )
    assert len(first.messages) == first.communication["messages"] == first.repeats.messages[0]
    assert list(first.private_table("town", "flows").period) == [1] * 3
    assert (
        "pool: same (20 received, 20 sent)"
        in flexrelay("replay", first.folder, launcher=launcher).out
    )
    markup = first.repeat_profits.query("fsp == 'pool' and repeat == 3").markup.item()
    bids = flexrelay(
        "trace", first.folder, "--repeat", 3, "--agent", "pool", "--type", "Bids", "--json"
    )
    assert json.loads(bids.out)["body"]["bids"][0]["price"] == pytest.approx(
        46 * (1 + markup / 100)
    )
    assert "Each repeat of the same scenario" in report(first.folder).read_text("utf-8")
    edit(first.folder / "repeats.jsonl", '"volume_mw":2.0', '"volume_mw":1.9')
    assert "pool: DIFFERS" in flexrelay("replay", first.folder, launcher=launcher).out
    (first.folder / "repeats.jsonl").unlink()
    assert "lacks messages of repeat 1" in flexrelay("replay", first.folder, launcher=launcher).err


@pytest.mark.slow
def test_a_rehearsal_over_several_days_replays(launcher, tmp_path):
    flags = ("--settlement", "cleared", "--strategy", "anticipate", "--out", tmp_path)
    assert flexrelay("run", "nordic", "-s", "common", *flags, launcher=launcher).status == 0
    assert list(Result(tmp_path).repeats.repeat) == [0, 1]
    assert flexrelay("replay", tmp_path, launcher=launcher).out.count(": same") == 5


def test_an_infeasible_repeat_ends_the_run_and_is_named(launcher, tmp_path):
    (tmp_path / "leaves.py").write_text(
        "from flexrelay.study.extend import Strategy\n"
        "class Leaves(Strategy):\n"
        "    name = 'leaves'\n"
        "    def before_repeat(self, number, count): self.gone = number == 3\n"
        "    def offer(self, bid): return None if self.gone else bid\n"
    )
    result = run(
        "market-power", "exact", strategy=tmp_path / "leaves.py", repeat=9, launcher=launcher
    )
    assert list(result.repeats.status) == ["safe", "safe", "infeasible"]
    assert result.reason.startswith("in repeat 3 of 9: ") and result.activations.empty
    assert report(result.folder).exists()


def test_a_study_shares_an_fsp_out(tmp_path):
    grid = {"case": "market-power", "scheme": "common", "share_out": "pool", "owners": [1, 3]}
    table = sweep({"grid": grid | {"strategy": {"pool": "markup:20"}}}, out=tmp_path / "a").table
    assert list(table.messages) == [8, 12] and list(table.markup) == [20, 20]
    assert list(table.paid) == pytest.approx([1.2 * 142] * 2) and list(table.true_cost) == [142] * 2
    with pytest.raises(InputError, match="only bids"):
        sweep({"grid": grid | {"case": "inc-dec", "share_out": "north"}}, out=tmp_path / "b")


def test_a_comparison_tells_payments_from_costs(launcher, tmp_path):
    flags = (
        "-s",
        "exact",
        "--settlement",
        "cleared",
        "--strategy",
        "anticipate",
        "--out",
        tmp_path,
    )
    printed = flexrelay("compare", "inc-dec", *flags, launcher=launcher).out
    assert "with day ahead" in printed and printed.count("1,285,000.00") == 2
    assert "with day ahead" in report(tmp_path).read_text("utf-8")


@pytest.mark.parametrize("cap", [20, 50])
def test_a_cap_below_the_day_ahead_price_makes_no_plant_sell_at_a_loss(cap):
    summary = play("inc-dec", "common", strategy=Anticipate, price_cap=cap, **CLEARED).summary
    assert all(own.profit >= 0 for own in summary.profits.values())
    assert summary.profits["south"].day_ahead_true_cost == 1000 * sum(range(41, 46))
    assert summary.accounts.day_ahead_price in (45, 46)


def test_wind_that_cannot_be_raised_is_not_withheld(inc_dec):
    case = inc_dec(30)
    with (case / "south" / "assets.csv").open("a") as assets:
        assets.write("breeze,wind,tso,south,all,2000,0\n")
    played = play(case, "common", strategy=Anticipate, **CLEARED)
    assert played.table("south", "assets").set_index("asset").schedule_mw["breeze"] == 2000
    rehearsal, gamed = (row.accounts for row in played.summary.repeats)
    assert (
        gamed.whole_true_cost == pytest.approx(rehearsal.whole_true_cost)
        and gamed.paid > rehearsal.paid
    )


@pytest.mark.slow
def test_repeats_and_a_rehearsal_across_machines(commands, bundles):
    shutil.rmtree(bundles)
    assert flexrelay("keys", "inc-dec", "--out", bundles).status == 0
    running = [commands("broker", "-s", "common", "--settlement", "cleared", "--repeat", 2)]
    running += (commands(name) for name in ("tso", "exchange"))
    running += (commands(name, "--strategy", "anticipate") for name in ("north", "south"))
    assert [finish(process).status for process in running] == [0] * 5
    assert list(Result("broker-out").repeats.redispatched_mwh) == [10_000, 15_000, 15_000]
