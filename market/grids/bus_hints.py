"""What to write in place of a bus that a grid has not."""

import re
from collections.abc import Collection

from ..errors import did_you_mean


def hint_at_a_bus(word: str, names: Collection[str], has_phases: bool) -> str:
    """To append to an error. In three phases, `names` has each `BUS` and each `BUS.PHASE`."""
    bus, *nodes = re.split(r"[.,]", word.lower())
    if not (has_phases and bus in names):
        return did_you_mean(word, names)
    phases = [own for own in (f"{bus}.{number}" for number in "123") if own in names]
    wanted = sorted(f"{bus}.{node}" for node in nodes if node != "0")
    if not wanted or (wanted == phases and wanted[1:]):
        return f'; write "{bus}"' + ", which spreads over its phases" * bool(wanted)
    if wanted[0] in phases and not wanted[1:]:
        return f'; write "{wanted[0]}"'
    each = " or ".join(f'"{own}"' for own in phases)
    return f'; write {each} for one phase against ground, or "{bus}" for all that it has'
