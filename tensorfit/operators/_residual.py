"""The true residual A X − F, without forming it: its norm with an error bound, and its TT-SVD.

A sweep carries a factor C of the Gram matrix of the residual's left part. A QR sweep would carry
all R r + ρ rows of it. Here C is split into the part inside the iterate's own left frame, r rows
that are computed directly, and the part normal to it. Near a solution the normal part is small,
so it loses little by being squared into a Gram matrix, and it has few rows that matter.

Dropping rows lowers the squared norm of the residual by the squared norm of what they multiply.
With w_i bounding the norm of the part right of column i, and D the Gram matrix of those rows,
that is at most (Σ w_i √D_ii)². Rounding errors in the Gram matrix are bounded in the same way;
where they would matter, a QR decomposition takes its place. A channel of the operator that has died
out, such as a narrow Gaussian, is dropped whole, and its bound is added to the norm.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, common_dtype
from .._clock import checkpoint
from .._linalg import (
    EPSILON,
    MODERATE_BITS,
    adjoint,
    norm,
    pivoted_cholesky,
    pivoted_triangular_factor,
    row_norms,
    svd_split,
    triangular_factor,
    truncation_rank,
)
from .._threads import single_blas_thread, user_blas_threads
from ..formats._coercion import as_tensor
from ..formats._cores import Canonical, flip, from_dense, truncate_back, unfold
from ..formats._tensor import Tensor, to_float
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ._dense_tables import parts
from ._environments import BOUNDARY, Environment, lift
from ._exact_residual import meeting_bond, qr_residual
from ._frobenius import channel_bounds
from ._operator import TTOperator, check_operator
from ._projection import in_small_bases
from ._system import MAX_BOUND_BITS, System, SystemCores, scaled_operator, scaled_system
from ._table import Table

# The share of the squared norm that may be uncertain: 0.2% of the norm.
_SQUARE_ERROR = 4e-3
# The error of entry (i, j) of a computed Gram matrix G, relative to √(G_ii G_jj).
_GRAM_ROUNDING = 32 * EPSILON
# Weights above this come from bounds too loose to drop rows by, and all rows are kept.
_LOOSEST_WEIGHT = 1e12
# Weights are raised to this, since the factor is divided by them again.
_SMALLEST_WEIGHT = 1e-100
# The shares of √budget for dropped channels, and for turning a Tucker tensor into a train. Both
# move the norm itself and not its square, so they must be small; larger shares save more work.
_PRUNING_SHARE = 1 / 100
_CONVERSION_SHARE = 1 / 400
# Sweeps that may drop rows, each with a better guess, before one that drops nothing.
_INEXACT_ATTEMPTS = 3
# Up to this many operations per core, a plain QR sweep costs less than the search for rows to drop.
_PLAIN_OPERATIONS = 4e6
# The same for modes up to this size, as the digits of a quantized axis are.
# Their terms cancel, so that few rows can be dropped.
LARGEST_DIGIT = 4
_PLAIN_QUANTIZED = 5e8
# A mode at one end counts as long from this many times the size of the one at the other.
_LONGER_MODE = 4


def _squares(array: Array) -> Array:
    """|a|² of each entry."""
    return (array.conj() * array).real


def _compress_rows(matrix: Array, weights: Array, budget: float) -> tuple[Array, float]:
    """C with few rows and CᴴC ≈ MᴴM.

    The second result bounds the effect of the rest, and is near `budget`.
    """
    if not budget or weights.max() > _LOOSEST_WEIGHT:
        return triangular_factor(matrix), 0.0
    weights = np.maximum(weights, _SMALLEST_WEIGHT)
    checkpoint(matrix.size * len(weights))
    with user_blas_threads(matrix.size * len(weights)):
        gram = adjoint(matrix) @ matrix
    gram *= np.outer(weights, weights)
    squares = gram.diagonal().real
    error = _GRAM_ROUNDING * float(np.sqrt(squares).sum()) ** 2
    if error < budget / 4:
        factor = pivoted_cholesky(gram, budget / (4 * len(gram) ** 2))
        rest = np.maximum(squares - _squares(factor).sum(axis=0), 0)
    else:
        factor = pivoted_triangular_factor(triangular_factor(matrix) * weights)
        rest = np.zeros_like(squares)
        error = 0.0
    tails = np.cumsum(np.vstack([rest, _squares(factor[::-1])]), axis=0)
    losses = np.square(np.sqrt(tails).sum(axis=1))
    dropped = max(int(np.searchsorted(losses, budget - error)) - 1, 0)
    return factor[: len(factor) - dropped] / weights, error + float(losses[dropped])


def _widened(value: float, error: float, shift: float) -> float:
    """The uncertainty of a squared norm, once the norm itself may also be off by `shift`."""
    return error + shift * (4 * math.sqrt(value**2 + error) + shift)


class _Factor(NamedTuple):
    """C at a bond, with the columns of the operator's `channels` that still matter."""

    environment: Environment
    channels: Array

    def table(self, whole: Table) -> tuple[Table, Array]:
        """The part of the next table that the channels feed, and the channels right of it."""
        if len(self.channels) < whole.shape[0]:
            return whole.restricted(self.channels)
        return whole, np.arange(whole.shape[1])

    def pruned(self, weights: Array, allowance: float) -> tuple[_Factor, float]:
        """Without the channels that add at most `allowance` to the norm, and what they add."""
        operator, rhs = self.environment
        sizes = (np.sqrt(_squares(operator).sum(axis=1)) * weights).sum(axis=1)
        kept = (sizes > allowance / len(sizes)) | (sizes == sizes.max())
        factor = _Factor(Environment(operator[kept], rhs), self.channels[kept])
        return factor, float(sizes[~kept].sum())


