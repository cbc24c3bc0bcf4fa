"""The scenario of a finished run, for whatever must read it again."""

from pathlib import Path

from ...market.errors import InputError
from ...scenarios.format.locate import PUBLIC_FILE, bundled_cases, locate
from ..plans.parcels import digest_of
from .summary import Summary


def scenario_of(
    summary: Summary, given: str | Path | None = None, advice: str = "move it back"
) -> Path:
    """Raises `InputError` unless its files are those that the run read."""
    source = Path(summary.source)
    is_there = (source / PUBLIC_FILE).exists() or summary.source in bundled_cases()
    if given is None and not is_there:
        raise InputError(f"the run's scenario is no longer at {source}; {advice}")
    folder = locate(summary.source if given is None else given)
    if summary.source_digest not in ("", digest_of(folder)):
        raise InputError(f"{folder} is not the scenario as this run read it; run it again")
    return folder
