"""`operating-envelopes`: limits by hand, any use against other tools, and who learns what."""

import json
import random

import pytest
from commands import flexrelay
from harness import play
from opendss_cases import REGULATED, STREET, judge, write_case
from reference import feeder_margins
from reference_joint import disputes
from systems import asset, bid, feeders, profiles, random_system
from systems_mixed import mixed

from flexrelay.market.errors import InputError
from flexrelay.study import run

SCHEME = "operating-envelopes"
ALLOCATIONS = ("equal", "pro-rata", "most")
RESERVES = [bid("up", "tso", "t", "up", 50, 100), bid("down", "tso", "t", "down", 50, -5)]


def two_exporters():
    """A line of 2 MW, and a load of 1 MW behind it, leave room for 3 MW."""
    bids = [
        bid("big", "dso", "end", "up", 4, 10, "mill"),
        bid("wee", "dso", "end", "up", 2, 20, "farm"),
    ]
    return feeders(5, [*bids, *RESERVES])


def limits(played, column="export_mw", dso="dso"):
    table = played.table(dso, "envelopes")
    return pytest.approx(dict(zip(table.owner, table[column], strict=True)), abs=1e-6)


@pytest.mark.parametrize(
    ("allocation", "mill_mw", "farm_mw"), [("equal", 1.5, 1.5), ("pro-rata", 2, 1)]
)
def test_the_room_is_shared_as_asked(tmp_path, allocation, mill_mw, farm_mw):
    played = play(two_exporters().write(tmp_path / "case"), SCHEME, allocation=allocation)
    assert (
        limits(played) == limits(played, "used_mw").expected == {"mill": mill_mw, "farm": farm_mw}
    )
    assert (played.status, played.cost) == (
        "safe",
        pytest.approx(10 * mill_mw + 20 * farm_mw + 200),
    )
    assert set(played.table("dso", "envelopes").export_limit) == {"line root-end"}


def test_what_one_cannot_use_goes_to_the_others(tmp_path):
    (spec := two_exporters()).bids[1]["volume_mw"] = 0.5
    spec.bids.append(bid("near", "dso", "root", "up", 9, 30, "works"))
    played = play(spec.write(tmp_path / "case"), SCHEME)
    assert limits(played) == {"mill": 2.5, "farm": 0.5, "works": 9}


def test_the_most_goes_to_those_who_raise_the_voltage_least(tmp_path):
    """Each MW raises the squared voltage at the end by 2 × its path's r_pu / 100."""
    spec = two_exporters()
    spec.bids[0]["bus"] = "middle"
    spec.grids["dso"] = {
        "grid_model": "lindistflow",
        "buses": [{"bus": bus, "v_max_pu": 1.04**0.5} for bus in ("root", "middle", "end")],
        "lines": [
            {"from_bus": a, "to_bus": b, "r_pu": 1.0, "x_pu": 0.01}
            for a, b in (("root", "middle"), ("middle", "end"))
        ],
    }
    case = spec.write(tmp_path / "case")
    assert limits(play(case, SCHEME, allocation="most")) == {"mill": 2, "farm": 0}
    assert limits(play(case, SCHEME)) == {"mill": 2 / 3, "farm": 2 / 3}


def test_a_plant_above_its_limit_is_turned_down_and_that_cost_counts(tmp_path):
    """An idle battery's envelope takes room that the wind could have used."""
    spec = feeders(-4, [bid("store", "dso", "end", "up", 4, 500, "other"), *RESERVES], 0, 5)
    spec.grids["tso"]["buses"][0] = {"bus": "t", "load_mw": 4}
    spec.tables = {
        "pool/assets.csv": [asset("wind", 4, 10, profile="wind")],
        "pool/profiles.csv": profiles(wind=[1]),
    }
    played = play(case := spec.write(tmp_path / "case"), SCHEME)
    assert limits(played) == {"pool": 2.5, "other": 2.5}
    assert (played.status, played.cost) == ("safe", pytest.approx(1.5 * 10 + 1.5 * 100))
    assert play(case, "exact").cost == pytest.approx(0)


def test_a_duty_to_export_is_shared(tmp_path):
    """The load is 1 MW too much for the line."""
    spec = two_exporters()
    spec.grids["dso"]["buses"][1]["load_mw"] = 3
    table = play(spec.write(tmp_path / "case"), SCHEME).table("dso", "envelopes")
    assert table.import_mw.sum() == pytest.approx(-1)
    assert table.import_mw.tolist() == pytest.approx([-0.5, -0.5], abs=1 / 64)


def uses(table, rng, count):
    """Half of them are corners."""
    for k in range(count):
        ends = [(row.bus, -row.import_mw, row.export_mw, row) for row in table.itertuples()]
        found = dict.fromkeys(table.bus, 0.0)
        for bus, low, high, row in ends:
            found[bus] += (
                rng.choice((low, high)) if k % 2 else rng.uniform(low, high)
            ) - row.schedule_mw
        yield found


