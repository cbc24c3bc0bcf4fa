"""Factors on capacities and on limits, and those that find nothing to scale."""

import pytest
from harness import play
from systems import RESERVES, asset, bid, day, feeders, line

from flexrelay.study import InputError, sweep

SHED = bid("shed", "dso", "end", "up", 5, 150)


def scaled(case, *factors):
    return play(case, "common", settings={"factors": list(factors)})


@pytest.mark.parametrize(
    ("kind", "sizes", "more"),
    [
        ("wind", {}, {"up_share": 0.05}),
        ("generator", {"schedule_mw": 1, "min_output_mw": 0.5}, {"down_price": -10}),
        ("battery", {"energy_mwh": 1, "initial_mwh": 0.75, "final_mwh": 0.25}, {}),
        ("demand", {"energy_mwh": 1, "down_mw": 0.5}, {}),
    ],
)
def test_a_factor_on_capacity_equals_a_larger_asset(kind, sizes, more, tmp_path):
    def case(by):
        own = asset(kind, 2 * by, 10, **{key: by * size for key, size in sizes.items()}, **more)
        return day([9, -9], own).write(tmp_path / str(by))

    factor, small = {"on": "capacity", "operator": "dso", "value": 3}, case(1)
    assert scaled(small, factor).awards() == scaled(case(3)).awards() != scaled(small).awards()


def test_capacity_moves_a_wind_farms_schedule_and_volume_does_not(tmp_path):
    case = day([9], asset("wind", 2, 1)).write(tmp_path / "case")
    costs = [
        scaled(case, {"on": on, "kind": "wind", "value": 3}).cost for on in ("volume", "capacity")
    ]
    assert costs == pytest.approx([100 * (9 - 2), 100 * (9 - 6)])


def test_the_capacity_of_a_plain_bid_is_its_volume(tmp_path):
    case = feeders(2, [*RESERVES, SHED | {"volume_mw": 0.5, "price": 10}]).write(tmp_path / "case")
    played = scaled(case, {"on": "capacity", "operator": "dso", "value": 3})
    assert played.cost == pytest.approx(1.5 * 10 + 0.5 * 100)


@pytest.fixture
def chain(tmp_path):
    """1 MW flows over root-mid, rated 4 MW, and mid-end, rated 2 MW. Shedding costs 250 € a MW."""
    spec = feeders(0, [*RESERVES, SHED])
    spec.grids["dso"]["buses"].append({"bus": "mid"})
    spec.grids["dso"]["lines"] = [line("root", "mid", 4), line("mid", "end", 2)]
    return spec.write(tmp_path / "chain")


@pytest.mark.parametrize(
    ("selection", "shed_mw"),
    [
        ({"operator": "dso", "line": "root-mid"}, 0.2),
        ({"operator": "dso", "line": "mid-root"}, 0.2),
        ({"operator": "dso"}, 0.6),
        ({}, 0.6),
        ({"operator": "tso"}, 0),
    ],
)
def test_a_factor_on_limits(selection, shed_mw, chain):
    played = scaled(chain, {"on": "limit", "value": 0.2} | selection)
    assert played.cost == pytest.approx(250 * shed_mw)


def test_a_sweep_selects_a_line_and_fails_on_an_unknown_one(chain, tmp_path):
    def grid(name):
        factor = {"name": "rating", "on": "limit", "operator": "dso", "line": name}
        return {"case": str(chain), "scheme": "common", "factors": [factor | {"values": [0.2]}]}

    table = sweep(
        {"grid": [grid("root-mid"), grid("root-mad")]}, out=tmp_path / "out", workers=1
    ).table
    assert list(table.status) == ["safe", "failed"] and table.total_cost[0] == pytest.approx(50)
    assert 'unknown limited line "root-mad" (did you mean "root-mid"?)' in table.note[1]


@pytest.mark.parametrize(
    ("factor", "words"),
    [
        ({"on": "limit", "line": "root-mid"}, "needs the name of its operator"),
        ({"on": "limit", "kind": "wind"}, "takes no direction, no above_mw and no kind"),
        ({"on": "price", "line": "root-mid"}, "only a factor on circuits, limit or ratio takes"),
        ({"on": "capacity", "direction": "up"}, "takes no direction"),
    ],
)
def test_a_selection_that_means_nothing_is_refused(factor, words, chain):
    with pytest.raises(InputError, match=words):
        scaled(chain, factor | {"value": 2})


@pytest.mark.parametrize(
    ("selection", "warning"),
    [
        ({"kind": "battery"}, None),
        ({"kind": "battery", "operator": "dso"}, None),
        ({"kind": "battery", "operator": "tso"}, "no asset at tso is of the kind battery"),
        ({"kind": "wind"}, "no asset is of the kind wind"),
    ],
)
def test_a_kind_that_no_fsp_has_gives_a_warning(selection, warning, tmp_path):
    """The reserves are another FSP's, which has no asset at all."""
    reserves = [each | {"fsp": "other"} for each in RESERVES]
    spec = day([4], asset("battery", 1, 10, energy_mwh=2), bids=[*reserves, SHED])
    factors = {"on": "price", "value": 1}, {"on": "volume", "value": 2} | selection
    warnings = scaled(spec.write(tmp_path / "case"), *factors).summary.warnings
    assert [warning in each for each in warnings] == ([True] if warning else [])


def test_a_sweep_lists_that_warning(chain, tmp_path):
    factor = {"name": "size", "on": "volume", "kind": "battery", "values": [2]}
    study = {"grid": {"case": str(chain), "scheme": "common"}, "factors": [factor]}
    (warning,) = sweep(study, out=tmp_path / "out", workers=1).warnings
    assert "a factor on volume changes nothing" in warning
