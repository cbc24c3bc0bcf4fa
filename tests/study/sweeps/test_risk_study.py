"""The bundled study `risk`, and its case."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from flexrelay.scenarios.format.locate import locate
from flexrelay.study import report, sweep
from flexrelay.study.sweeps.design import bundled_studies


def test_what_happened_is_the_draw_that_the_readme_names():
    case, errors = locate("wind-and-sun"), np.random.default_rng(1).standard_normal((3, 96))
    owners = {"wind": ("parks", 1), "sun": ("parks", 1), "load": ("coast", None)}
    for (profile, (agent, most)), own in zip(owners.items(), errors, strict=True):
        sigma = pd.read_csv(case / agent / "errors.csv", index_col="profile").sigma[profile]
        forecast, actual = (
            pd.read_csv(case / agent / f"{name}.csv")[profile] for name in ("profiles", "actual")
        )
        drawn = (forecast * (1 + sigma * own)).clip(0, most)
        assert list(actual) == pytest.approx(list(drawn), abs=5.1e-4)


@pytest.mark.slow
def test_margins_buy_the_risk_that_was_asked_for(tmp_path):
    study = tomllib.loads(bundled_studies()["risk"].read_text("utf-8"))
    study["grid"] = study["grid"][0] | {"scheme": "common", "risk": ["none", 0.05]}
    plain, guarded = sweep(study, out=tmp_path / "out").table.itertuples()
    assert plain.planned_status == guarded.planned_status == "safe"
    assert 0.4 < plain.unsafe_share < 0.6 and 0.03 < guarded.unsafe_share < 0.06
    assert plain.total_cost < guarded.total_cost
    # What happened is one more draw, so it lies within three standard errors.
    for own in (plain, guarded):
        spread = (own.unsafe_share * (1 - own.unsafe_share) / 96) ** 0.5
        assert own.unsafe_periods == pytest.approx(own.unsafe_share, abs=3 * spread)
    assert "No finished run" not in report(tmp_path / "out").read_text("utf-8")
