"""A diagonal scaling for operators whose mass matrices are far from even.

On a graded mesh the entries of M ⊗ ⋯ ⊗ M spread exponentially with the order. Orthogonal frames and
truncations in the plain norm then lose the part of X that the operator weighs most. With
S = diag(M)^(−1/2) in each mode, the system S A S Y = S F has even weights, and X = S Y.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._checks import Array
from ..operators._blocks import Block
from ..operators._constructors import KroneckerProduct
from ..operators._operator import TTOperator
from ._analysis import analyze, remembered
from ._pencil import Pencil

# The logarithm of the spread of M ⊗ ⋯ ⊗ M from which the scaling is used.
_SPREAD = 30
# The most that one mode is evened out. More would only magnify the rounding errors in tiny cells.
_WIDEST_RATIO = 1000


class Equilibration(NamedTuple):
    """S A S, S, S⁻¹, and S L S for the user's approximation L."""

    operator: TTOperator
    scaling: TTOperator
    inverse: TTOperator
    approximation: TTOperator | None = None


def _scales(pencil: Pencil) -> Array:
    if pencil.mass is None:
        return np.ones(pencil.size)
    diagonal = pencil.mass.diagonal().real
    return np.maximum(diagonal, diagonal.max() / _WIDEST_RATIO) ** -0.5


def _scaled(operator: TTOperator, scales: Sequence[Array]) -> TTOperator:
    tables = []
    for table, scale in zip(operator._tables, scales):
        blocks = [
            Block(b.size, b.positions, b.values * (scale[b.indices[0]] * scale[b.indices[1]]))
            for b in table.blocks
        ]
        tables.append(replace(table, blocks=tuple(blocks)))
    return TTOperator._from_tables(tables)


def _equilibrate(operator: TTOperator, approximation: TTOperator | None) -> Equilibration | None:
    # Where a mode has an identity among its blocks, that is the mass. This can spare the analysis.
    uneven = sum(all(b.kind != "identity" for b in table.blocks) for table in operator._tables)
    if uneven * np.log(_WIDEST_RATIO) < _SPREAD:
        return None
    pencils = analyze(operator, approximation).separable.pencils
    scales = list(map(cache(_scales), pencils))
    if 2 * sum(np.log(scale.max() / scale.min()) for scale in scales) < _SPREAD:
        return None
    scaling = KroneckerProduct([scipy.sparse.diags(scale) for scale in scales])
    inverse = KroneckerProduct([scipy.sparse.diags(1 / scale) for scale in scales])
    if approximation is not None:
        approximation = _scaled(approximation._sized(operator.mode_sizes), scales)
    return Equilibration(_scaled(operator, scales), scaling, inverse, approximation)


def equilibrate(
    operator: TTOperator, approximation: TTOperator | None = None
) -> Equilibration | None:
    """The scaled form of a nonzero operator, or None if it needs none."""
    return remembered(operator, "equilibration", approximation, _equilibrate)
