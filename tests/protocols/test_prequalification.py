"""Safe forwarding, and Papayiannis's measure of what unsafe forwarding risks."""

import itertools
import json
import re

import numpy as np
import pytest
from harness import play
from reference import feeder_margins
from systems import bid, feeders, random_system

RESERVES = [bid("up", "tso", "t", "up", 10, 100), bid("down", "tso", "t", "down", 10, 0)]


def injections(bids, mw_by_name):
    by_bus = {}
    for row in bids:
        mw = mw_by_name.get(row["bid"], 0.0) * (1 if row["direction"] == "up" else -1)
        by_bus[row["bus"]] = by_bus.get(row["bus"], 0.0) + mw
    return by_bus


@pytest.mark.parametrize("scheme", ["filtering", "envelope", "prequalification"])
@pytest.mark.parametrize(
    ("kind", "seed"), list(itertools.product(["meshed", "voltage"], range(15)))
)
def test_no_activation_of_the_forwarded_bids_breaks_a_grid_limit(scheme, kind, seed, tmp_path):
    spec = random_system(seed, kind, minimums=seed % 3 == 0)
    played = play(spec.write(tmp_path / "case"), scheme, pricing="midpoint")
    for dso in (row["dso"] for row in spec.interfaces):
        bids = [row for row in spec.bids if row["operator"] == dso]
        layer_1 = {
            a.bid: a.mw for operator, a in played.awards() if (operator, a.layer) == (dso, 1)
        }

        def margins(mw_by_name, dso=dso, bids=bids):
            return np.array(feeder_margins(spec, dso, injections(bids, mw_by_name))[0][2:])

        # Limits are linear, so each is worst with every bid active that uses up its margin.
        base = margins(layer_1)
        worst = base.copy()
        for row in played.table(dso, "forwarding").itertuples():
            mw = layer_1.get(row.bid, 0.0) + row.forwarded_mw
            worst += np.minimum(margins(layer_1 | {row.bid: mw}) - base, 0.0)
        assert (worst > -1e-6).all()
        (sent,) = played.bodies("ForwardedBids", dso)
        forwarded_mw = played.table(dso, "forwarding").forwarded_mw.sum()
        assert sum(offer["volume_mw"] for offer in sent["offers"]) == pytest.approx(forwarded_mw)


@pytest.fixture
def overloaded(tmp_path):
    """The line carries 3 MW and may carry 2. One bid relieves it, and one would load it more."""
    bids = [bid("relief", "dso", "end", "up", 1, 200), bid("burden", "dso", "end", "down", 2, -1)]
    return feeders(0, bids + RESERVES, load_mw=3).write(tmp_path / "case")


def stages(played):
    return {row.stage: (row.mean_mw, row.mean_pct) for row in played.summary.thermal_violation}


def test_the_local_market_removes_the_violation(overloaded):
    played = play(overloaded, "prequalification")
    assert played.status == "safe"
    assert stages(played) == {
        "scheduled": (1, 50),
        "after Layer 1": (0, 0),
        "before prequalification": (2, 100),
        "after prequalification": (0, 0),
        "after Layer 2": (0, 0),
    }


def test_the_centralised_market_keeps_the_violation_and_adds_none(overloaded):
    played = play(overloaded, "centralized")
    assert played.status == "unsafe"
    assert stages(played) == {
        "scheduled": (1, 50),
        "before prequalification": (3, 150),
        "after prequalification": (1, 50),
        "after Layer 2": (1, 50),
    }


@pytest.mark.parametrize("scheme", ["filtering", "envelope", "prequalification"])
def test_the_fsp_is_told_why_but_only_the_dso_knows_the_limit(overloaded, scheme):
    played = play(overloaded, scheme)
    (notice,) = played.bodies("Awards", "dso")[0]["notices"]
    assert (notice["bid"], notice["outcome"]) == ("burden", "dropped")
    assert "grid" in notice["reason"] and not re.search(r"\d|root|\bend\b", notice["reason"])
    assert "line" not in json.dumps(played.bodies("Awards"))
    assert list(played.table("dso", "forwarding")["limit"]) == ["line root-end"]
