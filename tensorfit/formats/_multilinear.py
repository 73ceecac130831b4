"""Mode products and the higher-order SVD of small dense arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array, TooLargeError, require_memory
from .._clock import checkpoint
from .._linalg import ldexp, magnitudes, row_norms, truncation_rank
from ._cores import dominant_columns

# NumPy 1 allows 32 axes, and the contractions add one.
_MAX_ORDER = 31
TUCKER_REMEDY = (
    "Lower the rank, or use the TT format (TensorTrain, ALSSolver, TTNewtonSolver), "
    "whose cost grows linearly with the order."
)


def require_core(ranks: Sequence[int], copies: int = 1) -> None:
    """Refuse a Tucker core of these ranks if `copies` of it cannot be held."""
    what = f"A Tucker core of order {len(ranks)} and rank {max(ranks)}"
    require_memory(copies * math.prod(ranks), what, TUCKER_REMEDY)
    if len(ranks) > _MAX_ORDER:
        raise TooLargeError(
            f"{what} has more than the {_MAX_ORDER} axes supported. {TUCKER_REMEDY}"
        )


def mode_product(array: Array, matrix: Array, mode: int) -> Array:
    """`array` with `matrix` (m, n_μ) applied along `mode`."""
    checkpoint(2 * array.size * len(matrix))
    shape = array.shape
    before = math.prod(shape[:mode])
    if mode == array.ndim - 1:
        product = array.reshape(before, shape[mode]) @ matrix.T
    else:
        product = matrix @ array.reshape(before, shape[mode], -1)
    return product.reshape(*shape[:mode], len(matrix), *shape[mode + 1 :])


def mode_products(array: Array, matrices: Sequence[Array | None]) -> Array:
    """`array` with one matrix applied along each mode; None leaves a mode alone."""
    for mode, matrix in enumerate(matrices):
        if matrix is not None:
            array = mode_product(array, matrix, mode)
    return array


def matricize(array: Array, mode: int) -> Array:
    """The unfolding (n_μ, product of the other sizes)."""
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def tensorize(matrix: Array, mode: int, shape: Sequence[int]) -> Array:
    """The inverse of `matricize`; the size of `mode` is taken from `matrix`."""
    others = [*shape[:mode], *shape[mode + 1 :]]
    return np.ascontiguousarray(np.moveaxis(matrix.reshape(len(matrix), *others), 0, mode))


def hosvd(
    array: Array, threshold: float | None, ranks: Sequence[int] | None = None
) -> tuple[Array, list[Array]]:
    """The sequentially truncated HOSVD, dropping at most `threshold` in norm in each mode."""
    factors = []
    for mode in range(array.ndim):
        basis, rest = dominant_columns(matricize(array, mode))
        rank = len(rest) if threshold is None else truncation_rank(row_norms(rest), threshold)
        rank = rank if ranks is None else min(rank, ranks[mode])
        factors.append(basis[:, :rank].copy())
        array = tensorize(rest[:rank], mode, array.shape)
    # Later truncations can leave an earlier mode with more indices than the others can fill.
    for mode in range(array.ndim):
        if array.shape[mode] ** 2 > array.size:
            basis, rest = dominant_columns(matricize(array, mode))
            factors[mode], array = factors[mode] @ basis, tensorize(rest, mode, array.shape)
    return array, factors


def split_exponent(array: Array) -> tuple[Array, int]:
    """(a, e) with `array` = a · 2^e and the largest entry of a near one."""
    exponent = math.frexp(magnitudes(array).max())[1]
    return ldexp(array, -exponent), exponent


def can_absorb(array: Array, exponent: int, limit: int) -> bool:
    """Whether `array` · 2^exponent keeps all its digits, and peaks within 2^±limit.

    The smallest entries count too: the other parts of a tensor may weigh them up.
    """
    levels = np.frexp(magnitudes(array[array != 0]))[1]
    if not levels.size:
        return True
    return abs(int(levels.max()) + exponent) < limit and int(levels.min()) + exponent > -960
