"""A deadline carries a run past an agent that dies, at whatever moment it does."""

import pytest
from harness import play
from systems import asset, day
from systems_mixed import mixed
from systems_timed import SIMULATED
from systems_uncertain import with_errors
from test_deadlines import GATED, sold, two_towns

from flexrelay.market.errors import RunError


def lost(summary):
    return [own.split()[0] for own in summary.warnings if "it counts as absent" in own]


@pytest.mark.parametrize("scheme", ["exact", "envelope", "benders", "common"])
def test_a_dead_dso_keeps_its_schedule_and_its_grid_is_not_called_safe(scheme, tmp_path):
    case = two_towns().write(tmp_path / "case")
    # Its third frame is its schedule.
    for frames in range(3, 8):
        played = play(case, scheme, frames, settings=GATED, dies=("east", frames))
        (violation,) = played.summary.violations
        assert (violation.operator, violation.kind) == ("east", "unchecked")
        assert (sold(played), played.summary.late) == ({"dear": 4}, ["east"])
        assert lost(played.summary) == ["east"]


def test_a_dead_fsp_sells_nothing_though_it_had_bid(tmp_path):
    spec = two_towns()
    spec.grids["east"]["lines"][0]["limit_mw"] = None
    case = spec.write(tmp_path / "case")
    for frames in range(4):
        played = play(case, "exact", frames, settings=GATED, dies=("mill", frames))
        assert (played.status, sold(played), lost(played.summary)) == (
            "safe",
            {"dear": 4},
            ["mill"],
        )


def test_a_piece_that_starts_again_starts_from_the_same_charge(tmp_path):
    """The battery has 2 MWh for both days, and the DSO beside it dies in the second."""
    days = [{"name": f"2030-01-0{i}", "weight": 1} for i in (1, 2)]
    store = asset("battery", 1, 1, energy_mwh=2, initial_mwh=2, operator="tso", bus="t")
    spec = day([0.5, 0.5, 1, 1], store, count=2, days=days, carry_charge=True)
    case, seen = spec.write(tmp_path / "case"), set()
    for frames in range(3, 14):
        played = play(case, "exact", frames, settings=GATED, dies=("dso", frames))
        assert played.cost == pytest.approx(2 + 100)
        seen.add(tuple(own.status for own in played.summary.periods))
    assert ("safe", "safe", "unsafe", "unsafe") in seen


@pytest.mark.parametrize(
    ("features", "scheme", "options"),
    [
        (["three-deep", "lindistflow"], "envelope", {"bidding": "reprice"}),
        (["three-deep", "battery"], "common", {"real_time": True}),
        (["three-deep", "battery"], "exact", {"one_by_one": True, "risk": 0.1}),
        pytest.param(["three-deep", "ac"], "exact", {}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.parametrize("victim", ["low", "north"])
def test_a_dso_takes_those_below_it_along(victim, features, scheme, options, tmp_path):
    case = with_errors(mixed(features, 0), seed=0).write(tmp_path / "case")
    for frames in (1, 6):
        settings = GATED | {"samples": 8}
        summary = play(case, scheme, settings=settings, dies=(victim, frames), **options).summary
        assert lost(summary) == {"low": ["low", "lowest"], "north": ["north"]}[victim]
        assert summary.total_cost is not None


@pytest.mark.parametrize(
    ("case", "victim", "settings", "words"),
    [
        ("pjm5", "dso1", SIMULATED, "^dso1 is out of reach"),
        ("pjm5", "tso", GATED, "no deadline can carry a run past its TSO"),
        ("nordic", "dso", GATED, "the day-ahead market"),
    ],
)
def test_some_deaths_still_end_the_run(case, victim, settings, words):
    with pytest.raises(RunError, match=words):
        play(case, "exact", settings=settings, dies=(victim, 0))
