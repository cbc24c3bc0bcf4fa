"""How evenly curtailment falls on the solar and wind plants: the FSPs' tables `assets`, summed."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec

from ...market.errors import InputError
from ...scenarios.tables.writing import unguard
from .cost_split import PLAYED_ELSEWHERE, stored_split
from .summary import Summary, tidy

ASSETS_FILE = "assets.csv"
FAIRNESS_COLUMNS = ("curtailed_share", "least_share", "jain_index")
_KINDS = ["solar", "wind"]
_COLUMNS: Any = {"period": int, "asset": str, "kind": str}
_COLUMNS |= {"schedule_mw": float, "activated_mw": float}
_CHUNK_ROWS = 200_000


class Curtailment(msgspec.Struct, frozen=True):
    fsp: str
    asset: str
    kind: str
    scheduled_mwh: float
    curtailed_mwh: float
    share: float
    """Of its scheduled energy, that which it keeps."""


def curtailment(folder: Path, summary: Summary) -> list[Curtailment]:
    """Of each plant with a schedule, the least share first.

    It is empty if the run is infeasible, or if some FSP has kept its tables elsewhere, as the
    other plants would give a wrong figure for all.
    """
    fsps = [name for name, role in summary.roles.items() if role == "fsp"]
    if summary.total_cost is None or any(_is_missing(folder, summary, fsp) for fsp in fsps):
        return []
    sums = defaultdict[tuple[str, str, str], list[float]](lambda: [0.0, 0.0])
    for fsp in fsps:
        for asset, kind, scheduled, curtailed in _energies(folder / fsp / ASSETS_FILE, summary):
            sums[fsp, unguard(asset), kind][0] += scheduled
            sums[fsp, unguard(asset), kind][1] += curtailed
    plants = (
        Curtailment(*names, tidy(scheduled), tidy(curtailed), tidy(1 - curtailed / scheduled))
        for names, (scheduled, curtailed) in sums.items()
        if tidy(scheduled) > 0
    )
    return sorted(plants, key=lambda plant: (plant.share, plant.fsp, plant.asset))


def fairness(plants: Sequence[Curtailment]) -> dict[str, float]:
    """By the names in `FAIRNESS_COLUMNS`. The index is from Jain, Chiu and Hawe (1984)."""
    if not (shares := [plant.share for plant in plants]):
        return {}
    lost = sum(x.curtailed_mwh for x in plants) / sum(x.scheduled_mwh for x in plants)
    squares = len(shares) * sum(share**2 for share in shares)
    index = sum(shares) ** 2 / squares if squares else 1.0
    return dict(zip(FAIRNESS_COLUMNS, map(tidy, (lost, min(shares), index)), strict=True))


def _is_missing(folder: Path, summary: Summary, fsp: str) -> bool:
    """An FSP with no asset and no award has no table either."""
    if any((folder / fsp).glob("*.csv")):
        return False
    split, sold = stored_split(folder), summary.fsps.get(fsp)
    is_elsewhere = fsp in summary.programs or (split and split.reason == PLAYED_ELSEWHERE)
    return bool(is_elsewhere or (sold and (sold.up_mwh or sold.down_mwh)))


def _energies(path: Path, summary: Summary) -> Iterator[tuple[str, str, float, float]]:
    """MWh scheduled and curtailed. A plant may come more than once."""
    if not path.is_file():
        return
    import pandas as pd

    weights_h = {own.period: own.weight_h for own in summary.periods}
    try:
        # The first release's table does not tell plants from other assets.
        if "kind" not in pd.read_csv(path, nrows=0):
            return
        for rows in pd.read_csv(
            path,
            usecols=pd.Index(list(_COLUMNS)),
            dtype=_COLUMNS,
            keep_default_na=False,
            chunksize=_CHUNK_ROWS,
        ):
            rows = rows.loc[rows["kind"].isin(_KINDS)]
            hours = rows["period"].map(weights_h)
            mwh = rows[["asset", "kind"]].assign(
                scheduled=hours * rows["schedule_mw"],
                curtailed=hours * (-rows["activated_mw"]).clip(lower=0),
            )
            yield from mwh.groupby(["asset", "kind"], as_index=False).sum().itertuples(index=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None
