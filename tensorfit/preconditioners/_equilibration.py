"""A diagonal scaling for operators whose mass matrices are far from even.

On a graded mesh the entries of M ⊗ ⋯ ⊗ M spread exponentially with the order. Orthogonal frames and
truncations in the plain norm then lose the part of X that the operator weighs most. With
S = diag(M)^(−1/2) in each mode, the system S A S Y = S F has even weights, and X = S Y.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._checks import Array
from ..operators._blocks import Block
from ..operators._constructors import KroneckerProduct
from ..operators._operator import TTOperator
from ._analysis import analyze
from ._pencil import Pencil

# The logarithm of the spread of M ⊗ ⋯ ⊗ M from which the scaling is used.
_SPREAD = 30


class Equilibration(NamedTuple):
    """S A S, S and S⁻¹."""

    operator: TTOperator
    scaling: TTOperator
    inverse: TTOperator


def _scales(pencil: Pencil) -> Array:
    if pencil.mass is None:
        return np.ones(len(pencil.ground))
    # Scaling up tiny cells further would only magnify the rounding errors in them.
    diagonal = pencil.mass.diagonal()
    return np.maximum(diagonal, diagonal.max() / 1000) ** -0.5


def _equilibrate(operator: TTOperator) -> Equilibration | None:
    pencils = analyze(operator).separable.pencils
    scales = list(map(cache(_scales), pencils))
    if 2 * sum(np.log(scale.max() / scale.min()) for scale in scales) < _SPREAD:
        return None
    tables = []
    for table, scale in zip(operator._tables, scales):
        blocks = [
            Block(b.size, b.positions, b.values * (scale[b.indices[0]] * scale[b.indices[1]]))
            for b in table.blocks
        ]
        tables.append(replace(table, blocks=tuple(blocks)))
    products = (KroneckerProduct([scipy.sparse.diags(s**k) for s in scales]) for k in (1, -1))
    return Equilibration(TTOperator._from_tables(tables), *products)


def equilibrate(operator: TTOperator) -> Equilibration | None:
    """The scaled form of a nonzero operator, or None if it needs none."""
    if "equilibration" not in operator._cache:
        operator._cache["equilibration"] = _equilibrate(operator)
    return operator._cache["equilibration"]
