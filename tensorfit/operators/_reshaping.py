"""Merging and splitting the modes of an operator, on its nonzeros alone.

A mode of size n₁ ⋯ n_k is split from its last digit on. In each step the entries form a matrix: its
columns are the last digits (i_k, j_k) with the bond right of them, and its rows are those
combinations of the other digits that occur. The rows of a banded matrix halve with each bit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._linalg import OPERATION_NOISE, norm, row_norms, truncation_rank
from ..formats import _cores
from ..formats._display import abbreviate
from ..formats._multilinear import split_exponent
from ..formats._ranks import UNLIMITED, train_ranks
from ._blocks import matrix_entries
from ._columns import merged_columns
from ._dense import Parts, unpacked
from ._packed import Packed
from ._rounding import rounded

# The position i n + j of an entry must fit in an int64.
MAX_MODE_SIZE = 2**31
# Exact splitting is given up above this rank. A higher limit keeps the blocks of more operators,
# and wastes more memory on those whose rank doubles with every bit.
_EXACT_RANK = 16
# Arrays of the size of its matrix that a step holds at once.
_COPIES = 4

# Given a matrix M and the bond it is at: C and B with M = C B, or None to give up.
Factorization = Callable[[Array, int], tuple[Array, Array] | None]


def from_matrix(matrix: Any, sizes: Sequence[int], tol: float, max_rank: Any) -> Parts:
    """The TT-SVD of a user's matrix, dense or sparse."""
    squares = [size**2 for size in sizes]
    ranks = train_ranks(UNLIMITED if max_rank is None else max_rank, squares, "max_rank")
    size, positions, values = matrix_entries(matrix, "matrix")
    if math.prod(sizes) != size:
        raise ValueError(
            f"matrix has {size} rows, but mode_sizes={abbreviate(sizes)} has the product "
            f"{_checks.count_text(math.prod(sizes))}; the two must be equal."
        )
    if not len(values):
        positions, values = np.zeros(1, np.int64), np.zeros(1, values.dtype)
    values, exponent = split_exponent(values)
    digits = _Digits(Packed(size, positions, values[:, None, None]), sizes, 0)
    if (cores := digits.split(_exactly)) is not None:
        return rounded(_with_exponent(cores, exponent), sizes, tol, ranks)
    return _with_exponent(digits.split_by_svd(tol, ranks), exponent)


def reshaped(cores: Sequence[Packed], sizes: Sequence[int]) -> Parts:
    """The same matrix with other mode sizes, to rounding error."""
    # With left parts of norm one, an error that is small in its core is small in the operator.
    values, exponent = _cores.balance([core.values for core in cores])
    result: list[Packed] = []
    current = None
    for mode, core in enumerate(cores):
        core = core._replace(values=values[mode])
        current = core if current is None else _merged(current, core, len(result))
        # The last new mode stays open until the end, to take in trailing modes of size one.
        digits, rest = [], current.size
        for size in sizes[len(result) : -1]:
            if rest % size:
                break
            digits.append(size)
            rest //= size
        if rest > 1 or mode == len(cores) - 1:
            *done, current = _split(current, [*digits, rest], len(result))
            result += done
        elif digits:
            result += _split(current, digits, len(result))
            current = None
    assert current is not None
    return _with_exponent([*result, current], exponent)


def _with_exponent(cores: Sequence[Packed], exponent: int) -> Parts:
    values = _cores.spread([core.values for core in cores], exponent)
    return unpacked([core._replace(values=own) for core, own in zip(cores, values)])


def _merged(first: Packed, second: Packed, mode: int) -> Packed:
    """Two neighbouring cores as one, on the way to the new mode `mode`."""
    size = first.size * second.size
    count = len(first.positions) * len(second.positions)
    shape = first.values.shape[1], second.values.shape[2]
    what = f"The merged core of mode {mode}, of size {size},"
    _checks.require_memory(_COPIES * count * (math.prod(shape) + 1), what, "Merge fewer modes.")
    if size > MAX_MODE_SIZE:
        raise ValueError(f"{what} is above the limit of {MAX_MODE_SIZE}. Merge fewer modes.")
    rows, columns = np.divmod(first.positions, first.size)
    inner_rows, inner_columns = np.divmod(second.positions, second.size)
    corners = (rows * size + columns) * second.size
    positions = np.add.outer(corners, inner_rows * size + inner_columns).ravel()
    values = np.tensordot(first.values, second.values, (2, 1)).swapaxes(1, 2).reshape(-1, *shape)
    # A zero core keeps one position.
    used = np.flatnonzero(values.any(axis=(1, 2)) if values.any() else [True])
    order = used[np.argsort(positions[used])]
    return Packed(size, positions[order], values[order])


