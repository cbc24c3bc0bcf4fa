"""More circuits beside a line, which an operator adds to its own grid for a study."""

import dataclasses

from msgspec.structs import replace

from ..market.errors import InputError, unknown
from ..market.factors import Factor
from ..market.grids.grid import NEVER_LOST
from ..scenarios.format.grids import GridSeries


def with_circuits(grids: GridSeries, factor: Factor, operator: str) -> GridSeries:
    """Each is a copy of the line, or of the first between the two buses, and fails by itself."""
    lines, count, place = grids.base.lines, round(factor.value), f"a factor on {operator}"
    at = _place_of(grids, factor.line or "", place)
    line = lines[at]
    if count and not grids.base.physics.meshes:
        raise InputError(f'{place}: a second circuit closes a loop, which needs "dc" or "ac"')
    added = replace(line, equipment=NEVER_LOST if line.equipment == NEVER_LOST else "")
    names, profiles = list(grids.line_names), list(grids.limit_profiles)
    names += [names[at] and f"{names[at]} (new {k + 1})" for k in range(count) if names]
    profiles += [profiles[at]] * count if profiles else []
    base = replace(grids.base, lines=(*lines, *[added] * count))
    return dataclasses.replace(grids, base=base, line_names=names, limit_profiles=profiles)


def _place_of(grids: GridSeries, wanted: str, place: str) -> int:
    if wanted and wanted in grids.line_names:
        return grids.line_names.index(wanted)
    for i, line in enumerate(grids.base.lines):
        if wanted in (f"{line.from_bus}-{line.to_bus}", f"{line.to_bus}-{line.from_bus}"):
            return i
    ends = (f"{line.from_bus}-{line.to_bus}" for line in grids.base.lines)
    known = dict.fromkeys((*filter(None, grids.line_names), *ends))
    raise InputError(f"{place}: {unknown('line', wanted, known)}")
