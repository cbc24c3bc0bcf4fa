"""`ac` feeders under a DSO."""

import copy
import itertools

import pytest
from harness import play
from reference_ac import Judge
from systems import bid, interface
from systems_ac import random_ac_system

KINDS = ("overvoltage", "currents", "meshed")


def one_level_down(flat):
    """The TSO's ring becomes a DSO's, which may exchange nothing. So the physics stay the same."""
    spec = copy.deepcopy(flat)
    grids = {"tso": {"buses": [{"bus": "t"}], "lines": []}, "ring": spec.grids.pop("tso")}
    spec.grids = grids | spec.grids
    for at in spec.interfaces:
        at |= {"parent": "ring", "parent_bus": at.pop("tso_bus")}
    spec.interfaces.append(interface("ring", "t", "t0", 0, 0))
    for each in spec.bids:
        each["operator"] = each["operator"].replace("tso", "ring")
    return spec


@pytest.mark.parametrize(("kind", "seed"), list(itertools.product(KINDS, range(3))))
@pytest.mark.slow
def test_children_under_ac(kind, seed, tmp_path):
    flat = random_ac_system(seed, kind)
    case, judge = one_level_down(flat).write(tmp_path / "case"), Judge(flat)
    common = play(case, "common")
    best = judge.least_cost(judge.volumes(common))
    for played in (common, play(case, "exact"), play(case, "benders")):
        assert played.status == "safe" and judge.is_safe(played)
        assert played.cost == pytest.approx(best, rel=5e-3, abs=0.05)
    for scheme in ("fragmented", "filtering", "envelope", "prequalification", "aggregation"):
        played = play(case, scheme)
        assert played.status == "safe" and judge.is_safe(played)
    played = play(case, "sequential")
    assert played.status == ("safe" if judge.is_safe(played) else "unsafe")


def test_the_ac_check_gives_a_parent_its_childs_reactive_power(tmp_path):
    spec = one_level_down(random_ac_system(0, "currents"))
    spec.bids.append(bid("unused", "tso", "t", "up", 1, 500))
    case = spec.write(tmp_path / "case")
    played = play(case, "exact", settings={"ac_check": True})
    assert all(body["flow_mvar"] > 0 for body in played.bodies("MeteredDraw"))
    assert "ring" in played.summary.ac_check
