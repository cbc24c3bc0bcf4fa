"""The tables in expected/ come from an independent centralised solver."""

import csv
from pathlib import Path

import pytest
from harness import play

ROWS = [
    pytest.param(path.stem, row, id="-".join([path.stem, *filter(None, list(row.values())[:3])]))
    for path in sorted((Path(__file__).parent / "expected").glob("*.csv"))
    for row in csv.DictReader(path.read_text().splitlines())
]


@pytest.mark.parametrize(("case", "row"), ROWS)
def test_expected_row(case, row):
    options = {name: row[name] for name in ("pricing", "step") if row[name]}
    played = play(case, row["scheme"], **options)
    assert played.status == row["status"]
    if row["total_cost"]:
        assert played.cost == pytest.approx(float(row["total_cost"]), abs=0.01)
    else:
        assert played.cost is None
