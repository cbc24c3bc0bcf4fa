"""Fleets: what their bids allow can be delivered, is worth having, and shows no device."""

import json
import random
import re
import shutil
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from commands import edit, flexrelay
from harness import play
from pages import blocks
from reference_devices import assert_within_limits, best_saving
from scipy.optimize import linprog
from systems import asset, write_rows
from systems_fleets import USUAL, day_of, devices_of, fleet, priced

from flexrelay.agents.model import AgentModel, read_holdings
from flexrelay.broker import frames
from flexrelay.market.errors import InputError, RunError, UnsupportedError
from flexrelay.protocols.catalogue import built_in
from flexrelay.protocols.mailbox import Envelope
from flexrelay.scenarios.format.locate import locate
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import run, sweep


def random_fleets(rng):
    def size(low, high):
        return (mean := rng.uniform(low, high), rng.uniform(0, 0.6) * mean)

    arrival = rng.uniform(0, 24)
    hours = {
        "arrival_h": (arrival, rng.uniform(0, 3)),
        "departure_h": ((arrival + 14) % 24, rng.uniform(0, 3)),
    }
    house = {"comfort_k": size(0.2, 2), "inertia_h": size(2, 60), "duty": size(0.1, 0.6)}
    cell = {
        "reserve": (0.1, 0.1),
        "charge": (0.6, 0.4),
        "efficiency": (0.8, 0.2),
        "energy_kwh": size(2, 15),
    }
    own = {"car": hours | {"energy_kwh": size(2, 15)}, "heat_pump": house, "home_battery": cell}
    return [fleet(kind, rng.randint(1, 40), pools=rng.randint(1, 6), **own[kind]) for kind in USUAL]


def any_awards(messages, rng):
    """A corner of all that the bids and links allow, or a mix of two, read from the wire alone."""
    bids = [(period, bid) for period, own in enumerate(messages) for bid in own["bids"]]
    totals, rows, limits, first = {}, [], [], 0
    for own in messages:
        for link in own.get("links", ()):
            total = totals.setdefault(link["name"], np.zeros(len(bids)))
            for key, weight in link["weights"].items():
                total[first + int(key)] += weight
            rows += [total.copy(), -total]
            limits += [link["high_mwh"], -link["low_mwh"]]
        first += len(own["bids"])
    # A market clears no pool both ways in one period.
    way = {
        (period, bid["name"].rpartition("-")[0]): rng.choice(["up", "down"]) for period, bid in bids
    }
    alone = {
        key for key in way if sum((p, b["name"].rpartition("-")[0]) == key for p, b in bids) == 1
    }
    keys = [(period, bid["name"].rpartition("-")[0]) for period, bid in bids]
    most = [
        1e3 * b["volume_mw"] * (k in alone or way[k] == b["direction"])
        for k, (_, b) in zip(keys, bids, strict=True)
    ]
    wanted = rng.choice([0.1, 0.5, 0.9])
    corners = [
        linprog(
            [rng.random() - wanted for _ in bids],
            rows,
            1e3 * np.array(limits),
            bounds=np.c_[np.zeros(len(most)), most],
        ).x
        for _ in range(2)
    ]
    awards, share = [[] for _ in messages], rng.choice([0, 0, rng.random()])
    for (period, bid), kw in zip(bids, share * corners[0] + (1 - share) * corners[1], strict=True):
        if kw > 0:
            same = {key: bid[key] for key in ("direction", "price")}
            awards[period].append({"bid": bid["name"], "layer": 1, "mw": kw / 1e3, **same})
    return awards


def offered(case, seed):
    """The FSP's model with its bids sent, and those bids in full."""
    system = read_system(case)
    start = frames.Start("common", {}, seed, linked=True)
    model = AgentModel(read_holdings("homes", system, case), built_in()["common"], start, None)
    messages = json.loads(model.outgoing.pop().body)
    for before, own in pairwise(messages):
        own["bids"] = before["bids"][: own.get("repeated", [0])[0]] + own["bids"]
    return model, messages


