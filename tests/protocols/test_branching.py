"""How `exact` goes on where prices cannot close the gap."""

import pytest
from harness import play
from reference_joint import disputes, least_cost
from systems_mixed import mixed, negative_day

from flexrelay.broker.versions import as_of
from flexrelay.market.curves.tariff import Tariff
from flexrelay.market.decomposition.switch_book import OWN, SwitchBook
from flexrelay.market.errors import RunError
from flexrelay.protocols.messages import Reach
from flexrelay.protocols.steps.plans import PlanPart, Plans, Tariffs


@pytest.fixture(scope="module")
def wasteful(tmp_path_factory):
    case = negative_day(1).write(tmp_path_factory.mktemp("day") / "case")
    return case, least_cost(case).cost


def test_each_bound_on_the_way_holds(wasteful):
    case, least = wasteful
    played = play(case, "exact")
    assert any(b'"banned"' in bytes(entry.body) for entry in played.journal)
    lows, highs = (
        [row[key] for row in played.summary.history] for key in ("lower_bound", "upper_bound")
    )
    assert lows == pytest.approx(sorted(lows), abs=1e-9) and highs == sorted(highs, reverse=True)
    assert lows[-1] - 1e-6 <= least <= highs[-1] + 1e-6 and played.cost == pytest.approx(highs[-1])
    assert played.summary.converged and played.cost <= 1.001 * least


def test_stopped_early_it_gives_a_day_that_can_be_carried_out(wasteful):
    case, least = wasteful
    played = play(case, "exact", max_iterations=2)
    summary = played.summary
    assert (played.status, summary.converged, disputes(case, played).broken) == ("safe", False, [])
    assert played.cost - summary.extra_cost_bound - 1e-6 <= least <= played.cost + 1e-6
    assert "raise --max-iterations" in summary.warnings[0]


def test_plans_name_no_bid_asset_or_bus(tmp_path):
    case = mixed(("battery", "groups", "cascade"), 0).write(tmp_path / "case")
    journal = play(case, "exact").journal
    told = b"".join(bytes(e.body) for e in journal if e.type in ("Plans", "Reach", "CostCurves"))
    assert b'"sides"' in told
    assert not any(word in told for word in (b"dso", b"low-", b"bus", b"store", b"exclusive"))


def test_a_switch_is_told_only_once_plans_take_both_its_sides():
    book, plans = SwitchBook(), [[(OWN, 14), ("child", 3)], [(OWN, 14), ("child", 2)]]
    assert book.news(1, 2, plans.__getitem__) == {}
    assert book.news(2, 2, plans.__getitem__) == {0: (1,), 1: (0,)}
    assert book.meant({1}) == {"child": {3}}
    for banned in ({2}, {-1}, {0, 1}):
        with pytest.raises(RunError, match="is banned, but was never told, or so is its other"):
            book.meant(banned)


def test_version_6_is_not_told_what_would_make_it_branch():
    for message in (Reach(0, 1, 0, True), Plans((PlanPart((), sides={0: (1,)}),))):
        data, found = as_of(6, message)
        assert found and not any(own.is_needed for own in found)
        assert b"sides" not in data and b"separable" not in data
    assert any(own.is_needed for own in as_of(6, Tariffs(((Tariff(1.0),),), banned=((1,),)))[1])