@pytest.mark.parametrize("seed", range(9))
def test_any_use_is_safe_in_three_phases(tmp_path, seed):
    rng, has_steps = random.Random(seed), seed >= 6
    most_mw = 0.7 if has_steps else 0.03
    places = ["c.1", *rng.sample(["c.2", "c.3", "c", "b.1", "b.2", "b.3"], 3)]
    bids = "".join(
        f"{way}{i},dso,{bus},{way},{rng.uniform(0.6, 1) * most_mw:.4f},{price}\n"
        for i, bus in enumerate(places)
        for way, price in (("up", rng.randint(20, 100)), ("down", rng.randint(-20, 5)))
    )
    case = write_case(tmp_path, REGULATED if has_steps else STREET, bids)
    played = play(case, SCHEME, allocation=ALLOCATIONS[seed % 3])
    table = played.table("dso", "envelopes")
    assert played.status == "safe" and any(table.export_limit) and table.export_mw.sum() > 0
    assert all(judge(case / "dso/master.dss", use).is_safe() for use in uses(table, rng, 40))


def test_an_envelopes_limit_calls_a_line_by_its_name(tmp_path):
    script = STREET + "Set NormVminpu=0.8 NormVmaxpu=1.2\nEdit Load.chargers kw=5\n"
    case = write_case(tmp_path, script, "out,dso,d.2,up,0.03,30\nin,dso,d.2,down,0.03,5\n")
    table = play(case, SCHEME).table("dso", "envelopes")
    assert [*table.export_limit, *table.import_limit] == ["line spur"] * 2


def test_a_transformer_is_not_called_a_line(tmp_path):
    case = write_case(tmp_path, STREET + "Edit Transformer.kiosk normhkva=5\n")
    broken = {own.element for own in play(case, SCHEME).summary.unmendable}
    assert "transformer.kiosk" in broken


ROOFS = """\
New XYCurve.vv npts=4 xarray=[0.5 1.01 1.06 1.5] yarray=[0 0 -0.6 -0.6]
New XYCurve.vw npts=4 xarray=[0.5 1.04 1.07 2] yarray=[1 1 0.2 0.2]
New PVSystem.one bus1=c.1 phases=1 kv=0.23 kva=6 pmpp=5
New PVSystem.two bus1=c.2 phases=1 kv=0.23 kva=6 pmpp=5
New PVSystem.three bus1=b.3 phases=1 kv=0.23 kva=6 pmpp=5
New InvControl.all combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw deltap_factor=0.1
"""


@pytest.mark.parametrize("allocation", ["equal", "most"])
def test_the_room_that_the_neighbours_inverters_make_is_given_out(tmp_path, allocation):
    script = STREET.replace("kw=19", "kw=4").replace("normamps=110", "normamps=400") + ROOFS
    bids = "".join(f"{bus},dso,{bus},up,0.03,20\n" for bus in ("c.1", "c.2", "b.2", "b.3"))
    case = write_case(tmp_path, script, bids)
    table = play(case, SCHEME, allocation=allocation).table("dso", "envelopes")

    def highest_pu(*commands):
        every = uses(table, random.Random(0), 80)
        return max(
            max(judge(case / "dso/master.dss", x, *commands).voltages.values()) for x in every
        )

    assert highest_pu() == pytest.approx(1.05, abs=1e-4)
    assert highest_pu("set controlmode=off") > 1.052


def test_everyone_at_the_limit_is_not_the_worst_case(tmp_path):
    """One phase's export lowers the next one's voltage, so all together would allow more."""
    script = STREET.replace("kw=19", "kw=2").replace("normamps=110", "normamps=400")
    bids = "".join(f"roof{k},dso,c.{k},up,0.06,1\n" for k in (1, 2, 3))
    table = play(case := write_case(tmp_path, script, bids), SCHEME).table("dso", "envelopes")
    ends, master = dict(zip(table.bus, table.export_mw, strict=True)), case / "dso/master.dss"
    assert max(judge(master, ends).voltages.values()) < 1.04
    alone = (max(judge(master, {bus: mw}).voltages.values()) for bus, mw in ends.items())
    assert 1.045 < max(alone) <= 1.0501


@pytest.mark.parametrize("kind", ["radial", "meshed", "voltage"])
@pytest.mark.parametrize("seed", range(3))
def test_any_use_is_safe_in_a_linear_grid(tmp_path, kind, seed):
    spec, rng = random_system(seed, kind), random.Random(seed)
    played = play(spec.write(tmp_path / "case"), SCHEME, allocation=ALLOCATIONS[seed])
    assert played.status == "safe"
    for at in spec.interfaces:
        for use in uses(played.table(at["dso"], "envelopes"), rng, 20):
            assert min(feeder_margins(spec, at["dso"], use)[0]) > -1e-7


MIXES = [
    ("battery", "cascade"),
    ("fleet", "three-deep"),
    ("taps", "reactive"),
    ("groups", "conditions"),
    ("blocks", "minimums"),
    ("n-1", "substations"),
    ("ac", "battery"),
    ("lindistflow", "cascade"),
]


