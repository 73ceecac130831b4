"""The residuals ‖A X − λ M X‖ / ‖M X‖: of a small block at once, or of one large vector."""

from __future__ import annotations

import math

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, row_norms, triangular_factor
from ..formats._cores import Canonical, truncate_back
from ..formats._train import TensorTrain
from ..operators._application import apply_to_train
from ..operators._dense_tables import parts
from ..operators._residual import norm_or_bound
from ..operators._system import scaled_system
from ..runs._checking import train_check_work
from ..sweeps._groups import has_lines, merge
from ._block import BlockTrain
from ._problem import EigenProblem

# Up to this many entries per vector in a core of A X − λ M X, one plain QR sweep finds all
# residuals. Beyond, it pays to drop the rows that do not matter, one vector at a time.
_PLAIN_ENTRIES = 200_000


def residual_work(problem: EigenProblem, rank: int) -> float:
    """About the work of all residuals at this rank, in the units of a `CheckTimer`."""
    channels = [a.shape[-1] + m.shape[-1] for a, m in zip(*map(parts, problem.tables))]
    return problem.wanted * train_check_work(problem.shape, channels, problem.limits, rank)


def _on_small_groups(problem: EigenProblem, block: BlockTrain) -> tuple[EigenProblem, BlockTrain]:
    """Small groups are exact products of the cores, and leave fewer bonds to factorize at."""
    groups, merged = problem.merged
    if has_lines(groups):
        return problem, block
    return merged, BlockTrain(merge(block.cores, groups, block.mirrored), block.mirrored)


def is_small(problem: EigenProblem, block: BlockTrain) -> bool:
    """Whether `block_residuals` is the faster way."""
    return has_small_cores(*_on_small_groups(problem, block))


def has_small_cores(problem: EigenProblem, block: BlockTrain) -> bool:
    """The same for a block on the modes of this problem, as they are."""
    entries = max(
        core.size * (a.shape[0] + m.shape[0]) * (a.shape[1] + m.shape[1])
        for core, a, m in zip(block.cores, *block.operators(problem))
    )
    return entries <= _PLAIN_ENTRIES * block.cores[-1].shape[2]


def block_residuals(problem: EigenProblem, block: BlockTrain, values: Array) -> Array:
    """Those of all vectors, from the coordinates of A X and M X in one orthonormal basis."""
    problem, block = _on_small_groups(problem, block)
    kernels = problem.kernels
    factors = [np.ones((1, 1, 1), problem.dtype)] * 2
    for core, *own in zip(map(kernels.array, block.cores), *block.operators(problem)):
        lifted = np.concatenate([kernels.lift(f, w.rightward, core) for f, w in zip(factors, own)])
        channels, rows, rank = lifted.shape
        factor = triangular_factor(lifted.transpose(1, 0, 2).reshape(rows, -1))
        joint = kernels.array(factor.reshape(-1, channels, rank).transpose(1, 0, 2))
        factors = [joint[: own[0].shape[1]], joint[own[0].shape[1] :]]
    images, weighted = (factor[0].T for factor in factors)
    return row_norms(images - values[:, None] * weighted) / row_norms(weighted)


def vector_residual(
    problem: EigenProblem, vector: BlockTrain, value: float, guess: float, spent: float
) -> tuple[float, bool]:
    """That of one pair, as of A X = F for F = λ M X; the rest is as in `norm_or_bound`."""
    # F is scaled to norm one, so λ must not be zero. This moves it by less than a rounding error.
    value = math.copysign(max(abs(value), EPSILON / 16), value)
    train = Canonical(vector.cores, vector.values or [], vector.mirrored)
    train = truncate_back(train) if vector.values is None else train
    if problem.mass is None:
        rhs = TensorTrain._from_canonical(train.scaled(value))
    else:
        rhs = apply_to_train(problem.tables[1], vector.to_train()) * value
    system = scaled_system(problem.operator._replace(exponent=0), rhs)
    # `system.from_user` would forget the singular values.
    x = TensorTrain._from_canonical(train.scaled(2.0**-system.exponent / system.factor))
    residual, is_bound = norm_or_bound(system, x, guess, spent, problem.rng)
    return abs(value) * residual, is_bound
