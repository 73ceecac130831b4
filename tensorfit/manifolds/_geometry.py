"""The two geometries behind one set of names, so that one descent loop serves both."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..formats._ranks import Ranks, train_ranks, tucker_ranks
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor, tucker_from_train
from ..operators._system import System
from . import _train, _train_cost, _tucker, _tucker_cost
from ._tangent import Linearization, ModeMap, Tangent
from ._train import TrainPoint
from ._tucker import TuckerPoint

Point = TrainPoint | TuckerPoint


@dataclass(frozen=True)
class Geometry:
    """The functions of one manifold. Ranks are the d - 1 inner ones for TT, all d for Tucker."""

    ranks: Callable[[Any, Sequence[int], str], Ranks]
    rounded: Callable[[Tensor, float, Ranks], Tensor]
    from_tensor: Callable[[Tensor], Point]
    project: Callable[[Any, Tensor], Tangent]
    embed: Callable[[Any, Tangent], Tensor]
    retract: Callable[[Any, Tangent, float], Point]
    linearize: Callable[[Any, System], Linearization]
    project_weighted_residual: Callable[[Any, System, ModeMap], Tangent]


def _rounded_train(tensor: Tensor, tol: float, ranks: Ranks) -> TensorTrain:
    train, exponent = tensor.to_tt()._canonical(tol, ranks)
    return TensorTrain._from_canonical(train.scaled(2.0**exponent))


def _rounded_tucker(tensor: Tensor, tol: float, ranks: Ranks) -> TuckerTensor:
    if isinstance(tensor, TensorTrain):
        tensor, tol = tucker_from_train(tensor, tol, ranks), 0.0
    return tensor.to_tucker().round(tol, ranks)


TRAIN = Geometry(
    train_ranks,
    _rounded_train,
    _train.from_tensor,
    _train.project,
    _train.embed,
    _train.retract,
    _train_cost.linearize,
    _train_cost.project_weighted_residual,
)
TUCKER = Geometry(
    tucker_ranks,
    _rounded_tucker,
    _tucker.from_tensor,
    _tucker.project,
    _tucker.embed,
    _tucker.retract,
    _tucker_cost.linearize,
    _tucker_cost.project_weighted_residual,
)


def geometry_of(value: Point | Tensor) -> Geometry:
    """The geometry that a point or a tensor belongs to."""
    return TUCKER if isinstance(value, TuckerPoint | TuckerTensor) else TRAIN
