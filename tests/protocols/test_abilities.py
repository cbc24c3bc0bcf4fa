"""The table of abilities against real runs, on every feature and every pair of features."""

import re

import pytest
from harness import play
from systems_mixed import mixed, mixes

from flexrelay.market.errors import InputError, UnsupportedError
from flexrelay.protocols.abilities import ABILITIES, WHY, Need, exchange_for, joined
from flexrelay.protocols.catalogue import built_in
from flexrelay.protocols.schemes.exact import Exact

NEEDS = {
    "ac": Need.LOSSES,
    "substations": Need.SUBSTATIONS | Need.COUPLED,
    "cascade": Need.CASCADE,
    **dict.fromkeys(("battery", "fleet"), Need.STORAGE),
    **dict.fromkeys(("minimums", "groups", "conditions"), Need.INDIVISIBLE),
}
ALWAYS = ("common", "exact", "flow-based")
"""test_mixes.py runs these on every pair."""
QUICK = {
    "admm": {"max_iterations": 3},
    "benders": {"max_iterations": 30},
    "aggregation": {"step": 0.5},
}


def needs_of(features):
    needs = joined(NEEDS[feature] for feature in features if feature in NEEDS)
    is_joint = "ac" in features and {"cascade", "substations"} & {*features}
    return needs | Need.JOINT if is_joint else needs


def advised(refusal):
    return re.split(", | or ", str(refusal).partition("use --scheme ")[2])


def test_every_scheme_has_a_row():
    assert ABILITIES.keys() == built_in().keys()


@pytest.mark.parametrize(
    "features",
    [*mixes(1), *(pytest.param(pair, marks=pytest.mark.slow) for pair in mixes(2))],
    ids="+".join,
)
def test_a_scheme_takes_what_the_table_says_and_advice_names_only_those_that_do(features, tmp_path):
    case, needs = mixed(features, 0).write(tmp_path / "case"), needs_of(features)
    taken, advice = {*(ALWAYS if features[1:] else ())}, set()
    for scheme, exchanges in [row for row in ABILITIES.items() if row[0] not in taken]:
        can = joined(exchanges.values())
        try:
            summary = play(case, scheme, **QUICK.get(scheme, {})).summary
        except UnsupportedError as refusal:
            assert f"{scheme} needs divisible bids, as {WHY[scheme]}, but" in str(refusal)
            advice.update(advised(refusal))
            continue
        except InputError as stopped:
            assert "--max-iterations" in str(stopped)
        else:
            linked = Need.STORAGE in needs or "conditions" in features
            assert bool(summary.one_by_one) == (linked and Need.STORAGE not in can)
            if summary.converged is not False and any(
                at.forecast_error_mw for at in summary.interfaces
            ):
                assert Need.TRUE_SPLIT not in can or Need.LOSSES in needs
        taken.add(scheme)
    assert taken == {name for name, own in ABILITIES.items() if exchange_for(own, needs)}
    assert advice <= taken


@pytest.mark.parametrize(
    ("scheme", "options", "features", "words"),
    [
        ("aggregation", {"rsf": "dual"}, ["minimums"], "use --rsf primal"),
        ("fragmented", {"pricing": "strategic"}, ["groups"], "use --pricing optimal"),
        ("benders", {"cuts": "single"}, ["cascade"], "use --cuts per-dso"),
        ("envelope", {"pricing": "strategic"}, ["cascade"], "leave it out"),
        ("envelope", {"pricing": "strategic"}, [], "use --scheme fragmented"),
        ("exact", {"max_points": 3}, ["minimums"], "leave it out"),
        ("envelope", {"pricing": "optimal"}, ["substations"], "use --pricing midpoint or fixed"),
        ("fragmented", {"pricing": "strategic"}, ["substations", "groups"], "midpoint or fixed"),
    ],
)
def test_a_refused_setting_says_what_works(scheme, options, features, words, tmp_path):
    with pytest.raises(UnsupportedError, match=f"{words}$"):
        play(mixed(features, 0).write(tmp_path / "case"), scheme, **options)


@pytest.mark.parametrize(
    ("scheme", "options", "features"),
    [
        ("aggregation", {"rsf": "primal"}, ["minimums"]),
        ("fragmented", {"pricing": "optimal"}, ["groups"]),
        ("benders", {"cuts": "per-dso"}, ["cascade"]),
        ("envelope", {"pricing": "midpoint"}, ["substations", "cascade"]),
        (
            "fragmented",
            {"pricing": "fixed", "price": {"dso0": 30, "dso1": 30}},
            ["substations", "groups"],
        ),
    ],
)
def test_the_advised_setting_runs(scheme, options, features, tmp_path):
    assert play(mixed(features, 0).write(tmp_path / "case"), scheme, **options).cost is not None


def test_a_role_for_one_period_is_never_ignored():
    class Mine(Exact):
        name = "mine"

        async def dso(self, dso): ...

    with pytest.raises(InputError, match="its base must be Scheme"):
        play("pjm5", Mine)
