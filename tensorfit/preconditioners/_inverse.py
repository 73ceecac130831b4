"""L⁻¹ ≈ Σ_k w_k exp(−t_k L): a sum of Kronecker products, applied to trains and tangent spaces."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from operator import add

import numpy as np

from .._checks import Array
from .._linalg import row_norms, svd_split, truncation_rank
from ..formats import _cores
from ..formats._cores import Cores
from ..formats._train import TensorTrain
from ..manifolds._geometry import Point, geometry_of
from ..manifolds._tangent import Tangent
from ..operators._system import System
from ._analysis import SeparableInverse
from ._exponential_sums import ExponentialSum

# Terms are added in groups of about this total rank, with a rounding after each group.
_GROUP_RANK = 48


def _weights(separable: SeparableInverse, terms: ExponentialSum) -> Array:
    return terms.weights * np.exp(-separable.floor * terms.times)


def _term_norms(stacks: Sequence[Array]) -> Array:
    """log₂ of the norms of s trains, whose cores are stacked as (s, n, r, r')."""
    gram, levels = np.ones((len(stacks[0]), 1, 1, 1)), np.zeros(len(stacks[0]))
    for stack in stacks:
        shape = len(stack), -1, stack.shape[3]
        gram = (stack.reshape(shape).transpose(0, 2, 1) @ (gram @ stack).reshape(shape))[:, None]
        peaks = np.abs(gram).max(axis=(1, 2, 3), keepdims=True) + 1e-300
        gram, levels = gram / peaks, levels + np.log2(peaks.ravel()) / 2
    return levels


def _mode_basis(stack: Array) -> tuple[Array | None, Array]:
    """A basis for the mode index of stacked cores, if one is much smaller, and the cores in it."""
    count, size = stack.shape[:2]
    if size <= stack[:, 0].size:
        return None, stack
    columns = stack.transpose(1, 0, 2, 3).reshape(size, -1)
    basis, carry = svd_split(columns / (row_norms(columns.T) + 1e-300))
    basis = basis[:, : truncation_rank(row_norms(carry), 1e-15)]
    return basis, (basis.T @ stack.reshape(count, size, -1)).reshape(count, -1, *stack.shape[2:])


def apply_inverse(
    separable: SeparableInverse,
    terms: ExponentialSum,
    cores: Cores,
    tol: float,
    ranks: Sequence[int],
    gain: float = 0.0,
) -> TensorTrain:
    """The exponential sum times a balanced train, rounded to `tol` and at most these ranks.

    With a `gain`, the rounding error is also at most about `tol` / `gain` in absolute terms.
    """
    stacks = [
        pencil.exponentials(terms.times, core.reshape(len(core), -1))
        .transpose(1, 0, 2)
        .reshape(-1, *core.shape)
        for pencil, core in zip(separable.pencils, cores)
    ]
    weights = _weights(separable, terms)
    levels = _term_norms(stacks) + np.log2(weights + 1e-300)
    tol = max(tol / max(gain * float(np.exp2(levels).sum()), 1.0), 1e-15)
    kept = np.flatnonzero(levels >= levels.max() + np.log2(tol / len(levels)))
    bases, stacks = zip(*(_mode_basis(stack[kept]) for stack in stacks))  # type: ignore[assignment]
    trains = [
        [weights[term] * stacks[0][k], *(stack[k] for stack in stacks[1:])]
        for k, term in enumerate(kept)
    ]

    group = max(1, _GROUP_RANK // max(core.shape[2] for core in cores))
    total: list[Cores] = []
    for start in range(0, len(trains), group):
        last = start + group >= len(trains)
        tensor = TensorTrain._from_slices(_cores.add(total + trains[start : start + group]))
        train, exponent = tensor._canonical(
            *((tol, ranks) if last else (tol / 4, [2 * r for r in ranks]))
        )
        train = train.scaled(2.0**exponent)
        total = [train.forward]
    expanded = [
        core if basis is None else np.tensordot(basis, core, 1)
        for basis, core in zip(bases[:: -1 if train.mirrored else 1], train.cores)
    ]
    return TensorTrain._from_canonical(train._replace(cores=expanded))


def project_preconditioned_residual(
    point: Point, system: System, separable: SeparableInverse, terms: ExponentialSum
) -> Tangent:
    """P L⁻¹ (A X − F), one term at a time, so that no residual is formed."""

    def exponential(time: float, mode: int, array: Array) -> Array:
        return separable.pencils[mode].exponentials(np.array([time]), array)[:, 0]

    project = partial(geometry_of(point).project_weighted_residual, point, system)
    pairs = zip(_weights(separable, terms).tolist(), terms.times)
    return reduce(add, (weight * project(partial(exponential, time)) for weight, time in pairs))
