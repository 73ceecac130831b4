"""A cheap look at an operator that spares most of them the analysis behind `equilibrate`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from ..operators._dense import once_each
from ..operators._table import Table
from ..preconditioners._equilibration import _WIDEST_RATIO

# The logarithm of a spread of M ⊗ ⋯ ⊗ M that is harmless. It is well below the spread at which
# `equilibrate` acts, since the blocks only hint at the masses.
_HARMLESS_SPREAD = 20


def _spread(part: Table | Array) -> float:
    """The logarithm of the widest ratio on the diagonal of a block that could be the mass."""
    if isinstance(part, Table):
        if any(block.kind == "identity" for block in part.blocks):
            return 0.0
        diagonals = np.abs([block.matrix.diagonal() for block in part.blocks])
    else:
        diagonals = np.abs(part.diagonal(axis1=1, axis2=2)).reshape(-1, part.shape[1])
        counts = np.count_nonzero(part, axis=(1, 2)).ravel()
        is_even = (diagonals == diagonals[:, :1]).all(axis=1) & (diagonals[:, 0] > 0)
        if np.any(is_even & (counts == part.shape[1])):
            return 0.0
    ratios = [d.max() / max(d.min(), d.max() / _WIDEST_RATIO) for d in diagonals if d.any()]
    return math.log(max(ratios, default=1.0))


def may_be_graded(parts: Sequence[Table | Array]) -> bool:
    """False if the operator's mass matrices are surely even enough to need no scaling."""
    return sum(once_each(lambda _, part: _spread(part), parts)) > _HARMLESS_SPREAD
