"""The share of its energy that each plant keeps."""

import shutil

import pytest
from systems import RESERVES, asset, day, profiles

from flexrelay.study import Result, run
from flexrelay.study.results.fairness import Curtailment, fairness


@pytest.fixture(scope="module")
def result(launcher, tmp_path_factory):
    """The line takes 3 MW. On a day that counts thrice, 4 MW of sun and 2 MW of wind come for an
    hour, and the sun is cheaper to curtail. In the other three hours the sun has 1 MW."""
    plants = [
        asset("solar", 4, 10, profile="sun") | {"asset": "=NA"},
        asset("wind", 2, 20),
        asset("solar", 5, 5, profile="never") | {"asset": "dark"},
        asset("generator", 1, 500),
    ]
    days = [{"name": "a", "weight": 3}, {"name": "b", "weight": 1}]
    spec = day([0, 0], *plants, bids=RESERVES, days=days)
    spec.grids["dso"]["buses"][1]["load_mw"] = 0
    spec.grids["dso"]["lines"][0]["limit_mw"] = 3
    spec.tables["tso/profiles.csv"] = profiles(need=[9] * 4)
    spec.tables["pool/profiles.csv"] = profiles(sun=[1, 0.25, 0.25, 0.25], never=[0] * 4)
    folder = tmp_path_factory.mktemp("fairness")
    return run(spec.write(folder / "case"), "exact", out=folder / "out")


def test_shares_are_of_the_weighted_energy_of_plants_with_a_schedule(result):
    assert result.curtailment.values.tolist() == [
        ["pool", "=NA", "solar", 17, pytest.approx(9), pytest.approx(8 / 17)],
        ["pool", "wind", "wind", 16, 0, 1],
    ]
    index = (8 / 17 + 1) ** 2 / (2 * ((8 / 17) ** 2 + 1))
    expected = {"curtailed_share": 9 / 33, "least_share": 8 / 17, "jain_index": index}
    assert result.fairness == pytest.approx(expected)
    assert result.energy.down_mwh["solar"] == pytest.approx(9)


def test_there_is_no_figure_if_an_fsps_tables_are_missing(result, tmp_path):
    shutil.rmtree(shutil.copytree(result.folder, tmp_path / "copy") / "fsp")
    assert Result(tmp_path / "copy").fairness == {}


@pytest.mark.parametrize(("shares", "index"), [([1, 0, 0, 0], 0.25), ([0.3] * 3, 1), ([0, 0], 1)])
def test_the_ends_of_the_index(shares, index):
    plants = [Curtailment("pool", "roof", "solar", 1, 1 - share, share) for share in shares]
    assert fairness(plants)["jain_index"] == pytest.approx(index)
