"""The verdict on what happened, and the second market."""

import pytest
from harness import play
from systems import RESERVES, asset, bid, day, line, profiles
from systems_fleets import fleet
from systems_uncertain import park

from flexrelay.market.errors import InputError
from flexrelay.protocols.catalogue import built_in


def late_awards(played):
    rows = played.table("pool", "real_time_awards").to_dict("records")
    return {(row["period"], row["bid"]): row["mw"] for row in rows}


@pytest.mark.parametrize(
    ("actual_mw", "delivery", "status", "flow_mw", "undelivered_mw"),
    [
        (8.8, "relative", "unsafe", 5.8, 0),
        (8.8, "cap", "safe", 5, 0),
        (7, "relative", "safe", 4, 0),
        (7, "cap", "safe", 5, 0),
        (1.6, "relative", "safe", 0, 1.4),
    ],
)
def test_a_curtailed_park(actual_mw, delivery, status, flow_mw, undelivered_mw, tmp_path):
    played = play(park(actual_mw).write(tmp_path / "case"), "exact", delivery=delivery)
    summary, outturn = played.summary, played.summary.outturn
    assert (summary.status, summary.planned_status, played.cost) == (
        status,
        "safe",
        pytest.approx(330),
    )
    assert [v.excess for v in summary.violations] == [pytest.approx(0.8)] * (status == "unsafe")
    flows = [played.table("dso", name).flow_mw.item() for name in ("planned_flows", "flows")]
    assert flows == pytest.approx([-5, -flow_mw])
    assert outturn.undelivered_mwh == pytest.approx(undelivered_mw)
    assert (outturn.most_imbalance_mw, outturn.imbalance_mwh) == pytest.approx(
        (5 - flow_mw, abs(5 - flow_mw))
    )


@pytest.mark.parametrize("scheme", built_in())
def test_no_market_reads_what_will_happen(scheme, tmp_path):
    """Every message of the market is the same whatever happens. Only a meter reading differs."""
    journals = []
    for actual_mw, load in ((8.8, 1.0), (5, 1.3)):
        spec = park(actual_mw)
        spec.grids["tso"]["buses"][0]["load_profile"] = "load"
        spec.tables |= {
            "tso/profiles.csv": profiles(load=[1]),
            "tso/actual.csv": profiles(load=[load]),
        }
        journals.append(play(spec.write(tmp_path / str(load)), scheme, risk=0.1).journal)
    first, second = ([entry for entry in own if entry.stage == "market"] for own in journals)
    assert first == second == journals[0][: len(first)]
    later = [entry for entry in journals[0][len(first) :] if entry.sender == "pool"]
    assert [(entry.type, entry.receiver) for entry in later] == [("MeterReadings", "dso")]
    assert bytes(later[0].body).startswith(b'{"mw":{"end":0.8')


@pytest.mark.parametrize("scheme", [name for name in built_in() if name != "centralized"])
def test_real_time_under_every_scheme(scheme, tmp_path):
    """It curtails 0.8 MW more, at 10 € and a fifth."""
    case = park(8.8).write(tmp_path / "case")
    played = play(case, scheme, real_time=True, late_markup=20)
    market, late, _ = played.summary.stages
    assert (played.status, market.cost, late.cost) == (
        "safe",
        *[pytest.approx(x, abs=0.02) for x in (330, 9.6)],
    )
    assert played.cost == pytest.approx(market.cost + late.cost) and late.messages > 0
    assert played.summary.communication.rounds == market.rounds + late.rounds
    assert played.summary.communication.bytes == market.bytes + late.bytes
    assert played.summary.outturn.imbalance_mwh == pytest.approx(0, abs=1e-4)
    assert sum(own.revenue for own in played.summary.fsps.values()) == pytest.approx(played.cost)


@pytest.mark.parametrize("scheme", ["common", "exact", "envelope", "benders"])
def test_an_imbalance_that_no_bid_covers_falls_to_the_reference_bus(scheme, tmp_path):
    spec = park(1.6)
    spec.bids = [row | {"volume_mw": 4} for row in spec.bids]
    played = play(spec.write(tmp_path / "case"), scheme, real_time=True)
    assert (played.status, played.cost) == ("safe", pytest.approx(330 + 100))
    assert played.summary.outturn.most_imbalance_mw == pytest.approx(4)


def test_a_period_that_real_time_cannot_mend_stays_as_it_came(tmp_path):
    played = play(park(12, down_share=0.4).write(tmp_path / "case"), "exact", real_time=True)
    assert (played.status, played.cost, late_awards(played)) == ("unsafe", pytest.approx(330), {})
    assert played.summary.violations[0].excess == pytest.approx(4)
    assert "real time bought nothing where dso cannot clear" in played.summary.warnings[0]


def battery_day(needs, actual, **periods):
    spec = day(needs, asset("battery", 2, 1, energy_mwh=2, initial_mwh=2), **periods)
    spec.bids = [*RESERVES, bid("early", "tso", "t", "up", 1, 40, period=1)]
    spec.tables["tso/actual.csv"] = profiles(need=actual)
    return spec


