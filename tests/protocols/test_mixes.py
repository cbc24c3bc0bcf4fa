"""`common`, `flow-based` and `exact` on mixes of features, against an independent model."""

import pytest
from harness import play
from reference_joint import disputes, least_cost
from systems import Spec, asset, bid, day, interface, line
from systems_mixed import ALL_FEATURES, mixed, mixes, negative_day

TRIPLES = [
    ("battery", "groups", "conditions"),
    ("battery", "minimums", "substations"),
    ("battery", "minimums", "three-deep"),
    ("fleet", "groups", "cascade"),
    ("conditions", "substations-below", "tso-battery"),
    ("negative", "minimums", "cascade"),
    ("n-1", "substations", "groups"),
    ("lindistflow", "cascade", "conditions"),
    ("taps", "reactive", "battery"),
    ("taps", "three-deep", "resting"),
    ("blocks", "resting", "battery"),
    ("ac", "battery", "minimums"),
    ("ac", "cascade", "minimums"),
    ("ac", "substations", "groups"),
]
OTHER_DRAWS = [("n-1", "fleet", "three-deep"), ("fleet", "minimums", "taps")]
CASES = {
    **{"+".join(own): (mixed, own, 0) for own in [*mixes(2, ALL_FEATURES), *TRIPLES]},
    **{"+".join(own) + "-1": (mixed, own, 1) for own in OTHER_DRAWS},
    **{f"negative-day-{seed}": (negative_day, seed) for seed in range(30)},
}
QUICK = {"battery+minimums", "substations+groups", "ac+minimums", "negative-day-1"}
BEYOND_ONE_PER_CENT = set()
"""The cases in which `exact` is known to end further above the optimum."""


def judged(case, scheme, least, share):
    """The result is safe, its bound holds, and it costs no more than this share too much."""
    played = play(case, scheme)
    found, summary = disputes(case, played), played.summary
    assert (played.status, found.broken, summary.one_by_one) == ("safe", [], False), scheme
    assert found.cost == pytest.approx(played.cost, abs=1e-4), scheme
    # The manual's default gap for `ac`, and the accuracy of its cost curves.
    gap, accuracy = (3e-4, 1e-4) if summary.ac_grids else (1e-6, 1e-6)
    excess = played.cost - least
    assert -gap * abs(least) - 1e-4 <= excess <= max(gap, share) * abs(least) + 1e-4, scheme
    if summary.extra_cost_bound is not None:
        assert played.cost - summary.extra_cost_bound <= least + accuracy * abs(least) + 1e-4


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_each_scheme_reaches_the_optimum(name, tmp_path):
    make, *terms = CASES[name]
    least = least_cost(case := make(*terms).write(tmp_path / "case"), steps=True).cost
    judged(case, "common", least, 0)
    judged(case, "flow-based", least, 0)
    judged(case, "exact", least, float("inf") if name in BEYOND_ONE_PER_CENT else 0.01)


def test_exact_is_within_one_per_cent_in_95_of_100():
    assert CASES.keys() >= BEYOND_ONE_PER_CENT and len(BEYOND_ONE_PER_CENT) <= 0.05 * len(CASES)


def battery_beside_a_whole_bid():
    """The whole bid clears twice, for 40 €, and the battery moves 1 MWh between them for 2 €."""
    spec = day([1, 3], asset("battery", 1, 1, energy_mwh=1, initial_mwh=0))
    spec.bids.append(bid("whole", "dso", "end", "up", 2, 10, min_mw=2))
    return spec


def full_batteries_at_negative_prices():
    """They deliver 0.405 MWh, to take the second hour's 0.5. That leaves 0.905 MWh to go down at
    150 €, and moves as much at 1 €. Going both ways at once would cost less."""
    spec = day([-0.5, -0.5], bids=[bid("up", "tso", "t", "up", 9, 100)])
    spec.bids.append(bid("down", "tso", "t", "down", 9, -150))
    spec.grids["other"] = {"buses": [{"bus": "end"}], "lines": []}
    spec.interfaces.append(interface("other", dso_bus="end"))
    full = dict.fromkeys(("energy_mwh", "initial_mwh", "final_mwh"), 1) | {"efficiency": 0.81}
    spec.tables["pool/assets.csv"] = [
        asset("battery", 1, 1, asset=name, operator=name, **full) for name in ("dso", "other")
    ]
    return spec


def a_group_between_two_substations():
    """Half of what `west` injects crosses the DSO's line, which rules out the cheapest bid. The
    best of the others is 3 MW at 30 €, with 1 MW of reserve at 100 €."""
    buses = [{"bus": "west"}, {"bus": "east"}]
    grids = {
        "tso": {"buses": [buses[0], buses[1] | {"load_mw": 4}], "lines": [line("west", "east")]},
        "dso": {"buses": buses, "lines": [line("west", "east", 1.5)]},
    }
    bids = [
        bid(f"{bus}-{mw}", "dso", bus, "up", mw, price, min_mw=mw, exclusive="one")
        for bus, mw, price in (("west", 4, 10), ("west", 2, 10), ("east", 3, 30))
    ]
    ports = [interface("dso", bus, bus) for bus in ("west", "east")]
    return Spec(grids, ports, [*bids, bid("reserve", "tso", "east", "up", 9, 100)])


def a_condition_and_a_group_in_a_cascade():
    """`large` cannot clear twice in a row, nor beside `small`. It serves the first and last hours
    for 40 €. In between, `small` and the reserve cost 20 € and 100 €."""
    spec = day([2, 2, 2])
    spec.grids["low"] = {"buses": [{"bus": "top"}], "lines": []}
    place = {"dso": "low", "parent": "dso", "parent_bus": "end", "dso_bus": "top"}
    spec.interfaces.append(place | {"min_mw": -9, "max_mw": 9})
    spec.bids += [
        bid("large", "low", "top", "up", 2, 10, exclusive="one", unavailable_if="large@-1"),
        bid("small", "low", "top", "up", 1, 20, exclusive="one", min_mw=1),
    ]
    return spec


def two_blocks_that_exclude_each_other():
    """`late` costs 70 € and 20 €, and `early` 10 € and 90 €. The best hours of both cost 30 €."""
    spec = day([1, 1])
    for name, prices in (("early", (10, 90)), ("late", (70, 20))):
        for period, price in enumerate(prices, 1):
            ties = {"period": period, "block": name, "exclusive": "plan"}
            spec.bids.append(bid(name, "dso", "end", "up", 1, price, **ties))
    return spec


def a_unit_that_rests():
    """It runs for an hour at most, and then rests for two. So it serves the first and the last
    hour for 20 €, and leaves 3 MWh to the reserve at 100 €."""
    spec, limits = day([1, 1.5, 1.5, 1]), {"max_duration_minutes": 60, "resting_minutes": 120}
    spec.bids.append(bid("unit", "dso", "end", "up", 2, 10, technical_link="unit", **limits))
    return spec


@pytest.mark.parametrize("scheme", ["common", "flow-based", "exact"])
@pytest.mark.parametrize(
    ("make", "least"),
    [
        (battery_beside_a_whole_bid, 42),
        (full_batteries_at_negative_prices, 136.655),
        (a_group_between_two_substations, 190),
        (a_condition_and_a_group_in_a_cascade, 160),
        (two_blocks_that_exclude_each_other, 90),
        (a_unit_that_rests, 320),
    ],
)
def test_costs_worked_out_by_hand(make, least, scheme, tmp_path):
    case = make().write(tmp_path / "case")
    assert least_cost(case).cost == pytest.approx(least)
    judged(case, scheme, least, 1e-4)
