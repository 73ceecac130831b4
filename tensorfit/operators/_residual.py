"""The true residual A X − F, without forming it: its norm with an error bound, and its TT-SVD.

`_plan` picks one of three exact ways. Small cores take a plain QR sweep, and large ones the
expansion into inner products where its rounding errors allow; both are in `_exact_residual.py`.
The third way, which drops rows, is here. It serves large modes at any accuracy.

A sweep carries a factor C of the Gram matrix of the residual's left part. A QR sweep would carry
all R r + ρ rows of it. Here C is split into the part inside the iterate's own left frame, r rows
that are computed directly, and the part normal to it. Near a solution the normal part is small,
so it loses little by being squared into a Gram matrix, and it has few rows that matter.

Dropping rows lowers the squared norm of the residual by the squared norm of what they multiply.
With w_i bounding the norm of the part right of column i, and D the Gram matrix of those rows,
that is at most (Σ w_i √D_ii)². The rounding errors of a Gram matrix G are independent, and add
ε Σ w_i² G_ii. Where that would matter, the factor is refined. A channel of the operator that has
died out, such as a narrow Gaussian, is dropped whole, and its bound is added to the norm.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, Literal, NamedTuple

import numpy as np

from .._checks import Array, common_dtype
from .._clock import checkpoint
from .._linalg import (
    EPSILON,
    MODERATE_BITS,
    SMALLEST_NORM,
    adjoint,
    eigh,
    gram_matrix,
    norm,
    pivoted_cholesky,
    pivoted_triangular_factor,
    row_norms,
    svd_split,
    triangular_factor,
    truncation_rank,
)
from .._memory import PIECE_ENTRIES
from .._parallel import each, pieces, thread_count
from .._threads import single_blas_thread
from ..formats._coercion import as_tensor
from ..formats._cores import Canonical, flip, from_dense, truncate_back, unfold
from ..formats._tensor import Tensor, to_float
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ._dense_tables import parts
from ._environments import BOUNDARY, Environment, lift
from ._exact_residual import (
    GRAM_ROUNDING,
    Meeting,
    best_meeting,
    expanded_norm,
    expansion_noise,
    noise_operations,
    qr_norm,
)
from ._frobenius import channel_bounds
from ._operator import TTOperator, check_operator
from ._projection import in_small_bases
from ._residual_cores import ResidualCore, residual_cores
from ._sketch import sketch_operations, sketched_norm
from ._system import MAX_BOUND_BITS, System, SystemCores, scaled_operator, scaled_system
from ._table import Table

# The share of the squared norm that may be uncertain: 0.2% of the norm.
_SQUARE_ERROR = 4e-3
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
# Modes up to this size are taken for the digits of a quantized axis. Their terms cancel, so that
# few rows can be dropped.
LARGEST_DIGIT = 4
# With up to this many channels, a sweep that can drop no row costs about as much as the expansion.
_FEW_CHANNELS = 3
# A mode at one end counts as long from this many times the size of the one at the other.
_LONGER_MODE = 4


def _squares(array: Array) -> Array:
    """|a|² of each entry."""
    return (array.conj() * array).real


def _total(arrays: Iterable[Array]) -> Array:
    return reduce(np.add, arrays)


class _NormalRows:
    """A factor lifted over a core (n, r, r'): its r' rows `inside` that frame, and the rest M.

    M has n rows for each of the factor's. It is made and used in pieces, and never held whole.
    """

    def __init__(self, factor: Environment, table: Table, core: Array, load: Array) -> None:
        self._factor, self._cores = factor, (table, core, load)
        size, rank, columns = core.shape
        rows, width = len(factor.rhs), table.shape[1] * columns + load.shape[2]
        self._operations = float(size * rows * width**2)
        self._pieces = pieces(rows, size * rows * width // PIECE_ENTRIES + 1)
        # The first r rows of the factor are those of the frame.
        framed = [piece for piece in self._pieces if piece.start < rank]
        self._kept = each(self._lifted, framed, self._operations)
        pairs = [
            (unfold(core[:, piece]), lifted[:, : rank - piece.start])
            for piece, lifted in zip(framed, self._kept)
        ]
        operations = 2.0 * core.size * width
        checkpoint(2 * operations)
        self.inside = _total(each(lambda p: adjoint(p[0]) @ unfold(p[1]), pairs, operations))

        def remove(pair: tuple[Array, Array]) -> None:
            frame, part = pair
            part -= (frame @ self.inside).reshape(part.shape)

        each(remove, pairs, operations)

    def _lifted(self, piece: slice) -> Array:
        checkpoint(self._operations / len(self._pieces))
        matrix = lift(self._factor.rows(piece), *self._cores).to_matrix()
        return matrix.reshape(self._cores[0].size, -1, matrix.shape[1])

    def _matrices(self, some: slice) -> Iterator[Array]:
        for index in range(len(self._pieces))[some]:
            is_kept = index < len(self._kept)
            yield unfold(self._kept[index] if is_kept else self._lifted(self._pieces[index]))

    def gram(self, turn: Array | None = None) -> Array:
        """The Gram matrix of M, or of M times a square matrix."""

        def of_share(some: slice) -> Array:
            return _total(
                gram_matrix(m if turn is None else m @ turn) for m in self._matrices(some)
            )

        count = min(thread_count(self._operations), len(self._pieces))
        shares = [slice(first, None, count) for first in range(count)]
        return _total(each(of_share, shares, self._operations))

    def refined_factor(self, gram: Array) -> Array:
        """C with CᴴC = MᴴM as exactly as from a QR decomposition, given the Gram matrix of M.

        Turned by its eigenvectors, the columns are nearly orthogonal, and lose nothing by squaring.
        """
        sizes = np.sqrt(gram.diagonal().real) + SMALLEST_NORM
        vectors = eigh(gram / sizes / sizes[:, None])[1]
        second = self.gram(vectors / sizes[:, None])
        turned = np.sqrt(second.diagonal().real) + SMALLEST_NORM
        factor = pivoted_cholesky(second / turned / turned[:, None], EPSILON) * turned
        return factor @ (adjoint(vectors) * sizes)

    def triangle(self) -> Array:
        """The triangular factor of M."""
        stack: list[Array] = []
        for matrix in self._matrices(slice(None)):
            stack.append(matrix)
            # Each decomposition repeats the work on the triangle before, so it waits for rows.
            if sum(map(len, stack)) > 4 * matrix.shape[1]:
                stack = [triangular_factor(np.vstack(stack))]
        return triangular_factor(np.vstack(stack))


def _compress_rows(rows: _NormalRows, weights: Array, budget: float) -> tuple[Array, float]:
    """C with few rows and CᴴC ≈ MᴴM.

    The second result bounds the effect of the rest, and is near `budget`.
    """
    if not budget or weights.max() > _LOOSEST_WEIGHT:
        return rows.triangle(), 0.0
    weights = np.maximum(weights, _SMALLEST_WEIGHT)
    gram = rows.gram()
    squares = gram.diagonal().real * weights**2
    error = GRAM_ROUNDING * float(squares.sum())
    if error < budget / 4:
        factor = pivoted_cholesky(gram * np.outer(weights, weights), budget / (4 * len(gram) ** 2))
        rest = np.maximum(squares - _squares(factor).sum(axis=0), 0)
    else:
        factor = pivoted_triangular_factor(rows.refined_factor(gram) * weights)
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


def _left_factors(
    cores: SystemCores, train: Canonical, budget: float
) -> tuple[list[_Factor], float, float]:
    """The factor C left of each core, the norm found, and the uncertainty of its square."""
    factors = [_Factor(BOUNDARY, np.zeros(1, dtype=np.intp))]
    error = dropped = 0.0
    for mode, core in enumerate(train.cores[:-1]):
        table, channels = factors[-1].table(cores.tables[mode])
        rows = _NormalRows(factors[-1].environment, table, core, cores.rhs[mode])
        weights = np.outer(cores.operator_bounds[mode][channels], train.values[mode])
        columns = np.concatenate([weights.ravel(), cores.rhs_norms[mode]])
        normal, loss = _compress_rows(rows, columns, budget / len(train.cores))
        factor = _Factor(
            Environment.from_matrix(np.vstack([rows.inside, normal]), *weights.shape), channels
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


class _Scaled(NamedTuple):
    """A system and a train, whose residual is 2^−`excess` that of the tensor, within `moved`."""

    system: System
    train: Canonical
    excess: int
    moved: float

    @property
    def cores(self) -> list[ResidualCore]:
        """The cores of the residual."""
        cores = self.system.cores(self.train.mirrored)
        return residual_cores(parts(cores.tables), cores.rhs, self.train.cores)


def _scaled(system: System, tensor: Tensor, budget: float) -> _Scaled:
    system, train, exponent, moved = _as_train(
        system, tensor, _CONVERSION_SHARE * math.sqrt(budget)
    )
    level = exponent + math.frexp(train.norm)[1] if train.norm else 0
    # Far beyond the size of F, only A X counts, and it may be no float.
    excess = max(level - MODERATE_BITS, 0)
    train = train.scaled(math.ldexp(1.0, exponent - excess)) if train.norm else train
    return _Scaled(system, train, excess, moved)


def _expansion(
    cores: Sequence[ResidualCore], budget: float, rival: float
) -> tuple[Meeting, float] | None:
    """How to expand the squared norm, and the rounding error of that.

    None if the error is too large, or if this saves little of the `rival`'s operations.
    """
    # The budget is for half the guess. This error is not made to fill it, and needs no such margin.
    allowed = 4 * budget
    # The terms are at least as large as F, whose norm is one.
    if allowed < GRAM_ROUNDING:
        return None
    meeting = best_meeting(cores, expands=True)
    # The estimate of the error may be in vain, so it counts twice.
    if meeting.operations + 2 * noise_operations(cores) > rival:
        return None
    noise = expansion_noise(cores, meeting.bond)
    return (meeting, noise) if noise < allowed else None


def _dropping_operations(cores: Sequence[ResidualCore]) -> float:
    """The least that `_left_factors` costs: it keeps the frame's rows, and half as many more."""
    per_row = (c.column_operations + 2 * c.weight * c.size * c.width**2 for c in cores[:-1])
    return sum(1.5 * core.core.shape[1] * work for core, work in zip(cores, per_row))


class _Plan(NamedTuple):
    """A `method`, its meeting, and for the expansion its rounding error."""

    method: Literal["qr", "expansion", "dropping"]
    meeting: Meeting
    noise: float = 0.0


def _plan(cores: Sequence[ResidualCore], budget: float) -> _Plan:
    """The cheapest way to a squared norm whose uncertainty meets the `budget`."""
    plain = best_meeting(cores, expands=False)
    dropping = _dropping_operations(cores)
    if plain.operations <= max(_PLAIN_OPERATIONS * len(cores), dropping):
        return _Plan("qr", plain)
    is_quantized = max(core.size for core in cores) <= LARGEST_DIGIT
    has_few_channels = max(core.channels[1] for core in cores) <= _FEW_CHANNELS
    if is_quantized or not has_few_channels:
        expansion = _expansion(cores, budget, plain.operations)
        if expansion is not None:
            return _Plan("expansion", *expansion)
    if is_quantized:
        return _Plan("qr", plain)
    # Near a solution few rows can be dropped, but Gram matrices take less than half the time.
    return _Plan("dropping", Meeting(len(cores), plain.operations / 2))


def _norm_and_error(scaled: _Scaled, budget: float) -> tuple[float, float]:
    """The norm, and the uncertainty of its square."""
    system, train, cores = scaled.system, scaled.train, scaled.cores
    method, meeting, noise = _plan(cores, budget)
    if method != "dropping":
        return (qr_norm if method == "qr" else expanded_norm)(cores, meeting.bond), noise
    if len(train.cores[-1]) > _LONGER_MODE * len(train.cores[0]):
        # The bounds that decide on the rows are loosest for a stiff mode, as a long one mostly is.
        # They cover the modes still to come, so that one goes first.
        train = truncate_back(train)
    return _left_factors(system.cores(train.mirrored), train, budget)[1:]


def _budget(guess: float) -> float:
    """The uncertainty to allow in the square of a norm that is expected near `guess`."""
    return _SQUARE_ERROR * (guess / 2) ** 2


class Sketch:
    """The residual of a train, for when its exact norm may be too costly."""

    def __init__(self, system: System, tensor: Tensor, guess: float) -> None:
        self._scaled = _scaled(system, tensor, 0.0)
        self._cores = self._scaled.cores
        self._guess = guess
        self.operations = sketch_operations(self._cores)

    @cached_property
    def exact_operations(self) -> float:
        """About the operations of `residual_norm`."""
        return _plan(self._cores, _budget(self._guess)).meeting.operations

    def estimate(self, rng: np.random.Generator) -> float:
        """‖A X − F‖, to within the factor `MARGIN` of `_sketch.py`."""
        return to_float(sketched_norm(self._cores, rng), self._scaled.excess, "residual")


def residual_norm(system: System, tensor: Tensor, guess: float = 1e-4) -> float:
    """‖A X − F‖ in the system's units, rounded up by at most 0.2%.

    `guess` only sets the work: it is cheapest when close to the result.
    """
    for attempt in range(_INEXACT_ATTEMPTS + 1):
        budget = _budget(guess) if attempt < _INEXACT_ATTEMPTS else 0.0
        scaled = _scaled(system, tensor, budget)
        value, error = _norm_and_error(scaled, budget)
        error = _widened(value, error, scaled.moved)
        if error <= _SQUARE_ERROR * value**2:
            break
        guess = min(value, guess / 2)
    return to_float(math.sqrt(value**2 + error), scaled.excess, "residual")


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
