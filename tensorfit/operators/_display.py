"""Short descriptions of an operator, as text and for notebooks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._table import Table


def blocks_text(tables: Sequence[Table]) -> str:
    """How many blocks of each kind the tables place. A unit block has a single nonzero."""
    kinds: Counter[str] = Counter()
    for table in tables:
        for block, count in zip(table.blocks, np.bincount(table.which).tolist()):
            is_unit = len(block.values) == 1 and block.size > 1
            kinds["unit" if is_unit else block.kind] += count
    return ", ".join(f"{count} {kind}" for kind, count in kinds.most_common() if count) or "none"


def stored_bytes(parts: Sequence[Any]) -> int:
    """The memory of tables or of dense cores; what several modes share counts once."""
    arrays = list(parts)
    if isinstance(parts[0], Table):
        arrays = [array for t in parts for array in (t.left, t.right, t.which, t.weights)]
        arrays += [array for t in parts for b in t.blocks for array in (b.positions, b.values)]
    return sum({id(array): array.nbytes for array in arrays}.values())
