"""A tensor as a quantum state: the expectation values of matrices on one or two modes.

The environment at a bond is the Gram matrix (r, r) of the part of the train on one side of it. Its
first index belongs to the conjugated train. A density matrix enters linearly, so its environments
are vectors (r,): the traces over the modes on one side.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .. import _checks
from .._checks import Array
from .._linalg import NOISE, adjoint, norm
from ..formats import _cores
from ..formats._cores import Cores, times, unfold
from ..formats._tensor import Tensor
from ..operators._blocks import multiply
from ..operators._operator import TTOperator
from ._arguments import checked_tensor, matrices
from ._schmidt import unit_train

# Gram matrices square the cancellation among the indices of a bond. From this loss on, the train is
# orthogonalized first, which costs several inner products.
_CANCELLATION = 1e4


def _on_mode(matrix: Any, core: Array) -> Array:
    """A matrix (n, n) applied to the index of a core (n, r, r')."""
    return multiply(matrix, core.reshape(len(core), -1)).reshape(core.shape)


def _grams(cores: Cores) -> list[Array]:
    """The environments left of each core, and the one after the last."""
    grams = [np.ones((1, 1))]
    for core in cores:
        grams.append(adjoint(unfold(core)) @ unfold(grams[-1] @ core))
    return grams


class _State(NamedTuple):
    """The cores, and the environments left and right of each, scaled so that ⟨x, x⟩ = 1."""

    cores: list[Array]
    lefts: list[Array]
    rights: list[Array]


def _state(x: Tensor) -> _State:
    cores = _cores.balance(x._train_cores())[0]
    # In a balanced train the right parts can overflow only where the terms cancel.
    with np.errstate(all="ignore"):
        lefts, rights = _grams(cores), _grams(_cores.mirror(cores))[::-1]
        terms = np.max([np.abs(left * right).sum() for left, right in zip(lefts, rights)])
    if not terms < _CANCELLATION * lefts[-1].real.item():
        cores = unit_train(cores).cores
        lefts, rights = _grams(cores), _grams(_cores.mirror(cores))[::-1]
    square = lefts[-1].real.item()
    return _State(cores, lefts[:-1], [right / square for right in rights[1:]])


class _Mixture(NamedTuple):
    """The cores (n², r, r') of ρ and their environments, scaled so that the trace is one."""

    cores: list[Array]
    lefts: list[Array]
    rights: list[Array]


def _traced(core: Array, matrix: Any = None) -> Array:
    """The matrix (r, r') of the traces of `matrix` times each block of a core (n², r, r')."""
    if matrix is None:
        return core[:: math.isqrt(len(core)) + 1].sum(axis=0)
    entries = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    return np.tensordot(entries.T.ravel(), core, 1)


def _mixture(rho: TTOperator) -> _Mixture:
    cores = _cores.balance(rho.to_tensor()._train_cores())[0]
    lefts, rights = [np.ones(1)], [np.ones(1)]
    for mode, core in enumerate(cores):
        left = lefts[-1] @ _traced(core)
        if norm(left) <= NOISE * norm(np.abs(lefts[-1]) @ _traced(np.abs(core))):
            raise ValueError("x has the trace zero, so it is no density matrix; pass a state.")
        # The last one is the trace itself, whose phase must go too.
        size = norm(left) if mode < len(cores) - 1 else left.item()
        cores[mode] = core / size
        lefts.append(left / size)
    for core in cores[:0:-1]:
        rights.append(_traced(core) @ rights[-1])
    return _Mixture(cores, lefts[:-1], rights[::-1])


def _shape(x: Any) -> tuple[int, ...]:
    """The number of states in each mode of a tensor or a density matrix."""
    return x.mode_sizes if isinstance(x, TTOperator) else checked_tensor(x).shape


def _pure_or_mixed(x: Tensor | TTOperator) -> _State | _Mixture:
    return _mixture(x) if isinstance(x, TTOperator) else _state(x)


def _is_hermitian(matrix: Any) -> bool:
    return abs(matrix - matrix.conj().T).max() <= NOISE * abs(matrix).max()


def _real_if_hermitian(values: Array, observables: Sequence[Any]) -> Array:
    """The values, without their imaginary noise if all these matrices are Hermitian."""
    distinct = {id(matrix): matrix for matrix in observables}.values()
    return values.real.copy() if all(map(_is_hermitian, distinct)) else values


def _one_site(state: _State | _Mixture, observables: Sequence[Any]) -> Array:
    """The expectation value of each mode's matrix."""
    if isinstance(state, _Mixture):
        modes = zip(observables, *state)
        return np.array([left @ _traced(core, a) @ right for a, core, left, right in modes])
    values = [
        np.vdot(left @ core, times(_on_mode(matrix, core), right.T))
        for matrix, core, left, right in zip(observables, *state)
    ]
    return np.array(values)


def expectations(x: Tensor | TTOperator, a: Any) -> Array:
    """⟨x, a_k x⟩ / ⟨x, x⟩ for each mode k, where a_k is a matrix that acts on that mode alone.

    Parameters
    ----------
    x : TensorTrain, TuckerTensor or TTOperator
        The state. An operator is a Hermitian density matrix ρ, for which ⟨a⟩ = tr(a ρ) / tr ρ.
    a : array_like or sparse array, or a sequence of them
        One square matrix for all modes, or one for each.

    Returns
    -------
    ndarray of shape (d,)
        Real if the matrices are Hermitian.

    Examples
    --------
    >>> from tensorfit import TensorTrain, problems, stats
    >>> state = TensorTrain.rank_one([[1, 0], [1, 1j], [0, 1]])
    >>> stats.expectations(state, problems.spin(0.5).z)
    array([ 0.5,  0. , -0.5])
    """
    observables = matrices(a, "a", _shape(x))
    return _real_if_hermitian(_one_site(_pure_or_mixed(x), observables), observables)


def _mixed_pairs(
    state: _Mixture, first: list[Any], second: list[Any], between: list[Any] | None
) -> Array:
    """`_ordered_pairs` of a density matrix."""
    columns, opened = [], np.empty((0, 1))
    for mode, (core, left, right) in enumerate(zip(*state)):
        columns.append(
            np.pad(opened @ (_traced(core, second[mode]) @ right), (0, len(first) - mode))
        )
        carried = opened @ _traced(core, None if between is None else between[mode])
        opened = np.vstack([carried, left @ _traced(core, first[mode])])
    return np.column_stack(columns)


def _ordered_pairs(
    state: _State | _Mixture, first: list[Any], second: list[Any], between: list[Any] | None
) -> Array:
    """⟨first_i between_{i+1} ⋯ between_{j−1} second_j⟩ for i < j, and zero elsewhere."""
    if isinstance(state, _Mixture):
        return _mixed_pairs(state, first, second, between)
    columns = []
    # Item i is the left environment with `first` in mode i.
    opened = np.empty((0, 1, 1))
    for mode, (core, left, right) in enumerate(zip(*state)):
        size, rank, _ = core.shape
        ends = times(_on_mode(second[mode], core), right.T)
        closing = np.tensordot(core.conj(), ends, ((0, 2), (0, 2)))
        columns.append(np.tensordot(opened, closing, 2))

        passed = core if between is None else _on_mode(between[mode], core)
        test = adjoint(unfold(core.swapaxes(0, 1)))
        images = opened @ passed.swapaxes(0, 1).reshape(rank, -1)
        carried = test @ images.reshape(len(opened), rank * size, core.shape[2])
        started = adjoint(unfold(core)) @ unfold(left @ _on_mode(first[mode], core))
        opened = np.concatenate([carried, started[None]])
    return np.column_stack([np.pad(column, (0, len(columns) - len(column))) for column in columns])


def correlations(x: Tensor | TTOperator, a: Any, b: Any = None, *, string: Any = None) -> Array:
    """⟨x, a_i b_j x⟩ / ⟨x, x⟩ for all pairs of modes. On the diagonal that is the product a b.

    For the connected correlations, subtract the outer product of the :func:`expectations`.

    Parameters
    ----------
    x : TensorTrain, TuckerTensor or TTOperator
        The state. An operator is a Hermitian density matrix ρ, for which ⟨a⟩ = tr(a ρ) / tr ρ.
    a, b : array_like or sparse array, or a sequence of them
        One square matrix for all modes, or one for each. By default `b` is `a`.
    string : the same, optional
        What acts on the modes strictly between i and j, in place of the identity. For the
        ⟨c†_i c_j⟩ of fermions with two states per mode, pass ``numpy.diag([1, -1])``. No other
        sign is supplied: with that string, ⟨c_i c†_j⟩ is minus the result for i ≠ j, and ⟨c_i c_j⟩
        is minus the result for i < j.

    Returns
    -------
    ndarray of shape (d, d)
        Real if a, b, a b and `string` are Hermitian.

    Examples
    --------
    >>> from tensorfit import TensorTrain, problems, stats
    >>> singlet = TensorTrain.from_dense([[0, 1], [-1, 0]])
    >>> stats.correlations(singlet, problems.spin(0.5).z).round(3)
    array([[ 0.25, -0.25],
           [-0.25,  0.25]])
    """
    shape = _shape(x)
    first = matrices(a, "a", shape)
    second = first if b is None or b is a else matrices(b, "b", shape)
    between = None if string is None else matrices(string, "string", shape)
    state = _pure_or_mixed(x)
    entries = 2 * len(shape) * (len(shape) + max(core.size for core in state.cores))
    _checks.require_memory(entries, "The correlations", "Round x to a lower rank.")

    upper = _ordered_pairs(state, first, second, between)
    lower = upper if second is first else _ordered_pairs(state, second, first, between)
    products = [one @ other for one, other in zip(first, second)]
    values = upper + lower.T + np.diag(_one_site(state, products))
    return _real_if_hermitian(values, [*first, *second, *products, *(between or [])])
