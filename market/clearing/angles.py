"""Other angles between its substations, for a DSO that cannot clear at the announced ones."""

from collections.abc import Sequence

import numpy as np

from ..curves.tariff import Tariff
from ..ports import Axes, joint_axes
from .model import solve_part
from .period import PeriodModel

# Times the dearest price, for a hundredth of a radian.
_DEAR = 1e3
# At the very nearest angles it could clear in one way only, so it goes this share farther.
_BEYOND = 0.1
_SAME = 1e-7


def angles_that_clear(part: Sequence[PeriodModel], announced: Sequence[Axes]) -> list[Axes]:
    """The `joint_axes` of periods that share a program, with the announced angles if those will do.

    Raises `InfeasibleError` if none will.
    """
    program, kinds = part[0].program, [kind for kind, _ in joint_axes(part[0].above.substations)]
    is_angle, wanted = np.array(kinds) == "angle", np.array(announced)
    program.prices.append(dear := _DEAR * max(program.prices))

    def nearest_to(targets: np.ndarray) -> np.ndarray:
        for period, own in zip(part, targets.tolist(), strict=True):
            period.above.charge(
                [
                    Tariff.around(x, dear) if kind in ("angle", "voltage") else Tariff(0.0)
                    for kind, x in zip(kinds, own, strict=True)
                ]
            )
        solution = solve_part(part)
        found = np.array([period.above.values(solution) for period in part])
        return np.where(is_angle & (abs(found - targets) > _SAME), found, targets)

    if ((found := nearest_to(wanted)) != wanted).any():
        found = nearest_to(found + _BEYOND * (found - wanted))
    program.prices.pop()
    return list(map(tuple, found.tolist()))
