"""A run's CSV tables, read in chunks, as a year's have millions of rows."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import csv

from ...market.errors import InputError
from ...scenarios.tables.writing import unguard

_TEXT = ("bid", "fsp", "operator", "direction", "rule", "limit", "kind")
_TEXT += ("bus", "from_bus", "to_bus", "line", "outage", "at", "stage", "element", "asset", "name")
_TEXT += ("owner", "export_limit", "import_limit")
_WHOLE_NUMBERS = ("period", "layer")
_CHUNK_BYTES = 1 << 19  # The reader runs some dozens of them ahead.


def chunks(
    path: Path, columns: Sequence[str], optional: Sequence[str] = (), periods: range | None = None
) -> Iterator[pd.DataFrame]:
    """At least one, which may be empty. Each has `period`, and these columns only."""
    try:
        header = list(pd.read_csv(path, nrows=0))
        if missing := [column for column in ("period", *columns) if column not in header]:
            raise InputError(f'{path} has no column "{missing[0]}"')
        kinds = {name: _kind(name) for name in ("period", *columns, *optional) if name in header}
        with (
            path.open("rb") as file,
            csv.open_csv(
                file,
                csv.ReadOptions(use_threads=False, block_size=_CHUNK_BYTES),
                csv.ParseOptions(newlines_in_values=True),
                csv.ConvertOptions(
                    column_types=kinds, include_columns=list(kinds), null_values=[""]
                ),
            ) as reader,
        ):
            yield reader.schema.empty_table().to_pandas()
            for batch in reader:
                if batch["period"].null_count:
                    raise InputError(f"{path} has a row with no period")
                if periods is not None:
                    numbers = batch["period"].to_numpy()
                    batch = batch.filter((periods.start <= numbers) & (numbers < periods.stop))
                if len(batch):
                    yield batch.to_pandas()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def read_rows(
    path: Path, columns: Sequence[str], optional: Sequence[str], periods: range | None
) -> pd.DataFrame:
    empty, *parts = chunks(path, columns, optional, periods)
    table = pd.concat(parts, ignore_index=True) if parts else empty
    return table.assign(**{name: table[name].map(unguard) for name in table if name in _TEXT})


def _kind(column: str) -> pa.DataType:
    if column in _TEXT:
        return pa.string()
    return pa.int64() if column in _WHOLE_NUMBERS else pa.float64()
