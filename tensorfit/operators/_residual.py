"""The true residual A X − F, without forming it: its norm with an error bound, and its TT-SVD.

`_plan` picks one of three exact ways. Small cores take a plain QR sweep, and large ones the
expansion into inner products where its rounding errors allow; both are in `_exact_residual.py`.
The third way, in `_dropped_rows.py`, serves large modes at any accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from .._checks import common_dtype
from .._linalg import (
    MODERATE_BITS,
    row_norms,
    svd_split,
    truncation_rank,
)
from .._threads import single_blas_thread
from ..formats._coercion import as_tensor
from ..formats._cores import Canonical, flip, from_dense, truncate_back
from ..formats._tensor import Tensor, to_float
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ._dense_tables import parts
from ._dropped_rows import left_factors, widened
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
from ._system import MAX_BOUND_BITS, System, scaled_operator, scaled_system

# The share of the squared norm that may be uncertain: 0.2% of the norm.
_SQUARE_ERROR = 4e-3
# The share of √budget for turning a Tucker tensor into a train. That moves the norm itself and not
# its square, so it must be small; a larger share saves more work.
_CONVERSION_SHARE = 1 / 400
# Sweeps that may drop rows, each with a better guess, before one that drops nothing.
_INEXACT_ATTEMPTS = 3
# Up to this many operations per core, a plain QR sweep costs less than planning any other way.
_PLAIN_OPERATIONS = 4e6
# Modes up to this size are taken for the digits of a quantized axis. Their terms cancel, so that
# few rows can be dropped.
LARGEST_DIGIT = 4
# With up to this many channels, a sweep that can drop no row costs about as much as the expansion.
_FEW_CHANNELS = 3
# A mode at one end counts as long from this many times the size of the one at the other.
_LONGER_MODE = 4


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
    """The least that `left_factors` costs: it keeps the frame's rows, and half as many more."""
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
    return left_factors(system.cores(train.mirrored), train, budget)[1:]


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
        error = widened(value, error, scaled.moved)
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
    factors = left_factors(system.cores(train.mirrored), train, threshold**2)[0]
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