def award(model, awards):
    body, periods = json.dumps([{"awards": own} for own in awards]), range(1, len(awards) + 1)
    model.handle(Envelope("dso", "homes", "Awards", 0, 0, body.encode(), tuple(periods)))
    return model.outgoing.pop().report


@pytest.mark.parametrize("seed", range(40))
def test_any_award_that_the_bids_allow_keeps_every_device_within_its_limits(seed, tmp_path):
    rng = random.Random(seed)
    count, minutes = rng.choice([(24, 60), (24, 60), (48, 30), (12, 120), (20, 30), (40, 60)])
    cold = np.array([rng.choice([0, 1, rng.random()]) if seed % 2 else 0.8 for _ in range(count)])
    case = priced(random_fleets(rng), [50] * count, cold, minutes).write(tmp_path / "case")
    model, messages = offered(case, seed)
    awards = any_awards(messages, rng)
    assert award(model, awards).ending == "finished" and any(awards)
    devices = [agent for agent in model.agents if hasattr(agent, "drawn_kw")]
    for device in devices:
        assert_within_limits(device, minutes / 60, cold)
    scheduled = [-sum(each["mw"] for each in own["schedule"]) for own in messages]
    moved = [sum(a["mw"] * (1 if a["direction"] == "down" else -1) for a in own) for own in awards]
    drawn = np.sum([device.drawn_kw for device in devices], axis=0) / 1e3
    assert drawn == pytest.approx(np.add(scheduled, moved), abs=1e-6)


def test_an_award_without_its_rebound_is_refused(tmp_path):
    model, messages = offered(
        priced([fleet("car", 20)], *day_of(0, 24)).write(tmp_path / "case"), 0
    )
    awards = any_awards(messages, random.Random(0))
    report = award(model, [[a for a in own if a["direction"] == "up"] for own in awards])
    assert report.ending == "crashed" and "cannot deliver its award" in report.error


@pytest.mark.parametrize("kind", USUAL)
def test_pools_keep_nine_tenths_of_the_saving_of_thirty_devices(kind, tmp_path):
    kept = best = 0.0
    for seed in range(3):
        prices, cold = day_of(seed, 24)
        case = priced([fleet(kind, 30)], prices, cold).write(tmp_path / str(seed))
        played = play(case, "common", settings={"seed": seed})
        baseline_cost = played.table("homes", "fleets").baseline_mw @ prices
        kept += baseline_cost - played.cost
        best += sum(best_saving(device, prices, 1, cold) for device in devices_of(played))
    assert 0.9 <= kept / best <= 1


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        *((name, {}) for name in ("exact", "flow-based", "filtering", "multilevel", "aggregation")),
        ("exact", {"one_by_one": True}),
        ("envelope", {"bidding": "parallel", "pricing": "midpoint"}),
        ("three-layer", {"bidding": "reprice", "settlement": "cleared"}),
    ],
)
def test_the_market_sees_the_rebound_under_every_kind_of_scheme(scheme, options):
    played = play("fleets", scheme, **options)
    cold = np.loadtxt(locate("fleets") / "homes" / "profiles.csv", delimiter=",", skiprows=1)[:, 1]
    for device in devices_of(played):
        assert_within_limits(device, 1, cold)
    cars = played.table("homes", "fleets").query("fleet == 'cars'")
    late_mwh = (cars.baseline_mw - cars.drawn_mw).cumsum()
    assert late_mwh.max() > 0.5 and late_mwh.min() > -1e-9 and abs(late_mwh.iloc[-1]) < 1e-6
    # The suburb has 1 MW × its profile, its diesel set, and the cars.
    load = np.loadtxt(locate("fleets") / "town" / "profiles.csv", delimiter=",", skiprows=1)[:, 1]
    for period, _, _, each in played.awards_by_period():
        load[period - 1] -= each.mw * (each.bid == "diesel")
    flows = played.table("town", "flows").query("to_bus == 'suburb'").flow_mw
    assert flows.to_numpy() == pytest.approx(load + cars.drawn_mw.to_numpy(), abs=1e-5)
    assert played.status == "safe" or scheme == "multilevel"


