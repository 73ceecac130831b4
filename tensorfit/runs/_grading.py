"""A cheap look at an operator that spares most of them the analysis behind `equilibrate`."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..operators._table import Table
from ..preconditioners._equilibration import _WIDEST_RATIO

# The logarithm of a spread of M ⊗ ⋯ ⊗ M that is harmless. It is well below the spread at which
# `equilibrate` acts, since the blocks only hint at the masses.
_HARMLESS_SPREAD = 20


def _spread(table: Table) -> float:
    """The logarithm of the widest ratio on the diagonal of a block that could be the mass."""
    if any(block.kind == "identity" for block in table.blocks):
        return 0.0
    diagonals = [np.abs(block.matrix.diagonal()) for block in table.blocks]
    ratios = [d.max() / max(d.min(), d.max() / _WIDEST_RATIO) for d in diagonals if d.any()]
    return math.log(max(ratios, default=1.0))


def may_be_graded(tables: Sequence[Table]) -> bool:
    """False if the operator's mass matrices are surely even enough to need no scaling."""
    spread = sum(count * _spread(table) for table, count in Counter(tables).items())
    return spread > _HARMLESS_SPREAD
