"""A transformer at each of its tap's positions, as one row whose ratio moves in equal steps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from .network import Branch, Changer, Loss
from .origin import Counterpart, Positions

MOST_POSITIONS = 1000
# A table's rounded ratios count as evenly spaced within a verdict's tolerance on a voltage.
_EVEN, _EXACT = 1e-4, 1e-9
# A changer that is moved by hand has three or five positions.
_MOST_BY_HAND, _LOW_KV = 5, 1.0


def seems_on_load(positions: float, lowest_kv: float) -> bool:
    return positions > _MOST_BY_HAND and lowest_kv > _LOW_KV


def fixed(name: str, reason: str) -> Changer:
    return Changer(name, losses=(Loss(reason, name),))


def by_hand(name: str, hint: str = "") -> Changer:
    text = "taps stay where they are, as nothing says that they move under load"
    return Changer(name, losses=(Loss(text + hint, name, is_stored=False),))


def changer_of(
    name: str, of: Counterpart, by_position: Mapping[float, Branch], saved: float, steps: bool
) -> Changer:
    """With `steps`, it keeps the positions around the `saved` one that are evenly spaced."""
    rows = [by_position[position] for position in sorted(by_position)]
    at = sorted(by_position).index(saved)
    if any(abs(row.shift_deg - rows[at].shift_deg) > _EXACT for row in rows):
        return fixed(name, "taps that shift the phase stay where they are")
    ways = [
        _fitted(name, [turned(row) if turn else row for row in rows], at, steps, turn)
        for turn in (False, True)
    ]
    changer = max(ways, key=lambda way: way[0])[1]
    ratios = [row.ratio ** (-1 if changer.is_turned else 1) for row in rows]
    changes = (round(ratio - ratios[at], 12) for ratio in ratios)
    kept = sorted(
        (change, position)
        for change, position in zip(changes, sorted(by_position), strict=True)
        if -changer.below - _EVEN <= change <= changer.above + _EVEN
    )
    own = Positions(of, tuple(at for _, at in kept), tuple(change for change, _ in kept))
    return replace(changer, transformers=(own,))


def turned(branch: Branch) -> Branch:
    """The same circuit, with its ideal transformer at the other end."""
    square = branch.ratio**2
    return replace(
        branch,
        from_bus=branch.to_bus,
        to_bus=branch.from_bus,
        z_pu=branch.z_pu * square,
        y_pu=branch.y_pu / square,
        dc_x_pu=branch.dc_x_pu and branch.dc_x_pu * square,
        ratio=1 / branch.ratio,
        shift_deg=-branch.shift_deg,
        min_angle_deg=-branch.max_angle_deg,
        max_angle_deg=-branch.min_angle_deg,
    )


def _fitted(
    name: str, rows: Sequence[Branch], at: int, steps: bool, is_turned: bool
) -> tuple[tuple[int, float], Changer]:
    """After its merit: the positions that it keeps, and how little it misses of the rest."""
    own = rows[at]
    ratios = [row.ratio for row in rows]
    first, last = _even_run(ratios, at) if steps else (0, len(rows) - 1)
    kept = rows[first : last + 1]
    low, high = min(ratios[first : last + 1]), max(ratios[first : last + 1])
    if high - low < _EVEN or low < own.ratio / 2 or high > 2 * own.ratio:
        return (0, 0.0), fixed(name, "taps whose positions give no usable range of ratios stay")
    step = (high - low) / (last - first) if steps else None
    below, above, uneven = own.ratio - low, high - own.ratio, 0.0
    if step:
        below, above = (step * round(span / step) for span in (below, above))
        uneven = max(abs(abs(ratios[i] - own.ratio) - step * abs(i - at)) for i in (first, last))
    drift = max(abs(row.z_pu - own.z_pu) for row in kept) / (abs(own.z_pu) or 1)
    shunt = max(abs(row.y_pu - own.y_pu) for row in kept) / (abs(own.y_pu) or 1)
    limits = [row.limit_mva / own.limit_mva for row in kept if row.limit_mva and own.limit_mva]
    least, most = min(limits, default=1.0), max(limits, default=1.0)
    losses = {
        "taps keep only the positions that are evenly spaced around the saved one": (
            len(kept) < len(rows) and f"{len(kept)} of {len(rows)}"
        ),
        "a transformer keeps the impedance of its saved position, though that moves with its tap": (
            max(drift, shunt) > _EXACT and f"by up to {100 * max(drift, shunt):.2g} %"
        ),
        "a transformer whose rating moves with its tap has its lowest one at every position": (
            most - least > _EXACT and f"up to {100 * (1 - least / most):.2g} % too low"
        ),
    }
    changer = Changer(name, below, above, step, is_turned, least if least < 1 - _EXACT else 1.0)
    named = tuple(Loss(text, f"{name} ({detail})") for text, detail in losses.items() if detail)
    return (len(kept), -round(drift + uneven, 9)), replace(changer, losses=named)


def _even_run(ratios: Sequence[float], at: int) -> tuple[int, int]:
    """The first and last index of the longest one."""

    def is_even(first: int, last: int) -> bool:
        step = (ratios[last] - ratios[first]) / (last - first)
        misses = (ratios[i] - ratios[at] - (i - at) * step for i in range(first, last + 1))
        return abs(step) > _EVEN and all(abs(miss) <= _EVEN for miss in misses)

    for length in range(len(ratios) - 1, 0, -1):
        for first in range(max(at - length, 0), min(at, len(ratios) - 1 - length) + 1):
            if is_even(first, first + length):
                return first, first + length
    return at, at


def shared(circuits: Sequence[Branch]) -> Changer | None:
    """The one changer of parallel circuits, which moves as far as all of theirs can."""
    if not (changers := [c.changer for c in circuits if c.changer]):
        return None
    name = " and ".join(dict.fromkeys(changer.name for changer in changers))
    losses = tuple(loss for changer in changers for loss in changer.losses)
    first = changers[0]
    if not any(changer.moves for changer in changers):
        return Changer(name, losses=losses)
    if not all(
        (own := c.changer)
        and own.moves
        and (c.from_bus, own.is_turned) == (circuits[0].from_bus, first.is_turned)
        and math.isclose(own.step or 0, first.step or 0, rel_tol=_EXACT)
        for c in circuits
    ):
        return fixed(name, "the taps of parallel transformers stay, as they cannot move alike")
    below, above = (min(getattr(own, end) for own in changers) for end in ("below", "above"))
    if any(own.below + own.above > below + above + _EXACT for own in changers):
        losses += (Loss("parallel transformers move together, as far as all of them can", name),)
    share = min(own.rating_share for own in changers)
    moved = tuple(dict.fromkeys(each for own in changers for each in own.transformers))
    first = replace(first, name=name, below=below, above=above, transformers=moved)
    return replace(first, rating_share=share, losses=losses)
