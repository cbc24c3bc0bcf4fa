"""From what a user calls a case to its folder."""

import os
from pathlib import Path

from ...market.errors import InputError, did_you_mean, meant

BUNDLED = Path(__file__).resolve().parents[1] / "cases"
PUBLIC_FILE = "scenario.toml"
MASTER_FILE = "master.dss"
GRID_SUFFIXES = (".m", ".mat", ".json", ".nc")


def bundled_cases() -> dict[str, Path]:
    return {file.parent.name: file.parent for file in sorted(BUNDLED.glob(f"*/{PUBLIC_FILE}"))}


def locate(case: str | Path) -> Path:
    """A scenario folder, its public file, or a bundled case's name. A folder goes first."""
    path, cases = Path(case).expanduser(), bundled_cases()
    try:
        if path.name == PUBLIC_FILE and path.exists():
            return path.resolve().parent
        if (path / PUBLIC_FILE).exists():
            return path.resolve()
        is_folder = path.is_dir()
    except OSError as error:
        raise InputError(f"{case}: {error.strerror}") from None
    if (name := meant(str(case), cases)) in cases and (name == str(case) or not is_folder):
        return cases[name]
    if os.path.isfile(path / "buses.csv") or (
        os.path.isfile(path) and path.suffix in GRID_SUFFIXES
    ):
        steps = "" if is_folder else "`flexrelay import` and then "
        direct = "" if is_folder else ", or `flexrelay import --system` one with its own limits"
        raise InputError(
            f"{case} is a grid; {steps}`flexrelay generate` can make a scenario of it{direct}"
        )
    if is_folder:
        raise InputError(f"{case} has no {PUBLIC_FILE}, so it is not a scenario folder")
    raise InputError(
        f'"{case}" is neither a scenario folder nor a bundled case{did_you_mean(str(case), cases)}'
        f"; the bundled cases are {', '.join(cases)}"
    )


def paths_in(folder: Path) -> list[Path]:
    """In an agent's folder. Only a script can name files further down."""
    own = sorted(folder.glob("*"))
    has_script = any(path.name.lower() == MASTER_FILE for path in own)
    return sorted(folder.rglob("*")) if has_script else own
