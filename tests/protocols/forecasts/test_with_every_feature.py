"""Forecast errors beside other features, and where grids are solved together."""

import shutil

import pytest
from harness import play
from reference_joint import disputes
from systems import profiles, write_rows
from systems_joint import joint_system
from systems_mixed import mixed
from systems_uncertain import with_errors

from flexrelay.market.risk.errors import drawn_errors, group_number

MIXES = [
    ("battery", "cascade"),
    ("substations", "n-1"),
    ("lindistflow", "cascade", "reactive"),
    ("fleet", "groups", "conditions"),
    ("substations-below", "blocks"),
    ("ac", "taps"),
    ("ac", "three-deep"),
    ("ac", "substations"),
]
QUICK = [own if i < 3 else pytest.param(own, marks=pytest.mark.slow) for i, own in enumerate(MIXES)]
every_mix = pytest.mark.parametrize("features", QUICK, ids="+".join)


def as_it_came(case):
    """A copy whose forecast is what happened."""
    shutil.copytree(case, copy := case.with_name("came"))
    for file in copy.glob("*/actual.csv"):
        file.replace(file.with_name("profiles.csv"))
    return copy


def unsafe_periods(case, played):
    """By a power flow of the merged grid. An imbalance breaks no limit."""
    found = disputes(as_it_came(case), played)
    assert found.voltage_pu < 1e-5
    return {int(text.split()[1][:-1]) for text in found.broken if "the lack of MW" not in text}


@every_mix
def test_the_verdict_on_what_happened(features, tmp_path):
    case = with_errors(mixed(features, 0), seed=0).write(tmp_path / "case")
    played = play(case, "common")
    assert played.summary.planned_status == "safe"
    assert {own.period for own in played.summary.violations} == unsafe_periods(case, played)


@every_mix
@pytest.mark.parametrize("scheme", ["exact", "envelope"])
def test_with_no_error_nothing_changes(features, scheme, tmp_path):
    plain = play(mixed(features, 0).write(tmp_path / "plain"), scheme)
    case = with_errors(mixed(features, 0), 0.0, seed=0).write(tmp_path / "case")
    played = play(case, scheme, settings={"samples": 20}, risk=0.05, real_time=True)
    for key in ("status", "total_cost", "communication", "interfaces", "operators", "fsps"):
        assert getattr(played.summary, key) == getattr(plain.summary, key)
    if plain.status == "safe":
        assert (played.summary.unsafe_share, played.summary.outturn.undelivered_mwh) == (0, 0)


@every_mix
@pytest.mark.parametrize("scheme", ["common", "flow-based"])
def test_real_time_mends_what_went_wrong(features, scheme, tmp_path):
    case = with_errors(mixed(features, 0), seed=0).write(tmp_path / "case")
    summary = play(case, scheme, real_time=True).summary
    assert (summary.status, summary.outturn.undelivered_mwh) == ("safe", 0)
    assert abs(summary.outturn.most_imbalance_mw) < 1e-3


@every_mix
def test_each_operator_keeps_its_risk(features, tmp_path):
    case = with_errors(mixed(features, 0), 0.03).write(tmp_path / "case")
    before, after = (
        play(case, "common", settings={"samples": 2000}, **risk).summary
        for risk in ({}, {"risk": 0.05})
    )
    assert after.status == "safe" and after.total_cost >= before.total_cost - 1e-6
    assert max(after.samples.operators.values()) <= 0.06 < before.unsafe_share


@pytest.mark.parametrize("scheme", ["exact", "benders"])
def test_margins_at_several_substations(scheme, tmp_path):
    case = with_errors(mixed(("substations", "lindistflow"), 0), 0.04).write(tmp_path / "case")
    assert play(case, scheme, risk=0.05).cost == pytest.approx(
        play(case, "common", risk=0.05).cost, rel=1e-3
    )


def uncertain_joint(seed):
    spec = joint_system(seed)
    for name, grid in spec.grids.items():
        for bus in grid["buses"]:
            bus["load_profile"] = "load"
        spec.tables[f"{name}/profiles.csv"] = profiles(load=[1.0])
    return with_errors(spec, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [lambda: with_errors(mixed(("ac", "substations", "cascade"), 2)), lambda: uncertain_joint(0)],
    ids=["under a dc TSO", "under an ac TSO"],
)
def test_a_draw_gets_the_verdict_that_it_would_if_it_came(make, tmp_path):
    """The batches agree with one power flow for each, and that with the merged grid's."""
    spec, count = make(), 6
    case, shares, unsafe = spec.write(tmp_path / "case"), [], []
    for draw in range(count):
        for file, (row,) in (own for own in spec.tables.items() if "/profiles" in own[0]):
            errors = spec.tables[file.replace("profiles", "errors")]
            came = {
                own["profile"]: row[own["profile"]]
                * (
                    1
                    + own["sigma"]
                    * drawn_errors(0, group_number(own["group"]), 1, range(count))[draw]
                )
                for own in errors
            }
            write_rows(case / file.replace("profiles", "actual"), [row | came], [])
        summary = play(case, "common", settings={"samples": draw + 1}).summary
        shares.append(round(summary.unsafe_share * (draw + 1)))
        unsafe.append(sum(unsafe[-1:]) + (summary.status == "unsafe"))
    assert shares == unsafe and unsafe[-1] > 0
