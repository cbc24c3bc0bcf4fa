"""No cost depends on the order of rows or agents."""

import random
import shutil
import tomllib

import pytest
from harness import play
from systems import Spec, as_toml, bid, feeders, line, profiles, random_system

from flexrelay.market.errors import UnsupportedError
from flexrelay.protocols.catalogue import built_in
from flexrelay.scenarios.format.locate import bundled_cases, locate
from flexrelay.scenarios.format.public import read_system

LIKE_ANOTHER = {"cascade-1", "cascade-2", "cascade-4", "nordic-wind", "spain-mixed"}
# Its four days would take minutes under each scheme.
LONG = {"wind-and-sun"}
VARIANTS = [
    *((scheme, {}) for scheme in built_in()),
    ("common", {"procurement": "separate"}),
    ("multilevel", {"procurement": "separate", "local_market": "ptdf"}),
    ("three-layer", {"pricing": "optimal"}),
    ("fragmented", {"pricing": "strategic"}),
]


# Their searches stop at any result within the gap, so no rule for ties applies.
JOINT = {"three-levels", "three-levels-single", "street", "street-balanced"}
JOINT_GAP = 3e-4


def shuffled(case, folder, seed):
    rng = random.Random(seed)
    shutil.copytree(case, folder)
    for table in folder.glob("*/*.csv"):
        header, *rows = table.read_text("utf-8").splitlines()
        table.write_text("\n".join([header, *rng.sample(rows, len(rows)), ""]), "utf-8")
    public = tomllib.loads((folder / "scenario.toml").read_text("utf-8"))
    public["agents"] = dict(rng.sample(list(public["agents"].items()), len(public["agents"])))
    rng.shuffle(public.get("interfaces", []))
    agents = (f'agents."{name}" = {as_toml(keys)}' for name, keys in public.pop("agents").items())
    lines = [*(f"{key} = {as_toml(value)}" for key, value in public.items()), *agents]
    (folder / "scenario.toml").write_text("\n".join(lines), "utf-8")
    return folder


def is_a_day(case):
    """Over one, these iterate for minutes. Stopped early, they must agree all the same."""
    return any(case.glob("*/fleets.csv")) or any(
        "energy_mwh" in table.read_text("utf-8") for table in case.glob("*/assets.csv")
    )


def figures(case, scheme, options):
    try:
        brief = {"max_iterations": 5} if scheme in ("benders", "admm") and is_a_day(case) else {}
        summary = play(case, scheme, **options, **brief).summary
    except UnsupportedError:
        return {"status": "unsupported"}
    own = {name: cost.net_cost for name, cost in summary.operators.items()}
    totals = {"total": summary.total_cost, "day ahead": summary.day_ahead_cost}
    return {"status": summary.status, **totals, **own}


def assert_same(case, other, scheme, options):
    first, second = (figures(folder, scheme, options) for folder in (case, other))
    if scheme in ("benders", "admm"):
        # These stop near the optimum, at one of the ways to share its cost.
        first, second = ({k: each.get(k) for k in ("status", "total")} for each in (first, second))
    assert second.pop("status") == first.pop("status")
    first, second = ({k: v for k, v in each.items() if v is not None} for each in (first, second))
    is_joint = scheme == "admm" and built_in()[scheme].view_of(read_system(case)).is_joint
    assert second == pytest.approx(first, rel=JOINT_GAP if is_joint else 1e-6, abs=1e-3)


def shortened(case, folder):
    """The hardest half hour of a case whose whole day takes minutes."""
    shutil.copytree(case, folder)
    public = folder / "scenario.toml"
    public.write_text(public.read_text("utf-8").replace("count = 96", "count = 2"), "utf-8")
    for table in folder.glob("*/profiles.csv"):
        header, *rows = table.read_text("utf-8").splitlines()
        kept = (f"{i},{row.partition(',')[2]}" for i, row in enumerate(rows[45:47], 1))
        table.write_text("\n".join([header, *kept, ""]), "utf-8")
    return folder