def test_messages_show_no_device_and_do_not_grow(tmp_path):
    sizes = []
    for count in (100, 1000):
        case = priced([fleet(kind, count) for kind in USUAL], *day_of(0, 24)).write(
            tmp_path / str(count)
        )
        played = play(case, "exact")
        said = b"".join(bytes(e.body) for e in played.journal) + frames.encode(
            frames.Done(played.reports["homes"])
        )
        numbers = {round(abs(float(x)), 9) for x in re.findall(rb"\d+\.\d+(?:e-?\d+)?", said)}
        own = {getattr(d, name) for d in devices_of(played) for name in USUAL[d.name]}
        assert not numbers & {round(value * scale, 9) for value in own for scale in (1, 1e-3)}
        sizes.append(sum(entry.bytes for entry in played.journal if entry.sender == "homes"))
    assert sizes[1] < 1.1 * sizes[0]


def test_the_seed_draws_the_devices_and_repeats_keep_them():
    def drawn(**settings):
        return play("fleets", "common", settings=settings).table("homes", "devices")

    first = drawn(seed=1)
    assert first.equals(drawn(seed=1, repeat=2)) and not first.power_kw.equals(
        drawn(seed=2).power_kw
    )
    cars = first.query("fleet == 'cars'")
    assert len(cars) == 600 and 3.8 <= cars.power_kw.min() < 4 and 10.8 < cars.power_kw.max() <= 11


def test_a_day_ahead_market_buys_the_baseline(tmp_path):
    spec = priced([fleet("car", 200, price=500, zone="z")], *day_of(0, 24))
    for grid in spec.grids.values():
        grid["buses"] = [bus | {"zone": "z"} for bus in grid["buses"]]
    spec.bids, spec.tables["mo/transfers.csv"] = [], []
    spec.tables["plants/assets.csv"] = [asset("generator", 10, 40, zone="z")]
    case = spec.write(tmp_path / "case")
    (case / "mo" / "transfers.csv").write_text("from_zone,to_zone,limit_mw\n")
    played = play(case, "exact")
    needed_mwh = sum(car.energy_kwh for car in devices_of(played)) / 1e3
    assert (played.cost, played.summary.day_ahead_cost) == pytest.approx((0, 40 * needed_mwh))


def test_days_on_workers_equal_days_in_turn(launcher, tmp_path):
    prices, cold = (np.r_[a, b] for a, b in zip(day_of(0, 24), day_of(1, 24), strict=True))
    spec = priced([fleet(kind, 12) for kind in USUAL], prices, cold * np.repeat([1, 0.5], 24))
    spec.periods = {"count": 24, "days": [{"name": name, "weight": 1} for name in "ab"]}
    case = spec.write(tmp_path / "case")
    one, two = (run(case, "exact", launcher=launcher, workers=n) for n in (1, 2))
    assert one.private_table("homes", "devices").equals(two.private_table("homes", "devices"))
    assert (
        one.total_cost
        == two.total_cost
        == pytest.approx(play(case, "exact", settings={"piece": 48}).cost)
    )
    assert flexrelay("replay", one.folder, launcher=launcher).out.count(": same") == 4
    with pytest.raises(UnsupportedError, match="give --piece 24"):
        play(case, "exact", one_by_one=True, settings={"piece": 6})


def test_a_factor_scales_the_count():
    factors = [{"on": "volume", "value": 0.5, "operator": "town"}]
    assert len(devices_of(play("fleets", "common", settings={"factors": factors}))) == 500
    with pytest.raises(InputError, match="cannot apply to the fleet"):
        play("fleets", "common", settings={"factors": [factors[0] | {"direction": "up"}]})


