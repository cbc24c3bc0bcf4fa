"""The wheel holds every module and every file that one reads."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent
FOLDERS = ("agents", "broker", "market", "protocols", "scenarios", "study")
SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
FILES = {
    path
    for folder in FOLDERS
    for path in (ROOT / folder).rglob("*")
    if path.is_file() and "__pycache__" not in path.parts
}


def folder_of(package):
    return ROOT.joinpath(*package.split(".")[1:])


def test_every_module_is_in_a_listed_package():
    holding = {path.parent for path in FILES if path.suffix == ".py"}
    assert {folder_of(package) for package in SETUP["packages"]} == {ROOT, *holding}


def test_every_other_file_is_package_data():
    listed = {
        path
        for package, patterns in SETUP["package-data"].items()
        for pattern in patterns
        for path in folder_of(package).glob(pattern)
    }
    assert {path for path in FILES if path.suffix != ".py"} <= listed
