"""A fixed sum Σ_k w_k exp(−t_k L) ≈ L⁻¹, applied to trains and projected onto tangent spaces."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from operator import add

import numpy as np

from .._checks import Array
from ..formats._cores import Cores
from ..formats._train import TensorTrain
from ..manifolds._geometry import Point, geometry_of
from ..manifolds._tangent import Tangent
from ..operators._system import System
from ._exponential_sums import ExponentialSum
from ._protocol import Target
from ._separable import SeparableInverse
from ._summation import rounded_sum


def _weights(separable: SeparableInverse, terms: ExponentialSum) -> Array:
    return terms.weights * np.exp(-separable.floor * terms.times)


def apply_inverse(
    separable: SeparableInverse,
    terms: ExponentialSum,
    cores: Cores,
    tol: float,
    ranks: Sequence[int],
) -> TensorTrain:
    """The exponential sum times a balanced train, rounded to `tol` and at most these ranks."""
    stacks = [
        pencil.exponentials(terms.times, core.reshape(len(core), -1))
        .transpose(1, 0, 2)
        .reshape(-1, *core.shape)
        for pencil, core in zip(separable.pencils, cores)
    ]
    train = rounded_sum(stacks, _weights(separable, terms), Target(tol, ranks))
    return TensorTrain._from_canonical(train)


def project_preconditioned_residual(
    point: Point, system: System, separable: SeparableInverse, terms: ExponentialSum
) -> Tangent:
    """P L⁻¹ (A X − F), one term at a time, so that no residual is formed."""

    def exponential(time: float, mode: int, array: Array) -> Array:
        return separable.pencils[mode].exponentials(np.array([time]), array)[:, 0]

    project = partial(geometry_of(point).project_weighted_residual, point, system)
    pairs = zip(_weights(separable, terms).tolist(), terms.times)
    return reduce(add, (weight * project(partial(exponential, time)) for weight, time in pairs))