@pytest.fixture
def boilers(tmp_path):
    (code,) = (text for _, file, text in blocks("docs/guides/own-scheme.md") if file == "boiler.py")
    (tmp_path / "boiler.py").write_text(code)
    rows = [fleet("boiler", 30, power_kw=(2, 0.5), litres=(150, 50))]
    return priced(rows, *day_of(0, 24)).write(tmp_path / "case"), tmp_path / "boiler.py"


def test_the_manuals_device(boilers, launcher, tmp_path):
    case, plugin = boilers
    result = run(case, "exact", device=plugin, launcher=launcher)
    devices = result.private_table("homes", "devices")
    assert devices.most_state.max() == pytest.approx(
        5
    ) and devices.least_state.min() == pytest.approx(-5)
    assert devices.drawn_kwh.to_numpy() == pytest.approx(24 * 0.2 * devices.power_kw)
    assert flexrelay("replay", result.folder, launcher=launcher).out.count(": same") == 4
    assert "devices    30" in flexrelay("check", case, "--device", plugin).out
    refusal = flexrelay("check", case).err
    assert "needs its file, with --device" in refusal and "unknown column" not in refusal
    study = {"grid": {"case": str(case), "scheme": "common", "device": str(plugin)}}
    assert sweep(study, out=tmp_path / "swept").table.total_cost[0] == pytest.approx(
        result.total_cost
    )


@pytest.mark.parametrize(
    ("old", "new", "error", "cause"),
    [
        (
            "Storage(baseline_kw, 0,",
            "Storage(baseline_kw, 9,",
            InputError,
            "row 2, a boiler: a Storage",
        ),
        ("Storage(baseline_kw,", "Storage(baseline_kw[:3],", InputError, "one number or 24"),
        ("return Storage", "Storage", InputError, "`plan` must give"),
        ('"band_k": 5', '"price": 5', InputError, 'a parameter named "price"'),
        ("def step", "def stop", InputError, "Boiler lacks step"),
        ('"boiler"', '"car"', InputError, 'already a kind of device named "car"'),
        ("ahead_kwh=band_kwh", "ahead_kwh=2 * band_kwh", RunError, "a boiler of the fleet"),
    ],
)
def test_a_faulty_device_says_why(old, new, error, cause, boilers):
    edit(boilers[1], old, new)
    with pytest.raises(error, match=cause):
        play(boilers[0], "common", settings={"device": boilers[1]})


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("cars,car", "cars,cart", 'row 2: unknown kind "cart"'),
        ("comfort_k,", "comfort,", 'row 1: unknown column "comfort"'),
        ("suburb,600", "suburb,1.5", "row 2: count must be a whole number"),
        ("suburb,600", "suburb,6e6", "more than the limit"),
        ("town,suburb", "town,suburbs", 'row 2: bus "suburbs" is not in'),
        ("7.4,3.6", "7.4,7.4", "row 2: power_kw must be above 0"),
        ("7.4,3.6", ",", "row 2: a car needs power_kw"),
        ("6,2,19,1", "6,2,10,1", "row 2: with the spreads, a car could need 4.74 h"),
        ("6,2,19,1", "6,2,5,1", "could arrive again"),
        ("6,2,19,1,,", "6,2,19,1,1,", "row 2: comfort_k means nothing for a car"),
        ("10,cold", "10,warm", 'row 3: profile "warm" is not a column'),
        ("cellars,", "houses,", 'row 4: the fleet "houses" at bus "centre" is already in row 3'),
    ],
)
def test_a_bad_row_is_named_by_check_and_by_a_run(old, new, cause, tmp_path):
    case = shutil.copytree(locate("fleets"), tmp_path / "case")
    edit(case / "homes" / "fleets.csv", old, new)
    assert cause in flexrelay("check", case).err
    with pytest.raises(InputError, match=re.escape(cause)):
        play(case, "common")


