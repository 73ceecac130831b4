"""Operators from 1D matrices and from tensors."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import scipy.sparse

from .. import _checks
from .._linalg import OPERATION_NOISE
from ..formats._arguments import dense_array
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ._blocks import Term, identity_block, term_from_matrix
from ._operator import TTOperator
from ._packed import Packed
from ._table import Table, identity_table


def _terms(matrices: Any, name: str) -> list[Term | None]:
    """The checked matrices; one that is given for several modes is converted once."""
    if scipy.sparse.issparse(matrices):
        raise TypeError(f"{name} must be a list with one matrix per mode, got a single matrix.")
    listed = _checks.items(matrices, name)
    seen: dict[int, Term | None] = {id(None): None}
    for mode, matrix in enumerate(listed):
        if id(matrix) not in seen:
            seen[id(matrix)] = term_from_matrix(matrix, f"{name}[{mode}] (mode {mode})")
    return [seen[id(matrix)] for matrix in listed]


def _sizes(terms: Sequence[Term | None]) -> list[int | None]:
    return [None if term is None else term[1].size for term in terms]


def sum_tables(stiffness: Sequence[Term], mass: Sequence[Term]) -> list[Table]:
    """The tables of Σ_μ M ⊗ ⋯ ⊗ K_μ ⊗ ⋯ ⊗ M: channel 0 has met no K yet, channel 1 has."""
    tables = []
    for mode, (matrix, weight) in enumerate(zip(stiffness, mass)):
        first = mode == 0
        last = mode == len(mass) - 1
        done = 0 if last else 1
        entries = [(0, done, *matrix)]
        entries += [] if last else [(0, 0, *weight)]
        entries += [] if first else [(1, done, *weight)]
        tables.append(Table.build(matrix[1].size, (1 if first else 2, done + 1), entries))
    return tables


class KroneckerSum(TTOperator):
    """The Laplace-like operator Σ_μ M₁ ⊗ ⋯ ⊗ M_{μ-1} ⊗ K_μ ⊗ M_{μ+1} ⊗ ⋯ ⊗ M_d.

    Parameters
    ----------
    matrices : sequence of array_like or sparse arrays
        The square matrix K_μ of each mode.
    mass : sequence of array_like, sparse arrays or None, optional
        The mass matrix M_μ of each mode, as finite elements and splines have. None, for the whole
        list or for one mode, is the identity.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorfit import KroneckerSum
    >>> KroneckerSum([np.diag([10, 20]), np.diag([1, 2])]).to_dense().diagonal()
    array([11., 12., 21., 22.])
    """

    def __init__(self, matrices: Sequence[Any], mass: Sequence[Any] | None = None) -> None:
        terms = _terms(matrices, "matrices")
        stiffness = [term for term in terms if term is not None]
        if len(stiffness) < len(terms):
            raise TypeError(
                f"matrices[{terms.index(None)}] is None; each mode of a KroneckerSum needs a "
                "matrix, which may be zero."
            )
        masses = [None] * len(terms) if mass is None else _terms(mass, "mass")
        _checks.same_sizes(_sizes(masses), "mass", _sizes(terms), "matrices")
        filled = [m or (1.0, identity_block(k[1].size)) for k, m in zip(stiffness, masses)]
        self._set(sum_tables(stiffness, filled))


class KroneckerProduct(TTOperator):
    """The operator A₁ ⊗ A₂ ⊗ ⋯ ⊗ A_d, whose dense form is ``np.kron(A₁, np.kron(A₂, …))``.

    Parameters
    ----------
    matrices : sequence of array_like, sparse arrays or None
        The square matrix of each mode. None is the identity; its size comes from `mode_sizes`, or
        else from the operator that this one is added to, or the tensor that it is applied to.
    mode_sizes : sequence of int, optional
        The size of each mode.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorfit import KroneckerProduct
    >>> a = np.diag([1, 2, 3])
    >>> (KroneckerProduct([a, None]) + KroneckerProduct([None, a])).mode_sizes
    (3, 3)
    """

    def __init__(self, matrices: Sequence[Any], mode_sizes: Sequence[int] | None = None) -> None:
        terms = _terms(matrices, "matrices")
        sizes: Sequence[int | None] = _sizes(terms)
        if mode_sizes is not None:
            given = _checks.integers(mode_sizes, "mode_sizes")
            _checks.same_sizes(sizes, "matrices", given, "mode_sizes")
            sizes = given
        single = lru_cache(maxsize=None, typed=True)(Table.single)
        tables = [
            single(*term) if term else identity_table(size or 1) for term, size in zip(terms, sizes)
        ]
        self._set(tables, (mode for mode, size in enumerate(sizes) if size is None))


class DiagonalOperator(TTOperator):
    """Multiplication, entry by entry, with a tensor V: a potential or a reaction rate.

    Parameters
    ----------
    tensor : TensorTrain, TuckerTensor or array_like
        The values V. The operator has the TT ranks of V.

    Examples
    --------
    >>> from tensorfit import DiagonalOperator, TensorTrain
    >>> DiagonalOperator(TensorTrain.rank_one([[1, 2], [1, 10]])).to_dense().diagonal()
    array([ 1., 10.,  2., 20.])
    """

    def __init__(self, tensor: Any) -> None:
        if not isinstance(tensor, Tensor):
            tensor = TensorTrain.from_dense(dense_array(tensor, "tensor"), tol=OPERATION_NOISE)
        cores = tensor.to_tt()._slices
        self._set(Packed(len(c), identity_block(len(c)).positions, c).to_table() for c in cores)


def identity(mode_sizes: Sequence[int]) -> KroneckerProduct:
    """The identity operator on tensors with these mode sizes.

    Examples
    --------
    >>> from tensorfit import identity, problems
    >>> laplace = problems.laplace(d=4, n=10)
    >>> (laplace + 0.5 * identity(laplace.mode_sizes)).ranks
    (1, 2, 2, 2, 1)
    """
    sizes = _checks.integers(mode_sizes, "mode_sizes")
    return KroneckerProduct([None] * len(sizes), sizes)
