"""pandas tables. pandas is imported only when one is asked for, as the commands need none."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from ...scenarios.tables.writing import unguard

if TYPE_CHECKING:
    from pandas import DataFrame

# Names stay text even where they look like a number or like "NA".
_TEXT_COLUMNS = (
    *("bid", "asset", "fsp", "operator", "buyer", "rule", "limit", "product", "fleet"),
    *("bus", "from_bus", "to_bus", "zone", "from_zone", "to_zone", "at", "name", "owner"),
    *("export_limit", "import_limit"),
)


def frame_of(
    kind: type[msgspec.Struct],
    rows: Iterable[msgspec.Struct],
    index: tuple[str, list[str]] | None = None,
) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(
        [msgspec.structs.astuple(row) for row in rows],
        columns=pd.Index(kind.__struct_fields__),
        index=pd.Index(index[1], name=index[0]) if index else None,
    )


def frame_of_records(
    rows: Sequence[Mapping[str, object]], if_empty: Sequence[str] = ()
) -> "DataFrame":
    """`if_empty` gives the columns of a table with no rows."""
    import pandas as pd

    return pd.DataFrame(rows, columns=None if rows else pd.Index(if_empty))


def read_frame(path: Path) -> "DataFrame":
    import pandas as pd

    names = list(pd.read_csv(path, nrows=0))
    # Beside its kind, a limit is a number. Elsewhere it is a name.
    texts = [name for name in _TEXT_COLUMNS if name != "limit" or "kind" not in names]
    converters: Any = dict.fromkeys(texts, unguard)
    missing: Any = {name: [""] for name in names if name not in texts}
    return pd.read_csv(path, converters=converters, keep_default_na=False, na_values=missing)
