"""The bundled studies of Lind's chapter 4, against his printed figures."""

import json
from functools import cache
from statistics import fmean, median

import pytest
from harness import play

from flexrelay.study.sweeps.points import read_study


@cache
def cleared(case, options):
    options = json.loads(options)
    factors = options.pop("factors", [])
    return play(case, "fragmented", settings={"factors": factors}, **options).summary


def costs(summary):
    """The total, the TSO's and the DSOs'."""
    tso, *dsos = (own.net_cost for own in summary.operators.values())
    return summary.total_cost, tso, sum(dsos)


def settled_at_optimal_prices(summary, optimal):
    """Its costs if the same flows were paid for at the other run's prices."""
    refund = sum(
        summary.operators[own.dso].interface_payment * (1 - fair.price / own.price)
        for own, fair in zip(summary.interfaces, optimal.interfaces, strict=True)
    )
    total, tso, dsos = costs(summary)
    return total, tso + refund, dsos - refund


def changes(study, label, settled=lambda summary, _: costs(summary), **columns):
    """Of each of those costs against optimal pricing, in per cent, over the 288 sensitivities."""
    rows = []
    for point in read_study(study)[1]:
        if point.columns.items() >= {"label": label, **columns}.items():
            fair = {"pricing": "optimal", "factors": point.options["factors"]}
            own, base = (cleared(point.case, json.dumps(o)) for o in (point.options, fair))
            pairs = zip(settled(own, base), costs(base), strict=True)
            rows.append([100 * (a - b) / abs(b or 1) for a, b in pairs])
    assert len(rows) == 288
    return list(zip(*rows, strict=True))


def test_table_4_2():
    by_price = {
        -point.options["price"]["dso1"]: costs(cleared(point.case, json.dumps(point.options)))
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

    Who pays at his midpoint needs another settlement, as the next test shows.
    """
    means = list(map(fmean, changes("lind-policies", policy)))
    assert means[0] == pytest.approx(total, abs=0.01)
    if tso:
        assert means[1:] == pytest.approx([tso, dsos], abs=1)


@pytest.mark.slow
def test_his_midpoint_split_fits_a_settlement_at_the_optimal_prices():
    _, tso, dsos = changes("lind-policies", "Lind's midpoint", settled_at_optimal_prices)
    assert [fmean(tso), fmean(dsos)] == pytest.approx([0, 7.5], abs=0.5)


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