def _split(core: Packed, sizes: Sequence[int], first_mode: int) -> list[Packed]:
    """One core as several, to rounding error."""
    if len(sizes) == 1:
        return [core]
    digits = _Digits(core, sizes, first_mode)
    return digits.split(_exactly) or digits.split_by_svd(
        2 * OPERATION_NOISE, [UNLIMITED] * len(sizes)
    )


def _exactly(matrix: Array, bond: int) -> tuple[Array, Array] | None:
    """Merge proportional columns only. That finds the ranks of a stencil with constant
    coefficients, and leaves its entries as they are."""
    found = merged_columns(matrix, _EXACT_RANK)
    return None if found is None else (matrix[:, found[0]], found[1])


class _Digits:
    """The entries of a core, sorted by the digits (i₁, j₁), …, (i_k, j_k) of their positions."""

    def __init__(self, core: Packed, sizes: Sequence[int], first_mode: int) -> None:
        if core.size > MAX_MODE_SIZE:
            raise ValueError(f"The order {core.size} is above the limit of {MAX_MODE_SIZE}.")
        self.sizes = sizes
        self.first_mode = first_mode
        rows, columns = np.divmod(core.positions, core.size)
        keys = self._keys(rows, are_rows=True) + self._keys(columns, are_rows=False)
        order = np.argsort(keys, kind="stable")
        self.keys = keys[order]
        self.values = core.values[order]

    def _keys(self, indices: Array, are_rows: bool) -> Array:
        """The share of row or column indices in the keys."""
        count = math.prod(self.sizes)
        if len(indices) > count:
            return self._keys(np.arange(count), are_rows)[indices]
        keys = np.zeros(len(indices), np.int64)
        place = 1
        for size in reversed(self.sizes):
            indices, digit = np.divmod(indices, size)
            keys += digit * (place * size if are_rows else place)
            place *= size**2
        return keys

    def split(self, factorize: Factorization) -> list[Packed] | None:
        """One core per digit, or None if `factorize` gives up."""
        keys, carry = self.keys, self.values
        cores = []
        for mode in range(len(self.sizes) - 1, 0, -1):
            size = self.sizes[mode]
            prefixes, digits = np.divmod(keys, size**2)
            is_new = np.concatenate([[True], prefixes[1:] != prefixes[:-1]])
            keys = prefixes[is_new]
            positions = np.unique(digits)
            _, rows, rank = carry.shape
            shape = len(keys), rows, len(positions), rank
            _checks.require_memory(
                _COPIES * math.prod(shape) * carry.itemsize // 8,
                f"Splitting off mode {self.first_mode + mode} at rank {rank}",
                "The operator has no low rank in these modes; raise tol, or set max_rank.",
            )
            matrix = np.zeros(shape, carry.dtype)
            matrix[np.cumsum(is_new) - 1, :, np.searchsorted(positions, digits)] = carry
            factors = factorize(matrix.reshape(len(keys) * rows, -1), mode - 1)
            if factors is None:
                return None
            carry = factors[0].reshape(len(keys), rows, -1)
            values = factors[1].reshape(-1, len(positions), rank).transpose(1, 0, 2)
            cores.append(Packed(size, positions, values))
        return [Packed(self.sizes[0], keys, carry), *reversed(cores)]

    def split_by_svd(self, tol: float, ranks: Sequence[int]) -> list[Packed]:
        """The TT-SVD, to the accuracy `tol` relative to the core and with at most these ranks."""
        threshold = tol * norm(self.values) / math.sqrt(len(self.sizes) - 1)

        def truncate(matrix: Array, bond: int) -> tuple[Array, Array]:
            basis, rest = _cores.dominant_columns(matrix.T)
            rank = min(truncation_rank(row_norms(rest), threshold), ranks[bond])
            return rest[:rank].T, basis[:, :rank].T

        return self.split(truncate) or []
