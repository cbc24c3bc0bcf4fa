"""A convex quadratic cost in a linear program: half the sum of some rows' squares.

Tangents alone cannot see the floor of a narrow valley, and would cross it for ever.
"""

import math
from itertools import pairwise

import numpy as np

from ..arrays import Vector
from .program import Program

# Of the straight pieces, in the root of a € an hour.
_ENDS = [0.0, *(0.01 * 2.3**k for k in range(13))]


def add_square(program: Program, row: int, reach: float = math.inf) -> None:
    """What the row's other terms lack of its value, which is within a `reach`, is squared."""
    ends = [end for end in _ENDS if end < 2.3 * reach] if reach > _ENDS[1] else _ENDS[:2]
    for start, end in pairwise(ends):
        for way in (1.0, -1.0):
            width = math.inf if end == ends[-1] else end - start
            program.set_term(row, program.variable(0.0, width, (start + end) / 2), way)


def strongest(rows: Vector, sizes: Vector, most: int) -> Vector:
    """Weights for at `most` so many mixes of these rows, which hold most of their squares while
    each column moves by its size."""
    scaled = rows * sizes
    if not scaled.size:
        return np.zeros((0, len(rows)))
    mixes, strengths, _ = np.linalg.svd(scaled, full_matrices=False)
    return mixes[:, :most][:, strengths[:most] > _ENDS[1]].T