@pytest.mark.parametrize("features", MIXES, ids="+".join)
def test_an_independent_model_confirms_each_mix(tmp_path, features):
    case = mixed(features, 0).write(tmp_path / "case")
    played = play(case, SCHEME, allocation=ALLOCATIONS[MIXES.index(features) % 3], program="other")
    found = disputes(case, played)
    assert (played.status, found.broken) == ("safe", [])
    assert found.cost == pytest.approx(played.cost, abs=1e-4)


def test_a_grid_below_counts_for_as_many_as_it_serves(tmp_path):
    """Its two connections get what the one beside it gets."""
    spec = two_exporters()
    spec.bids += [bid(name, "low", "root", "up", 4, 5, name) for name in ("one", "two")]
    spec.bids.pop(1)
    spec.grids["low"] = {"buses": [{"bus": "root"}], "lines": []}
    at = {"dso": "low", "parent": "dso", "parent_bus": "end", "dso_bus": "root"}
    spec.interfaces.append(at | {"min_mw": -20, "max_mw": 20})
    played = play(spec.write(tmp_path / "case"), SCHEME)
    assert limits(played) == {"mill": 1, "low": 2}
    assert (played.status, limits(played, dso="low")) == ("safe", {"one": 1, "two": 1})


def test_the_dso_sees_no_price_and_the_tso_no_grid(tmp_path, launcher):
    spec = random_system(3)
    result = run(spec.write(tmp_path / "case"), SCHEME, launcher=launcher, settlement="cleared")
    lines = (result.folder / "messages.jsonl").read_text().splitlines()
    to = {
        name: [own for own in lines if json.loads(own)["receiver"] == name] for name in spec.grids
    }
    assert any('"price"' in own for own in to["tso"]) and not any(
        "dso0-bus" in x for x in to["tso"]
    )
    assert to["dso0"] and not any("price" in own for own in to["dso0"])
    assert result.recovery.prices_recovered.tolist() == result.recovery.bids.tolist() != []
    buses = {own["bid"]: own["bus"] for own in spec.bids}
    assert result.activations.bus.tolist() == result.activations.bid.map(buses).tolist()
    assert flexrelay("replay", result.folder, launcher=launcher).status == 0
    assert flexrelay("report", result.folder, launcher=launcher).status == 0


def test_a_deadline_concerns_only_the_bids(tmp_path):
    case, gated = two_exporters().write(tmp_path / "case"), {"clock": "simulated", "latency": 100}
    plain = play(case, SCHEME, settings=gated | {"deadline": 1, "absent": "dso"})
    assert (plain.cost, plain.summary.late) == (pytest.approx(245), [])
    assert plain.summary.timing.simulated_s == pytest.approx(0.2)
    late = play(case, SCHEME, settings=gated | {"deadline": 1, "absent": "mill"})
    assert (late.status, late.cost, late.summary.late) == ("safe", pytest.approx(380), ["mill"])


@pytest.mark.parametrize(
    ("name", "status", "cost"), [("mill", "safe", 340), ("dso", "unsafe", 400)]
)
def test_a_run_goes_on_past_an_agent_that_dies(tmp_path, name, status, cost):
    """A dead DSO gives no envelope, and one that has told no flow counts as 0 MW."""
    case, gated = two_exporters().write(tmp_path / "case"), {"clock": "simulated", "deadline": 1}
    played = play(case, SCHEME, settings=gated, dies=(name, 1))
    assert (played.status, played.cost) == (status, pytest.approx(cost))


def test_no_other_scheme_takes_an_allocation(tmp_path):
    with pytest.raises(InputError, match=f"--allocation has no meaning for exact.*{SCHEME}"):
        play(two_exporters().write(tmp_path / "case"), "exact", allocation="most")


def test_the_inverters_keep_the_setting_that_the_envelopes_count_on(tmp_path):
    """The TSO needs none of the export, so no use would call for the reactive power."""
    script = STREET.replace("kw=19", "kw=2").replace("x1=0.08", "x1=0.3")
    bids = "bid,operator,bus,direction,volume_mw,volume_mvar,price\nup,tso,t,up,30,,60\n"
    bids += "roof,dso,c.1,up,0.06,,900\nabsorb,dso,c.1,down,,0.004,0\n"
    case = write_case(tmp_path, script, fsp__bids_csv=bids)
    played, fixed = play(case, SCHEME), play(case, SCHEME, controls="fixed")
    ((mw,), (plain_mw,)) = (own.table("dso", "envelopes").export_mw for own in (played, fixed))
    mvar = sum(award.mvar for _, award in played.awards())
    assert mw > plain_mw + 1e-4 and mvar > 0
    assert judge(case / "dso/master.dss", {"c.1": complex(mw, -mvar)}).is_safe()
    assert not judge(case / "dso/master.dss", {"c.1": mw}).is_safe()
