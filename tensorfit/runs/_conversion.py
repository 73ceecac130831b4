"""Turning a solution into the Tucker format without losing its residual."""

from __future__ import annotations

import math

from ..formats._ranks import Ranks
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor, tucker_from_train
from ..operators._operator import TTOperator
from ..operators._residual import relative_residual


def tucker_within(
    operator: TTOperator, train: TensorTrain, rhs: Tensor, target: float, ranks: Ranks
) -> tuple[TuckerTensor, float]:
    """A HOSVD of `train`, ever finer until its residual is at most `target`, and that residual.

    The ranks grow from below, since the exact ones can be as large as the modes.
    """
    tol = min(target, 0.5)
    while True:
        tensor = tucker_from_train(train, max(tol, 1e-16), ranks)
        residual = relative_residual(operator, tensor, rhs)
        if residual <= target or tol <= 1e-16 or tensor.ranks == ranks or math.isinf(residual):
            return tensor, residual
        tol *= min(max(0.3 * target / residual, 1e-3), 0.3)