@pytest.mark.parametrize("kind", USUAL)
def test_one_by_one_the_rebound_is_not_free(kind, tmp_path):
    prices, cold = day_of(0, 24)
    case = priced([fleet(kind, 30, price=5)], prices, cold).write(tmp_path / "case")
    played = play(case, "common", one_by_one=True)
    table = played.table("homes", "fleets")
    moved_mwh = (table.drawn_mw - table.baseline_mw).abs().sum()
    assert played.summary.profits["homes"].true_cost >= 5 * moved_mwh - 1e-6 > 0
    assert played.cost >= play(case, "common").cost


@pytest.mark.slow
def test_fleets_on_a_real_grid_under_ac(tmp_path):
    case = shutil.copytree(locate("simbench-rural"), tmp_path / "case")
    assets = pd.read_csv(path := case / "dso-fsp" / "assets.csv", dtype=str)
    assets[assets.kind != "battery"].to_csv(path, index=False)
    site = {"operator": assets.operator[0], "bus": assets.bus[0], "pools": 2, "profile": ""}
    at_work = {"arrival_h": (7, 1), "departure_h": (17, 1)}
    rows = [fleet("car", 40, **at_work) | site, fleet("heat_pump", 40) | site]
    write_rows(case / "dso-fsp" / "fleets.csv", rows, [])
    played = play(case, "envelope")
    devices = devices_of(played, "dso-fsp")
    for device in devices:
        assert_within_limits(device, 0.25, np.ones(96))
    assert played.status == "safe" and played.table("dso-fsp", "devices").shifted_kwh.sum() > 1


def rebounding(kinds, folder):
    """Six periods whose prices make every kind shift early, so that it owes energy at the end."""
    prices, cold = [300, 250, 200, 150, 150, 150], [0.8] * 6
    late = {"car": {"energy_kwh": (30, 5)}}
    return priced([fleet(k, 9, pools=2, **late.get(k, {})) for k in kinds], prices, cold).write(
        folder
    )


def net_up_mw(rows):
    signed = rows.mw.where(rows.direction == "up", -rows.mw)
    return signed.groupby(rows.period).sum().reindex(range(1, 7), fill_value=0).to_numpy()


@pytest.mark.parametrize("scheme", built_in())
def test_one_by_one_baseline_and_listed_energy_give_what_the_devices_draw(scheme, tmp_path):
    case = rebounding(USUAL, tmp_path / "case")
    played = play(
        case, scheme, one_by_one=True, **{"step": 0.002} if scheme == "aggregation" else {}
    )
    listed, fleets = played.table("homes", "awards"), played.table("homes", "fleets")
    for kind, own in fleets.groupby("fleet"):
        rows = listed[listed.bid.astype(str).str.startswith(kind)]
        drawn_mw = sum(np.array(d.drawn_kw) for d in devices_of(played) if d.name == kind) / 1e3
        assert own.baseline_mw.to_numpy() - net_up_mw(rows) == pytest.approx(drawn_mw, abs=1e-6)
        assert scheme not in ("common", "exact", "aggregation") or "rebound" in {*rows["product"]}


@pytest.mark.parametrize("settlement", ["bid", "cleared"])
def test_a_rebound_is_an_unpaid_row_of_the_activations(settlement, launcher, tmp_path):
    case = rebounding(USUAL, tmp_path / "case")
    result = run(case, "exact", one_by_one=True, settlement=settlement, launcher=launcher)
    rows, baseline = result.activations, result.private_table("homes", "fleets")
    rebounds = rows[rows["product"] == "rebound"]
    assert rebounds.mw.sum() > 0.005 and not (rebounds.layer.any() or rebounds.price.any())
    assert net_up_mw(rows) == pytest.approx(baseline.groupby("period").baseline_mw.sum(), abs=1e-6)
    mwh = (rows.mw * rows.weight_h)[rows.fsp == "homes"].groupby(rows.direction).sum()
    assert [*result.fsps.loc["homes", ["up_mwh", "down_mwh"]]] == pytest.approx([mwh.up, mwh.down])
