"""Turning a solution into the Tucker format without losing its residual."""

from __future__ import annotations

import math
from collections.abc import Callable

from .._linalg import EPSILON
from ..formats._ranks import Ranks
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor, tucker_from_train
from ..operators._operator import TTOperator
from ..operators._residual import relative_residual

# Each trial aims at this share of the target, and refines by at most the second factor.
_AIM = 0.3
_LARGEST_JUMP = 1e-3


def tucker_within(
    operator: TTOperator,
    train: TensorTrain,
    rhs: Tensor,
    target: float,
    ranks: Ranks,
    expired: Callable[[], bool],
) -> tuple[TuckerTensor, float]:
    """A HOSVD of `train`, ever finer until its residual is at most `target`, and that residual.

    The ranks grow from below, since the exact ones can be as large as the modes. Once the time is
    up, a residual below 1 will do. The result is zero rather than worse in residual and cost.
    """
    tol = min(target, 0.5)
    while True:
        tensor = tucker_from_train(train, max(tol, EPSILON), ranks)
        residual = relative_residual(operator, tensor, rhs)
        is_finest = tol <= EPSILON or tensor.ranks == ranks or math.isinf(residual)
        if residual <= target or is_finest or (residual < 1 and expired()):
            break
        tol *= min(max(_AIM * target / residual, _LARGEST_JUMP), _AIM)
    if residual > 1 and not _lowers_cost(operator, tensor, rhs):
        return 0 * tensor, 1.0
    return tensor, residual


def _lowers_cost(operator: TTOperator, tensor: Tensor, rhs: Tensor) -> bool:
    """Whether ½⟨X, A X⟩ − Re⟨X, F⟩ is below that of zero, for A or, if that is negative, −A."""
    train = tensor.to_tt()
    energy, load = train.inner(operator @ train).real, train.inner(rhs).real
    return math.copysign(1, energy) * (energy / 2 - load) < 0
