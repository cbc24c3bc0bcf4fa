"""The command that repeats the manual's figures on RTS-GMLC, on a made-up case of two buses."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pages import ROOT

CASE = """
mpc.bus = [
    1 3 100 0 0 0 1
    2 1 0 0 0 0 1
];
mpc.gen = [
    1 0 0 0 0 1 100 1 200
    2 0 0 0 0 1 100 0 120
];
mpc.branch = [
    1 2 0 0.1 0 50 0 0 0
];
mpc.gencost = [
    1 0 0 2 0 0 200 4000
    1 0 0 2 0 0 120 0
];
mpc.gen_name = {
    '1_CT_1' 'CT' 'Oil';
    '2_WIND_1' 'WIND' 'Wind';
};
"""


@pytest.mark.slow
def test_the_risk_that_came_is_that_of_the_second_half(tmp_path):
    """80 MW are forecast behind a line of 50. They miss by ±10 at first, and later by up to 23."""
    came = 80 + np.r_[np.tile([-10, 10], 24), np.tile(np.arange(24) - 0.5, 3)]
    tables = {
        "DAY_AHEAD_wind": {"2_WIND_1": [80] * 120},
        "REAL_TIME_wind": {"2_WIND_1": came.repeat(12)},
        "DAY_AHEAD_regional_Load": {"1": [100] * 120},
    }
    for name, columns in tables.items():
        dated = dict.fromkeys(("Year", "Month", "Day", "Period"), 1) | columns
        pd.DataFrame(dated).to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "RTS_GMLC.m").write_text(CASE)
    command = [sys.executable, ROOT / "benchmarks/rts_wind.py", tmp_path, "--days", "1"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    rows = [line.split() for line in done.stdout.splitlines()[-4:]]
    # The margins are 0, 8.4, 16.4 and 23.3 MW.
    unsafe = {"none": 23, "20": 15, "5": 7, "1": 0}
    assert {row[0]: row[5] for row in rows} == {k: f"{100 * n / 24:.1f}" for k, n in unsafe.items()}
    assert [float(row[4]) for row in rows] == pytest.approx([50, 20, 5, 1], rel=0.2)
