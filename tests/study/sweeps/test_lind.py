"""The bundled studies of Lind's chapter 4, against his printed figures."""

import json
from functools import cache
from statistics import fmean, median

import pytest
from harness import play

from flexrelay.study.sweeps.points import read_study


@cache
def costs(case, options):
    """The total, the TSO's and the DSOs'."""
    options = json.loads(options)
    factors = options.pop("factors", [])
    summary = play(case, "fragmented", settings={"factors": factors}, **options).summary
    tso, *dsos = (own.net_cost for own in summary.operators.values())
    return summary.total_cost, tso, sum(dsos)


def changes(study, label, **columns):
    """Of each of those costs against optimal pricing, in per cent, over the 288 sensitivities."""
    rows = []
    for point in read_study(study)[1]:
        if point.columns.items() >= {"label": label, **columns}.items():
            fair = {"pricing": "optimal", "factors": point.options["factors"]}
            own, base = (costs(point.case, json.dumps(o)) for o in (point.options, fair))
            rows.append([100 * (a - b) / abs(b or 1) for a, b in zip(own, base, strict=True)])
    assert len(rows) == 288
    return list(zip(*rows, strict=True))


def test_table_4_2():
    by_price = {
        -point.options["price"]["dso1"]: costs(point.case, json.dumps(point.options))
        for point in read_study("lind-price")[1]
        if point.scheme == "fragmented"
    }
    tso = [by_price[price][1] for price in (9.9999, 18.536, 29.9999)]
    assert tso == pytest.approx([14845.53, 14811.38, 14788.45], abs=0.01)
    least = [price for price, own in by_price.items() if own[0] < 15108.46]
    assert (min(least), max(least)) == pytest.approx((10, 30), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "total", "tso", "dsos"),
    [
        ("none", 1.96, 11, -11),
        ("strategic", 0.45, -58.8, 79.6),
        ("cap-floor", 0.98, -4, 8),
        ("Lind's midpoint", 3.29, None, None),
    ],
)
def test_section_4_3_4(policy, total, tso, dsos):
    """The totals of `strategic` and `cap-floor` are an independent solver's; he has 0.44 and 0.90.

    Who pays at his midpoint does not come out, as the manual says.
    """
    means = list(map(fmean, changes("lind-policies", policy)))
    assert means[0] == pytest.approx(total, abs=0.01)
    if tso:
        assert means[1:] == pytest.approx([tso, dsos], abs=1)


@pytest.mark.slow
def test_figure_4_5():
    _, _, dsos = changes("lind-uncongested", "strategic")
    assert round(1 + min(dsos) / 100, 1) == 1.6 and 2.8 < 1 + max(dsos) / 100 < 3


@pytest.mark.slow
def test_figures_4_7_and_4_8():
    bands = "[0.3,1.7]", "[0.2,1.8]", "[0,8]"
    narrow, best, wide = (changes("lind-band", "cap-floor", band=band)[0] for band in bands)
    assert fmean(narrow) > fmean(best) < fmean(wide) == pytest.approx(0.4, abs=0.05)
    assert median(best) == pytest.approx(0, abs=1e-6)
