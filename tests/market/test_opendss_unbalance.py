"""The limit on a feeder's voltage unbalance, judged by OpenDSS's own sequence voltages."""

from itertools import product

import numpy as np
import pytest
from harness import play
from opendss_cases import DAY, STREET, STREET_BIDS, dispatch, judge, with_max_unbalance, write_case

from flexrelay.market.errors import InputError
from flexrelay.market.formulations.catalogue import flow_of
from flexrelay.protocols.abilities import ABILITIES
from flexrelay.scenarios.format.grids import read_grid
from flexrelay.scenarios.format.public import read_system
from flexrelay.study import run

BLIND = ("centralized", "three-layer", "sequential", "multilevel")
ROOMY = (
    STREET.replace("normamps=110", "normamps=300")
    + "Set EmergVminpu=0.8 NormVminpu=0.85 NormVmaxpu=1.15\n"
)
BIDS = STREET_BIDS.replace("0.02,75", "0.02,5")
MOST = 0.006


def limited(folder, script=ROOMY, bids=BIDS, share=MOST, **more):
    return with_max_unbalance(write_case(folder, script, bids, **more), share)


@pytest.mark.parametrize(
    ("scheme", "tso"), [*product(ABILITIES, ["dc"]), *product(["exact", "common"], ["ac"])]
)
def test_every_market_that_sees_the_grid_keeps_it(tmp_path, scheme, tso):
    played = play(case := limited(tmp_path, tso=tso), scheme)
    found = judge(case / "dso/master.dss", dispatch(played, BIDS))
    assert found.is_safe(0.85, 1.15, MOST) == (played.status == "safe")
    assert played.status == "safe" or scheme in BLIND
    table = played.table("dso", "unbalance").set_index("bus")
    pct = {bus: 100 * abs(negative / own) for bus, (own, negative) in found.sequences.items()}
    assert dict(table.unbalance_pct) == pytest.approx(pct, abs=1e-5)
    assert list(table.limit_pct) == pytest.approx([100 * MOST] * 4)
    if scheme in ("exact", "common"):
        assert found.unbalance == pytest.approx(MOST, rel=1e-3)


def test_forwarded_bids_keep_it_whichever_way_they_push(tmp_path):
    script = ROOMY.replace("kw=19", "kw=8")
    for phase, way in product("123", ("up,0.03,20", "down,0.03,100")):
        bids = f"one,dso,c.{phase},{way}\nother,dso,b.1,up,0.002,30\n"
        played = play(case := limited(tmp_path / f"{phase}{way[0]}", script, bids), "envelope")
        found = judge(case / "dso/master.dss", dispatch(played, bids))
        assert played.status == "safe" and 0.8 * MOST < found.unbalance < 1.001 * MOST


def test_a_verdict_names_it_whatever_the_order_of_the_phases(tmp_path):
    pct = 100 * judge(write_case(tmp_path / "plain", ROOMY) / "dso/master.dss", {}).unbalance
    crossed = ROOMY.replace(
        "bus2=c linecode=cable length=0.15", "bus2=c.1.3.2 linecode=cable length=0.15"
    )
    crossed = crossed.replace("bus1=c.3", "bus1=c.2")
    for name, script in (("straight", ROOMY), ("crossed", crossed)):
        case = limited(tmp_path / name, script)
        broken = flow_of(read_grid(case, read_system(case), "dso")).violations("dso")
        worst = max(broken, key=lambda own: own.excess)
        assert (worst.kind, worst.value) == ("unbalance", pytest.approx(pct, abs=1e-6))
        assert worst.describe() == (
            f"the voltage unbalance at bus c is {pct - 0.6:.3g} % over its limit of 0.6 %"
        )


def test_its_slopes_are_those_of_the_power_flow(tmp_path):
    case = limited(tmp_path)
    flow = flow_of(read_grid(case, read_system(case), "dso"))
    limits, bus = flow.limits, flow.index["c.3"]
    slopes = limits.slopes(flow.point, np.arange(limits.bound.size))[:, bus]
    for mva in (1e-5, 1e-5j):
        step = mva * np.eye(len(flow.index), dtype=complex)[bus]
        up, down = (limits.values(flow.after(way * step, None).unknowns) for way in (1, -1))
        change = pytest.approx((up - down) / 2, rel=1e-3, abs=2e-8)
        assert (slopes.conj() * mva).real == change
        assert limits.responses(flow.point, np.array([bus]), mva)[0] == change


@pytest.mark.slow
def test_it_has_a_price_and_counts_as_congestion(launcher, tmp_path):
    case = limited(tmp_path / "case")
    result = run(case, "exact", cost_split=True, out=tmp_path / "run", launcher=launcher)
    (limit,) = result.private_table("dso", "limits").itertuples()
    saved = result.total_cost - play(limited(tmp_path / "wider", share=1.01 * MOST), "exact").cost
    assert (limit.kind, limit.bus, limit.unit) == ("unbalance", "c", "%")
    assert limit.price == pytest.approx(saved / MOST, rel=0.02)
    free = play(write_case(tmp_path / "free", ROOMY, BIDS), "exact").cost
    assert result.cost_split.congestion["all"] == pytest.approx(result.total_cost - free, abs=1e-4)


@pytest.mark.slow
def test_it_gets_a_margin_against_forecast_errors(launcher, tmp_path):
    files = {
        "fsp__assets_csv": "asset,kind,operator,bus,capacity_mw,price,profile\n"
        "roofs,solar,dso,c.1,0.004,5,sun\n",
        "fsp__profiles_csv": "period,sun\n1,0.2\n2,0.5\n3,0.6\n4,0.4\n",
        "fsp__errors_csv": "profile,sigma\nsun,0.2\n",
    }
    case = limited(tmp_path / "case", ROOMY + DAY, periods=4, **files)
    assert run(case, "exact", samples=200, launcher=launcher).unsafe_share > 0.1
    kept = run(case, "exact", samples=200, risk=0.02, out=tmp_path / "run", launcher=launcher)
    assert kept.status == "safe" and kept.unsafe_share < 0.03
    margins = kept.private_table("dso", "margins").query("kind == 'unbalance'")
    assert len(margins) and (margins.kept_to < 100 * MOST).all()


@pytest.mark.parametrize("share", [0, 2])
def test_it_must_be_a_share(tmp_path, share):
    with pytest.raises(InputError, match=r"such as 0\.02 for 2 %"):
        read_system(limited(tmp_path, share=share))


def test_it_is_public_and_needs_three_phases(tmp_path):
    systems = (read_system(limited(tmp_path, share=share)) for share in (0.01, 0.02))
    assert len({system.fingerprint for system in systems}) == 2
    public = tmp_path / "scenario.toml"
    public.write_text(public.read_text().replace('"opendss"', '"ac"'))
    with pytest.raises(InputError, match='max_unbalance needs grid_model = "opendss"'):
        read_system(tmp_path)