@pytest.mark.parametrize(("scheme", "options"), VARIANTS, ids=str)
@pytest.mark.parametrize("name", sorted(bundled_cases().keys() - LIKE_ANOTHER - JOINT - LONG))
@pytest.mark.slow
def test_bundled_cases(name, scheme, options, tmp_path):
    case = locate(name)
    if name == "simbench-rural":
        case = shortened(case, tmp_path / "short")
    assert_same(case, shuffled(case, tmp_path / "shuffled", name), scheme, options)


@pytest.mark.parametrize("scheme", ["common", "flow-based", "exact"])
@pytest.mark.slow
def test_a_joint_optimum_is_the_same_within_the_gap(scheme, tmp_path):
    cases = (case := locate("three-levels")), shuffled(case, tmp_path / "shuffled", 0)
    first, second = (play(folder, scheme).cost for folder in cases)
    assert second == pytest.approx(first, rel=JOINT_GAP)


@pytest.mark.parametrize(
    ("kind", "minimums", "seed"),
    [
        *((kind, False, seed) for kind in ("meshed", "voltage") for seed in range(3)),
        ("radial", True, 0),
    ],
)
@pytest.mark.slow
def test_random_days_full_of_ties(kind, minimums, seed, tmp_path):
    spec = random_system(seed, kind, minimums)
    for each in spec.bids:
        each["price"] = 30 * round(each["price"] / 30)
    spec.periods = {"count": 2}
    store = {"kind": "battery", "capacity_mw": 0.5, "energy_mwh": 0.6, "price": 30, "down_price": 0}
    spec.tables["pool/assets.csv"] = [
        store | {"asset": f"store{i}", "operator": each["operator"], "bus": each["bus"]}
        for i, each in enumerate(spec.bids[::5])
    ]
    case = spec.write(tmp_path / "case")
    other = shuffled(case, tmp_path / "shuffled", seed)
    for scheme, options in VARIANTS:
        if scheme not in ("benders", "admm", "aggregation"):
            assert_same(case, other, scheme, options)


def test_layer_1_takes_equal_bids_in_the_order_of_their_names(tmp_path):
    bids = [bid(name, "dso", bus, "up", 2, 40) for name, bus in (("b", "end"), ("a", "far"))]
    spec = feeders(0, [*bids, bid("down", "tso", "t", "down", 9, 1)], load_mw=3)
    spec.grids["dso"]["buses"].append({"bus": "far"})
    spec.grids["dso"]["lines"].append(line("end", "far"))
    awards = play(spec.write(tmp_path / "case"), "fragmented").awards()
    assert [(award.bid, award.mw) for _, award in awards if award.layer == 1] == [("a", 1)]


def plant(name, zone, capacity_mw, **more):
    place = {"operator": "tso", "bus": zone, "zone": zone}
    return {
        "asset": name,
        "kind": "generator",
        **place,
        "capacity_mw": capacity_mw,
        "price": 20,
        **more,
    }


@pytest.mark.parametrize(
    ("limit_mw", "more", "expected"),
    [
        (99, {}, [2, 4, 6]),
        (3, {}, [3, 6, 3]),
        (99, {"min_output_mw": 3}, [3, 3.6, 5.4]),
        (99, {"price": 21}, [0, 4.8, 7.2]),
    ],
)
def test_the_day_ahead_market_shares_a_tie_pro_rata(limit_mw, more, expected, tmp_path):
    buses = [{"bus": "x", "zone": "x", "load_mw": 12}, {"bus": "y", "zone": "y"}]
    spec = Spec({"tso": {"buses": buses, "lines": [line("x", "y")]}}, [], periods={"count": 2})
    spec.tables = {
        "pool/assets.csv": [plant("a", "x", 5, **more), plant("b", "x", 10), plant("c", "y", 15)],
        "pool/profiles.csv": profiles(unused=[1, 1]),
        "mo/transfers.csv": [{"from_zone": "x", "to_zone": "y", "limit_mw": limit_mw}],
    }
    case = spec.write(tmp_path / "case")
    for folder in (case, shuffled(case, tmp_path / "shuffled", 5)):
        dispatch = play(folder, "common").table("mo", "dispatch").sort_values(["period", "asset"])
        assert list(dispatch.mw) == pytest.approx(2 * expected)
