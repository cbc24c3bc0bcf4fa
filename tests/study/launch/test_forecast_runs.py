"""Forecast errors with real processes: files, replay, resuming, workers and older agents."""

import json
import shutil

import pytest
from commands import flexrelay
from outside import VERSION_6, outside_agents
from systems import asset, bid, day, profiles
from systems_uncertain import park, with_errors

from flexrelay.market.errors import UnsupportedError
from flexrelay.study import compare, run

ALL = {"samples": 50, "risk": 0.1, "real_time": True}


def week(folder, days=3, **more):
    """Wind overloads a line, beside a battery."""
    named = [{"name": f"2030-01-{i + 1:02}", "weight": 1 + i * (not more)} for i in range(days)]
    plants = (
        asset("battery", 1, 2, energy_mwh=2, initial_mwh=1),
        asset("wind", 6, 20, profile="wind"),
    )
    spec = day(
        [(7 * i % 11 + 3) / 2 for i in range(2 * days)], *plants, count=2, days=named, **more
    )
    spec.grids["dso"]["lines"][0]["limit_mw"] = 2.5
    spec.bids.append(bid("dear", "dso", "end", "up", 1, 90))
    spec.tables["pool/profiles.csv"] = profiles(wind=[0.7, 0.5] * days)
    return with_errors(spec, 0.1, seed=1).write(folder)


def test_the_command_tells_and_stores_what_happened(launcher, tmp_path):
    case, out = park(8.8).write(tmp_path / "case"), tmp_path / "out"
    flags = ("--samples", 400, "--real-time", "--late-markup", 20)
    done = flexrelay("run", case, "-s", "exact", *flags, "--out", out, launcher=launcher)
    text, stored = " ".join(done.out.split()), json.loads((out / "result.json").read_text())
    assert "exact (real-time, late-markup 20) on test: safe, total cost 339.60 €" in text
    assert "On the forecast it was safe" in text and "% of 400 draws; with 95 % confidence" in text
    assert [own["stage"] for own in stored["stages"]] == [
        "market",
        "samples",
        "real-time",
        "delivery",
    ]
    assert stored["planned_status"] == "safe" and stored["unsafe_share"] == pytest.approx(
        0.5, abs=0.08
    )
    titles = flexrelay("trace", out).out
    assert titles.index("the draws") < titles.index("real time") < titles.index("delivery")
    assert "its true output at each bus" in " ".join(flexrelay("audit", out).out.split())


@pytest.mark.parametrize("scheme", ["exact", pytest.param("three-layer", marks=pytest.mark.slow)])
def test_every_stage_replays_and_the_tables_add_up(scheme, launcher, tmp_path):
    result = run(week(tmp_path / "case"), scheme, out=tmp_path / "out", launcher=launcher, **ALL)
    assert flexrelay("replay", tmp_path / "out", launcher=launcher).status == 0
    paid = result.activations.eval("weight_h * mw * price * (2 * (direction == 'up') - 1)")
    by_stage = paid.groupby(result.activations.stage).sum()
    assert by_stage.to_dict() == pytest.approx(result.stages.cost.dropna().to_dict())
    assert result.periods.total_cost.sum() == pytest.approx(result.total_cost)
    assert result.messages.groupby("stage").bytes.sum().to_dict() == result.stages.bytes.to_dict()
    weighted = (result.periods.unsafe_share * result.periods.weight_h).sum()
    assert result.unsafe_share == pytest.approx(weighted / result.periods.weight_h.sum())
    assert result.unsafe_interval[0] < result.unsafe_share < result.unsafe_interval[1]


def stored(result):
    files = {str(f.relative_to(result.folder)): f.read_text() for f in result.folder.rglob("*.csv")}
    numbers = result.messages.seq.tolist()
    assert numbers == list(range(1, len(numbers) + 1))
    return files, result.total_cost, result.unsafe_share, result.outturn, len(numbers)


@pytest.mark.slow
def test_workers_give_the_same(launcher, tmp_path):
    case = week(tmp_path / "case")
    alone, spread = (
        run(case, "exact", out=tmp_path / str(n), workers=n, launcher=launcher, **ALL)
        for n in (1, 2)
    )
    assert stored(alone) == stored(spread)


@pytest.mark.slow
def test_a_run_resumes_from_the_true_charge(launcher, tmp_path):
    def stop(done, *_):
        if done >= 2:
            raise InterruptedError

    case, same = week(tmp_path / "case", 5, carry_charge=True), ALL | {"launcher": launcher}
    with pytest.raises(InterruptedError):
        run(case, "exact", out=tmp_path / "cut", progress=stop, latency=10, **same)
    resumed = run(case, "exact", out=tmp_path / "cut", latency=10, **same)
    assert stored(resumed) == stored(run(case, "exact", out=tmp_path / "whole", **same))


def test_a_comparison_measures_the_markets_on_the_forecast(launcher, tmp_path):
    case = park(8.8).write(tmp_path / "case")
    table = compare(case, schemes=["exact"], out=tmp_path / "out", launcher=launcher).table
    assert (
        table[["status", "planned_status", "inefficiency"]].to_numpy().tolist()
        == [["unsafe", "safe", 0]] * 2
    )


def test_an_fsp_of_version_6_keeps_to_its_plan_and_an_operator_is_refused(launcher, tmp_path):
    case = shutil.copytree(VERSION_6 / "cascade", tmp_path / "cascade")
    (case / "tso" / "errors.csv").write_text("profile,sigma\n")
    plain = run(case, "common", launcher=launcher)
    with outside_agents() as (invite, ended):
        result = run(case, "common", external="store", invite=invite, launcher=launcher, **ALL)
    assert ended[0].status == 0 and result.total_cost == pytest.approx(plain.total_cost)
    cause = "--samples needs every operator to play the stages of protocol 7, and village does not"
    with outside_agents() as (invite, _), pytest.raises(UnsupportedError, match=cause):
        run(case, "common", external="village", invite=invite, launcher=launcher, samples=10)
