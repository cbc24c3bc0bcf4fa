"""The costs on seeded feeders, and the quicker ways to the curve of a large one."""

import random

import numpy as np
import pytest
from harness import play
from opendss_cases import REGULATED, REGULATED_BIDS, dispatch, judge, write_case
from opendss_seeds import seeded

from flexrelay.market.formulations.catalogue import flow_of
from flexrelay.market.formulations.nonlinear import trials
from flexrelay.scenarios.format.grids import read_grid
from flexrelay.scenarios.format.public import read_system


@pytest.mark.slow
def test_exact_finds_the_optimum_over_the_engines_own_flows(tmp_path, monkeypatch):
    binding = set()
    for seed in (0, 1, 8):
        made = seeded(tmp_path / str(seed), seed)
        best = made.optimum()
        # The last takes the feeder for a large one.
        for scheme, buses in (("common", 800), ("exact", 800), ("exact", 30)):
            monkeypatch.setattr(trials, "_SLOW_BUSES", buses)
            played = play(made.case, scheme)
            found = made.judged(made.shares(played))
            assert played.status == "safe" and found.is_safe(*made.band, made.max_unbalance)
            assert played.cost - 60 == pytest.approx(best, rel=1e-3)
        binding |= {kind for kind, room in made.rooms(found).items() if room.min() < 1e-4}
    assert binding == {"voltage", "current", "unbalance"}


def test_the_reduced_feeder_has_the_limits_and_slopes_of_the_whole(tmp_path):
    made = seeded(tmp_path, 0)
    whole = flow_of(read_grid(made.case, read_system(made.case), "dso"))
    part = whole.sampler(place for place, _, _ in made.bids)
    assert part.limits.bound.size < 0.7 * whole.limits.bound.size
    places = [whole.index[bus] for bus in part.index]
    for mw in np.random.default_rng(0).uniform(-0.01, 0.01, (3, len(places))):
        mva = np.zeros(len(whole.index), complex)
        mva[places] = mw
        found = []
        for flow, own, buses in ((whole, mva, places), (part, mva[places], slice(None))):
            point = flow.point_at(flow.cold_start(), own)
            excess = flow.limits.values(point.unknowns) - flow.limits.bound
            slopes = flow.limits.slopes(point, np.arange(excess.size))[:, buses]
            found.append(np.c_[excess.clip(-1), slopes.real, slopes.imag])
        distances = abs(found[0][:, None] - found[1]).max(axis=2)
        assert distances.min(axis=0).max() < 1e-4 and distances.min(axis=1).max() < 1e-4


def test_a_large_feeder_with_regulators_takes_few_power_flows(tmp_path, monkeypatch):
    case, count = write_case(tmp_path, REGULATED, REGULATED_BIDS), []
    common, run = play(case, "common"), trials.Trials.run
    monkeypatch.setattr(trials, "_SLOW_BUSES", 10)
    monkeypatch.setattr(
        trials.Trials, "run", lambda own, each: count.extend(each) or run(own, each)
    )
    played = play(case, "exact")
    assert played.status == "safe" and len(count) < 45
    assert judge(case / "dso/master.dss", dispatch(played, REGULATED_BIDS)).is_safe()
    assert played.cost == pytest.approx(common.cost, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6, 12])
def test_a_jump_makes_exact_neither_fail_nor_leave_its_curve(tmp_path, seed):
    rng, bids = random.Random(seed), "mill,dso,c.1,up,0.6,90\n"
    for i in range(6):
        place = rng.choice(["b", "b.1", "c.2", "c.3", "c", "c.1", "b.2"])
        way, mw = rng.choice(["up", "up", "down"]), 0.7 * rng.uniform(0.2, 1)
        bids += f"b{i},dso,{place},{way},{mw:.4f},{rng.uniform(15, 100):.1f}\n"
    played = play(case := write_case(tmp_path, REGULATED, bids), "exact")
    assert played.status == "safe"
    assert judge(case / "dso/master.dss", dispatch(played, bids)).is_safe()
    assert played.cost <= 1.0005 * play(case, "common").cost
