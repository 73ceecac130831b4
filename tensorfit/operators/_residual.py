"""The true residual A X − F, without forming it: its norm with an error bound, and its TT-SVD.

There are two exact ways. `_split_residual.py` is the fast one for large cores. `_qr_residual.py`
serves small ones, and those for which the first is too inexact.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from functools import reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, common_dtype
from .._clock import SPEED, seconds_left
from .._linalg import (
    MODERATE_BITS,
    OPERATION_NOISE,
    ldexp,
    row_norms,
    svd_split,
    truncation_rank,
)
from .._threads import single_blas_thread
from ..formats._coercion import as_tensor
from ..formats._cores import Canonical, balance, from_dense
from ..formats._tensor import Tensor, to_float
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ._dense_tables import parts
from ._frobenius import channel_bounds
from ._operator import TTOperator, check_operator
from ._projection import in_small_bases
from ._qr_residual import qr_factors, qr_meeting, qr_norm
from ._residual_cores import LAST_FACTOR, ResidualCore, mirror, residual_cores
from ._sketch import MARGIN, sketch_operations, sketched_norm
from ._split_residual import sides, split_meetings, split_norm, widened
from ._system import MAX_BOUND_BITS, System, scaled_operator, scaled_system

# The share of the squared norm that may be uncertain: 0.2% of the norm.
_SQUARE_ERROR = 4e-3
# The share of √budget for turning a Tucker tensor into a train. That moves the norm itself and not
# its square, so it must be small; a larger share saves more work.
_CONVERSION_SHARE = 1 / 400
# Attempts that may be inexact, each with a better guess, before one that is exact to rounding.
_INEXACT_ATTEMPTS = 3
# Up to this many operations per core, a plain QR sweep costs less than the calls of a split one.
_PLAIN_OPERATIONS = 4e6
# Forecasts of work are rough, and in doubt the true residual is computed.
_BENEFIT_OF_DOUBT = 1.25
# A sketch must be forecast to save this factor: its thin products and SVDs run slowly.
_SAVING = 3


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

    @property
    def norms(self) -> list[tuple[Array, Array]]:
        """At each inner bond, the norms of the parts of X and of F right of it."""
        return list(zip(self.train.values, self.system.cores(self.train.mirrored).rhs_norms))


def _scaled(system: System, tensor: Tensor, budget: float) -> _Scaled:
    system, train, exponent, moved = _as_train(
        system, tensor, _CONVERSION_SHARE * math.sqrt(budget)
    )
    level = exponent + math.frexp(train.norm)[1] if train.norm else 0
    # Far beyond the size of F, only A X counts, and it may be no float.
    excess = max(level - MODERATE_BITS, 0)
    train = train.scaled(math.ldexp(1.0, exponent - excess)) if train.norm else train
    return _Scaled(system, train, excess, moved)


def _norm_and_error(scaled: _Scaled, budget: float, most: float) -> tuple[float, float] | None:
    """The norm and the uncertainty of its square; None if that takes over `most` operations."""
    cores = scaled.cores
    plain = qr_meeting(cores)
    if budget and plain.operations > _PLAIN_OPERATIONS * len(cores):
        meetings = split_meetings(cores)
        operations, bond = min(meetings)
        if operations <= min(most, plain.operations):
            # A sweep that gives up early may still have come far enough.
            reached = enumerate(islice(sides(cores, scaled.norms, budget), bond + 1))
            ((bond, side),) = deque(reached, maxlen=1)
            if bond >= meetings[0].bond:
                return split_norm(side, cores[bond:])
    return (qr_norm(cores, plain.bond), 0.0) if plain.operations <= most else None


def _is_blurred(scaled: _Scaled, tensor: TensorTrain, value: float) -> bool:
    """Whether the orthogonalization of a train may have changed this norm of its residual.

    It adds an error of ε ‖X‖ to all entries alike. On a graded mesh, A is largest where X is
    smallest, and the error can then be many digits above the residual of the given cores.
    """
    if tensor._known_canonical is not None:
        return False
    with np.errstate(all="ignore"):
        bound = reduce(np.matmul, (core.block_bounds for core in scaled.cores)).item()
    # A bound that has overflowed may be NaN, and rules nothing out.
    return not OPERATION_NOISE * bound * scaled.train.norm <= math.sqrt(_SQUARE_ERROR) * value


def _norm_as_given(scaled: _Scaled, tensor: TensorTrain, most: float) -> float | None:
    """The norm from cores scaled by powers of two alone; None if over `most` operations."""
    (*first, last), exponent = balance(tensor._slices)
    system, train = scaled.system.forward, [*first, ldexp(last, exponent - scaled.excess)]
    cores = residual_cores(parts(system.tables), system.rhs, train)
    operations, bond = qr_meeting(cores)
    return qr_norm(cores, bond) if operations <= most else None


def norm_within(system: System, tensor: Tensor, guess: float, most: float) -> float | None:
    """`residual_norm`, or None if that takes more than `most` operations."""
    for attempt in range(_INEXACT_ATTEMPTS + 1):
        # The uncertainty to allow in the square. The norm may turn out to be half the guess.
        budget = _SQUARE_ERROR * (guess / 2) ** 2 if attempt < _INEXACT_ATTEMPTS else 0.0
        scaled = _scaled(system, tensor, budget)
        if (result := _norm_and_error(scaled, budget, most)) is None:
            return None
        value, error = result[0], widened(*result, scaled.moved)
        if error <= _SQUARE_ERROR * value**2:
            break
        guess = min(value, guess / 2)
    value = math.sqrt(value**2 + error)
    if isinstance(tensor, TensorTrain) and _is_blurred(scaled, tensor, value):
        sharp = _norm_as_given(scaled, tensor, most)
        value = value if sharp is None else sharp
    return to_float(value, scaled.excess, "residual")


def residual_norm(system: System, tensor: Tensor, guess: float = 1e-4) -> float:
    """‖A X − F‖ in the system's units, rounded up by at most 0.2%.

    `guess` only sets the work: it is cheapest when close to the result.
    """
    result = norm_within(system, tensor, guess, math.inf)
    assert result is not None
    return result


def exact_operations(system: System, tensor: Tensor) -> float:
    """The least that `residual_norm` is forecast to take."""
    cores = _scaled(system, tensor, 0.0).cores
    return min(qr_meeting(cores).operations, min(split_meetings(cores)).operations)


def affordable(spent: float) -> float:
    """The operations that a true residual may take: those `spent`, if there is ample time."""
    return min(_BENEFIT_OF_DOUBT * spent, SPEED * seconds_left() / 2)


def norm_or_bound(
    system: System, tensor: Tensor, guess: float, spent: float, rng: np.random.Generator
) -> tuple[float, bool]:
    """`residual_norm`; or a bound from a sketch, and True, if that costs more than was `spent`."""
    scaled = _scaled(system, tensor, 0.0)
    operations = sketch_operations(cores := scaled.cores)
    most = max(affordable(max(spent, _SAVING * operations)), operations)
    if (exact := norm_within(system, tensor, guess, most)) is not None:
        return exact, False
    return MARGIN * to_float(sketched_norm(cores, rng), scaled.excess, "residual"), True


def residual_train(
    system: System, tensor: Tensor, threshold: float, ranks: Sequence[int]
) -> TensorTrain:
    """The TT-SVD of A X − F to an absolute accuracy `threshold`, with at most these ranks."""
    train, exponent = tensor.to_tt()._canonical()
    scaled = _Scaled(system, train.scaled(2.0**exponent), 0, 0.0)
    cores, loss = scaled.cores, threshold**2 / 2
    factors = [side.factor(loss / len(cores)) for side in sides(cores, scaled.norms, loss)]
    if len(factors) < len(cores):
        factors = list(qr_factors(cores[:-1]))
    limits = ranks if train.mirrored else ranks[::-1]
    result, values, right = [], [], LAST_FACTOR
    for mode, (core, factor) in enumerate(zip(mirror(cores), factors[::-1])):
        lifted = core.lifted(right)
        part = lifted.T @ factor
        if mode < len(limits):
            basis, carry = svd_split(part)
            sizes = row_norms(carry)
            rank = min(truncation_rank(sizes, threshold / math.sqrt(len(limits))), limits[mode])
            part = basis[:, :rank].copy()
            values.append(sizes[:rank])
            right = lifted @ part.conj()
        result.append(part.reshape(core.size, -1, part.shape[1]))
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