def _split(lifted: Environment, frame: Array) -> tuple[Array, Array]:
    """The columns of a lifted factor inside a frame (n, r, r'), and their rest."""
    rest = lifted.to_matrix()
    checkpoint(4 * rest.size * frame.shape[2])
    framed = rest.reshape(len(frame), -1, rest.shape[1])[:, : frame.shape[1]]
    inside = adjoint(unfold(frame)) @ unfold(framed)
    framed -= (unfold(frame) @ inside).reshape(framed.shape)
    return inside, rest


def _left_factors(
    cores: SystemCores, train: Canonical, budget: float
) -> tuple[list[_Factor], float, float]:
    """The factor C left of each core, the norm found, and the uncertainty of its square."""
    factors = [_Factor(BOUNDARY, np.zeros(1, dtype=np.intp))]
    error = dropped = 0.0
    for mode, core in enumerate(train.cores[:-1]):
        table, channels = factors[-1].table(cores.tables[mode])
        with user_blas_threads(
            factors[-1].environment.operator.size * len(core) * core.shape[2] * 4
        ):
            inside, rows = _split(lift(factors[-1].environment, table, core, cores.rhs[mode]), core)
        weights = np.outer(cores.operator_bounds[mode][channels], train.values[mode])
        columns = np.concatenate([weights.ravel(), cores.rhs_norms[mode]])
        normal, loss = _compress_rows(rows, columns, budget / len(train.cores))
        factor = _Factor(
            Environment.from_matrix(np.vstack([inside, normal]), *weights.shape), channels
        )
        factor, rest = factor.pruned(weights, _PRUNING_SHARE * math.sqrt(budget) / len(train.cores))
        factors.append(factor)
        error += loss
        dropped += rest
    # The last core is lifted from its own side, where it has no rank.
    last = lift(BOUNDARY, cores.tables[-1].mirrored, flip(train.cores[-1]), flip(cores.rhs[-1]))
    factor = factors[-1]
    right = Environment(last.operator[factor.channels], last.rhs).to_matrix()
    right[:, -last.rhs.shape[1] :] *= -1
    value = norm(factor.environment.to_matrix() @ right.T)
    return factors, value, _widened(value, error, dropped)


def _as_train(
    system: System, tensor: Tensor, allowance: float
) -> tuple[System, Canonical, int, float]:
    """A system, a train and its exponent, whose residual differs by at most the last result."""
    if not isinstance(tensor, TuckerTensor):
        train, exponent = tensor.to_tt()._canonical()
        return system, train, exponent, 0.0
    # The exact TT ranks of a Tucker tensor are products of its ranks, and mostly noise.
    bound = 2.0 ** min(float(channel_bounds(system.forward.tables)[-1][0]), MAX_BOUND_BITS)
    core, factors, exponent = tensor._orthonormal()
    system, factors = in_small_bases(system, factors)
    if abs(exponent) >= MODERATE_BITS:
        # The allowance is no float in the units of the core, so the conversion is exact.
        allowance = 0.0
    threshold = math.ldexp(allowance, -exponent) / (bound * math.sqrt(core.ndim) or 1)
    train = from_dense(core, threshold)
    cores = [np.tensordot(factor, part, 1) for factor, part in zip(factors, train.cores)]
    return system, train._replace(cores=cores), exponent, allowance