@pytest.mark.parametrize("scheme", ["common", "exact", "envelope"])
def test_a_battery_offers_what_its_later_awards_leave(scheme, tmp_path):
    """It has sold 1.5 of its 2 MWh for the second hour, so it has 0.5 for the first."""
    case = battery_day([0, 1.5, 0], [1, 1.5, 1]).write(tmp_path / "case")
    played = play(case, scheme, real_time=True)
    assert late_awards(played) == pytest.approx({(1, "battery-up"): 0.5})
    assert played.table("pool", "deliveries").energy_left_mwh.tolist() == pytest.approx([1.5, 0, 0])
    assert [row.real_time_cost for row in played.summary.periods] == pytest.approx([20.5, 0, 100])
    assert played.summary.outturn.undelivered_mwh == 0


def test_the_next_day_starts_from_the_true_charge(tmp_path):
    days = [{"name": name, "weight": 1} for name in "ab"]
    spec = battery_day([0, 0, 0, 2], [0, 1.5, 0, 2], count=2, days=days, carry_charge=True)
    played = play(spec.write(tmp_path / "case"), "exact", real_time=True)
    assert [row.total_cost for row in played.summary.periods] == pytest.approx([0, 1.5, 0, 150.5])


def test_real_time_keeps_the_first_markets_groups_and_conditions(tmp_path):
    bids = [
        bid("taken", "dso", "end", "up", 2, 10, "pool", exclusive="one"),
        bid("shut", "dso", "end", "up", 2, 11, "pool", exclusive="one"),
        bid("early", "dso", "end", "up", 2, 50, "pool", period=1),
        bid("late", "dso", "end", "up", 2, 20, "pool", period=2, unavailable_if="early@-1"),
    ]
    spec = day([1, 3], bids=[*bids, *RESERVES])
    spec.tables["tso/actual.csv"] = profiles(need=[4, 3])
    played = play(spec.write(tmp_path / "case"), "common", real_time=True)
    assert late_awards(played) == pytest.approx({(1, "taken"): 1})
    assert played.summary.periods[0].real_time_cost == pytest.approx(10 + 200)


@pytest.mark.parametrize("scheme", ["common", "exact"])
def test_real_time_keeps_a_group_that_a_block_has_taken(scheme, tmp_path):
    """The block serves the forecast for 20 €, and the reserve the second MW for 200 €."""
    bids = [
        bid("block", "dso", "end", "up", 1, 10, "pool", block="block", exclusive="plan"),
        bid("plain", "dso", "end", "up", 1, 20, "pool", exclusive="plan"),
    ]
    spec = day([1, 1], bids=[*bids, *RESERVES])
    spec.tables["tso/actual.csv"] = profiles(need=[2, 2])
    played = play(spec.write(tmp_path / "case"), scheme, real_time=True)
    assert (late_awards(played), played.cost) == ({}, pytest.approx(220))


def test_a_misnamed_file_is_not_passed_over_in_silence(tmp_path):
    spec = park(8.8)
    spec.tables["pool/actuals.csv"] = spec.tables.pop("pool/actual.csv")
    spec.tables["pool/error.csv"] = spec.tables.pop("pool/errors.csv")
    assert play(spec.write(tmp_path / "case"), "exact").summary.warnings == [
        "pool/actuals.csv is not read; did you mean actual.csv?",
        "pool/error.csv is not read; did you mean errors.csv?",
    ]


def test_the_reference_bus_is_named_where_it_can_matter(tmp_path):
    spec = park(8.8)
    spec.grids["tso"]["buses"].append({"bus": "far"})
    spec.grids["tso"]["lines"].append(line("t", "far", 1))
    (warning,) = play(spec.write(tmp_path / "case"), "exact").summary.warnings
    assert warning.startswith("an imbalance that nobody buys falls to the bus t of tso")


def test_demand_sheds_only_what_is_there(tmp_path):
    spec = day([2], asset("demand", 2, 10, profile="busy"))
    spec.tables |= {
        "pool/profiles.csv": profiles(busy=[1]),
        "pool/actual.csv": profiles(busy=[0.25]),
    }
    outturn = play(spec.write(tmp_path / "case"), "exact").summary.outturn
    assert (outturn.undelivered, outturn.most_imbalance_mw) == ({"pool": 1.5}, 1.5)


def test_heat_pumps_draw_more_on_a_colder_day(tmp_path):
    spec = day([0, 0])
    pumps = fleet("heat_pump", 100, 5, power_kw=4, duty=0.5, profile="cold")
    spec.tables |= {"pool/fleets.csv": [pumps], "pool/profiles.csv": profiles(cold=[0.5, 0.5])}
    spec.tables["pool/actual.csv"] = profiles(cold=[0.5, 1])
    spec.tables["pool/errors.csv"] = [{"profile": "cold", "sigma": 0.1}]
    spec.grids["dso"]["lines"][0]["limit_mw"] = 1.11
    played = play(spec.write(tmp_path / "case"), "exact", settings={"samples": 4000})
    assert [row.imbalance_mw for row in played.summary.periods] == pytest.approx([0, 0.1], abs=1e-6)
    assert played.summary.unsafe_share == pytest.approx(0.1587, abs=0.015)


def test_a_late_markup_needs_real_time(tmp_path):
    with pytest.raises(InputError, match="--late-markup has no effect without --real-time"):
        play(park().write(tmp_path / "case"), "exact", late_markup=5)
