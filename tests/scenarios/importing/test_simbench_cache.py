"""The cache of SimBench's nets changes nothing but the time."""

from unittest import mock

import numpy as np
import pytest

from flexrelay.scenarios.importing import simbench

CODE, NET = "1-LV-rural1--0-sw", ('{"name": "Dörfchen"}', {"H0": np.arange(3.0), "PV": np.ones(3)})


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.setenv("FLEXRELAY_CACHE", str(tmp_path / "cache"))
    with mock.patch.object(simbench, "_from_the_package", return_value=NET) as reader:
        yield reader


def read_afresh():
    np.testing.assert_equal(simbench.read_simbench.__wrapped__(CODE), NET)


def test_the_package_is_read_once_for_each_version(package):
    read_afresh()
    read_afresh()
    assert package.call_count == 1
    with mock.patch.object(simbench.metadata, "version", return_value="99"):
        read_afresh()
    assert package.call_count == 2


@pytest.mark.parametrize(
    "spoil", [lambda _: b"", lambda x: x[:-40], lambda x: x.replace(b'name"', b'NAME"')]
)
def test_a_damaged_file_is_made_anew(package, tmp_path, spoil):
    read_afresh()
    (file,) = tmp_path.rglob("*.npz")
    file.write_bytes(spoil(file.read_bytes()))
    read_afresh()
    read_afresh()
    assert package.call_count == 2


def test_a_cache_that_cannot_be_written_is_no_fault(package, tmp_path):
    (tmp_path / "cache").write_text("a file")
    read_afresh()
    assert package.call_count == 1