def _norm_and_error(system: System, tensor: Tensor, budget: float) -> tuple[float, float, int]:
    """The norm and the uncertainty of its square, in units of 2 to the last result."""
    system, train, exponent, moved = _as_train(
        system, tensor, _CONVERSION_SHARE * math.sqrt(budget)
    )
    level = exponent + math.frexp(train.norm)[1] if train.norm else 0
    # Far beyond the size of F, only A X counts, and it may be no float.
    excess = max(level - MODERATE_BITS, 0)
    train = train.scaled(math.ldexp(1.0, exponent - excess)) if train.norm else train
    cores = system.cores(train.mirrored)
    plain = parts(cores.tables), cores.rhs, train.cores
    bond, operations = meeting_bond(*plain)
    is_quantized = max(map(len, train.cores)) <= LARGEST_DIGIT
    if operations <= (_PLAIN_QUANTIZED if is_quantized else _PLAIN_OPERATIONS) * len(train.cores):
        value, error = qr_residual(*plain, bond), 0.0
    else:
        if len(train.cores[-1]) > _LONGER_MODE * len(train.cores[0]):
            # The bounds that decide on the rows are loosest for a stiff mode, as a long one mostly
            # is. They cover the modes still to come, so that one goes first.
            train = truncate_back(train)
        _, value, error = _left_factors(system.cores(train.mirrored), train, budget)
    return value, _widened(value, error, moved), excess


def residual_norm(system: System, tensor: Tensor, guess: float = 1e-4) -> float:
    """‖A X − F‖ in the system's units, rounded up by at most 0.2%.

    `guess` only sets the work: it is cheapest when close to the result.
    """
    for attempt in range(_INEXACT_ATTEMPTS + 1):
        budget = _SQUARE_ERROR * (guess / 2) ** 2 if attempt < _INEXACT_ATTEMPTS else 0.0
        value, error, excess = _norm_and_error(system, tensor, budget)
        if error <= _SQUARE_ERROR * value**2:
            break
        guess = min(value, guess / 2)
    return to_float(math.sqrt(value**2 + error), excess, "residual")


def residual_train(
    system: System, tensor: Tensor, threshold: float, ranks: Sequence[int]
) -> TensorTrain:
    """The TT-SVD of A X − F to an absolute accuracy `threshold`, with at most these ranks."""
    train, exponent = tensor.to_tt()._canonical()
    train = train.scaled(2.0**exponent)
    factors = _left_factors(system.cores(train.mirrored), train, threshold**2)[0]
    cores = system.cores(not train.mirrored)
    limits = ranks if train.mirrored else ranks[::-1]
    result, values = [], []
    side = BOUNDARY
    for mode, (core, factor) in enumerate(zip(train.cores[::-1], factors[::-1])):
        lifted = lift(side, cores.tables[mode], flip(core), cores.rhs[mode])
        part = Environment(lifted.operator[factor.channels], lifted.rhs).residual(
            factor.environment
        )
        if mode < len(limits):
            basis, carry = svd_split(part)
            sizes = row_norms(carry)
            rank = min(truncation_rank(sizes, threshold / math.sqrt(len(limits))), limits[mode])
            part = basis[:, :rank].copy()
            values.append(sizes[:rank])
            side = lifted.tested(part)
        result.append(part.reshape(len(core), -1, part.shape[1]))
    return TensorTrain._from_canonical(Canonical(common_dtype(result), values, not train.mirrored))


def relative_residual(operator: TTOperator, x: Any, rhs: Any) -> float:
    """The true ‖F − A X‖ / ‖F‖ in the Frobenius norm, without forming A X.

    The result is at most 0.2% above the exact value and not below it, down to the rounding level
    ε ‖A‖ ‖X‖ / ‖F‖. For F = 0 it is 0 if A X = 0, and infinite otherwise.

    Parameters
    ----------
    operator : TTOperator
        The operator A.
    x, rhs : TensorTrain, TuckerTensor or array_like
        The tensors X and F.

    Examples
    --------
    >>> from tensorfit import problems, relative_residual
    >>> operator = problems.laplace(d=20, n=10)
    >>> x = problems.random_rhs(operator.mode_sizes, random_state=0)
    >>> round(relative_residual(operator, 0.75 * x, operator @ x), 2)
    0.25
    """
    rhs = as_tensor(rhs, "rhs", check_operator(operator).mode_sizes)
    operator = operator._sized(rhs.shape)
    x = as_tensor(x, "x", operator.mode_sizes)
    with single_blas_thread():
        system = scaled_system(scaled_operator(operator), rhs)
        if system.is_homogeneous:
            return 0.0 if (operator @ x.to_tt()).log_norm() == -math.inf else math.inf
        return residual_norm(system, system.from_user(x))
