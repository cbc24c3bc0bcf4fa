"""Malformed blocks and durations are refused with their rows."""

import json

import pytest
from commands import flexrelay
from systems import bid, day

AT_TSO = {"operator": "tso", "bus": "t"}


def up(name, period=None, **more):
    return bid(name, "dso", "end", "up", 1, 10, period=period) | more


def checked(tmp_path, bids, count=4, **periods):
    case = day([1] * count, bids=bids, **periods).write(tmp_path / "case")
    return json.loads(flexrelay("check", case, "--json").out)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ({"block": "k"}, {"block": "k"} | AT_TSO, 'the block "k" has bids to dso and to tso'),
        ({"block": "k"}, {"block": "K"}, 'block is spelt "k" and "K"'),
        ({"block": "k", "exclusive": "g"}, {"block": "k", "exclusive": "h"}, 'groups "g" and "h"'),
        ({"block": "k", "exclusive": "g"}, {"block": "k", "period": 1}, "in one period alone"),
        (
            {"block": "k", "exclusive": "g"},
            {"block": "l", "exclusive": "g"} | AT_TSO,
            'the exclusive group "g" has bids to dso and to tso',
        ),
        (
            {"technical_link": "u", "resting_minutes": 60},
            {"technical_link": "u", "resting_minutes": 120},
            'the technical link "u" has the resting_minutes 60 and 120',
        ),
        (
            {"technical_link": "u", "resting_minutes": 120},
            {"technical_link": "u"} | AT_TSO,
            'the technical link "u" has bids to dso and to tso',
        ),
    ],
)
def test_rows_that_disagree(first, second, cause, tmp_path):
    (fault,) = checked(tmp_path, [up("a", 1) | first, up("x"), up("b", 2) | second])["faults"]
    assert fault.startswith("fsp/bids.csv rows 2, 4: ") and cause in fault


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"block": "k", "multipart": "m"}, "cannot be in a group of the column multipart"),
        (
            {"block": "k", "volume_mw": None, "volume_mvar": 1},
            "a reactive bid cannot be in a block",
        ),
        ({"max_duration_minutes": 2}, "has max_duration_minutes 2, but a period has 60"),
        ({"max_duration_minutes": 0}, "for no limit, leave the cell empty"),
        ({"block": "k", "max_duration_minutes": 180}, 'the block "k" lasts longer'),
        ({"resting_minutes": -5}, "resting_minutes"),
        ({"resting_minutes": "PT30M"}, "PT30M"),
    ],
)
def test_a_rows_own_faults(more, cause, tmp_path):
    (fault,) = checked(tmp_path, [up("a"), up("b") | more])["faults"]
    assert fault.startswith("fsp/bids.csv row 3: ") and cause in fault


def test_a_duration_that_takes_too_many_conditions(tmp_path):
    bids = [up(name, technical_link="u", max_duration_minutes=360) for name in "abcd"]
    (fault,) = checked(tmp_path, bids, count=8)["faults"]
    assert "row 2" in fault and "more than 1,024 ways before period 7" in fault


def test_a_name_is_a_new_block_on_each_day(tmp_path):
    days = [{"name": name, "weight": 1} for name in "xy"]
    case = day(
        [1] * 4, bids=[up("a", 1, block="k"), up("a", 3, block="k") | AT_TSO], count=2, days=days
    )
    assert flexrelay("check", case.write(tmp_path / "case")).status == 0


@pytest.mark.parametrize(
    ("more", "remark"),
    [({"technical_link": "u"}, "binds nothing without"), ({"block": "k"}, "more than 24 hours")],
)
def test_what_may_surprise_gets_a_note(more, remark, tmp_path):
    found = checked(tmp_path, [up("a") | more], count=25)
    assert not found["faults"] and remark in found["notes"][0]
