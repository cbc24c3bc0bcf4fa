"""Naming the points of a scatter plot so that no name covers another."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from .drawing import GREY

# In points, the unit of font sizes.
_SIZE, _LETTER, _LINE, _SAME_SPOT, _MARKER = 7.5, 4.3, 9.5, 3.0, 4.0
_DISTANCES = (7, 16, 28, 42, 60, 85, 115)
_ANGLES = (0, 180, 35, 145, -35, -145, 90, -90, 65, 115, -65, -115)


def name_points(axes: Axes, points: Sequence[tuple[float, float, str]]) -> None:
    """The axes must have their final size. Points on one spot share a label."""
    scale = 72 / axes.figure.dpi
    spots: list[tuple[complex, tuple[float, float], list[str]]] = []
    for x, y, name in points:
        at = complex(*axes.transData.transform((x, y))) * scale
        if near := [names for other, _, names in spots if abs(other - at) < _SAME_SPOT]:
            near[0].append(name)
        else:
            spots.append((at, (x, y), [name]))
    frame = Bbox(axes.bbox.get_points() * scale)
    taken = [_box(at, 2 * _MARKER, 2 * _MARKER) for at, _, _ in spots]
    for at, point, names in spots:
        width, height = _LETTER * max(map(len, names)), _LINE * len(names)
        shifts = [_shift(far, angle, width, height) for far in _DISTANCES for angle in _ANGLES]
        shift = min(shifts, key=lambda s: _clash(_box(at + s, width, height), taken, frame))
        taken.append(_box(at + shift, width + 3, height + 2))
        axes.annotate(
            "\n".join(names),
            point,
            (shift.real, shift.imag),
            textcoords="offset points",
            ha="center",
            va="center",
            size=_SIZE,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.85},
            zorder=2.5,
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.6, "shrinkA": 0},
        )


def _shift(distance: float, degrees: float, width: float, height: float) -> complex:
    across, up = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    aside = math.copysign(width / 2, across) if abs(across) > 0.1 else 0.0
    return complex(across * distance + aside, up * (distance + height / 2))


def _box(centre: complex, width: float, height: float) -> Bbox:
    return Bbox.from_bounds(centre.real - width / 2, centre.imag - height / 2, width, height)


def _clash(box: Bbox, taken: Sequence[Bbox], frame: Bbox) -> int:
    """The area that lies on something else or outside the frame."""
    x0, y0, x1, y1 = box.extents

    def shared(other: Bbox) -> float:
        (left, bottom), (right, top) = other.get_points().tolist()
        return max(0, min(x1, right) - max(x0, left)) * max(0, min(y1, top) - max(y0, bottom))

    return round(sum(map(shared, taken)) + 3 * (box.width * box.height - shared(frame)))
