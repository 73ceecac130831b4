"""Block-Jacobi preconditioners for P L P on the tangent space of a train."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import Array
from .._linalg import LinearMap, adjoint
from ..formats._cores import flip, times, unfold
from ..manifolds._tangent import Tangent
from ..manifolds._train import TrainPoint, gauged
from ._pencil import Pencil
from ._protocol import environments
from ._separable import SeparableInverse, SumEnvironment
from ._spectrum import Spectrum

TangentMap = Callable[[Tangent], Tangent]
# The environments of L left and right of each core.
Around = tuple[list[SumEnvironment], list[SumEnvironment]]


def _around_cores(point: TrainPoint, separable: SeparableInverse) -> Around:
    """The environments left and right of each core."""
    lefts = environments(separable, point.left, False)
    return lefts, environments(separable, point.back, True)[::-1]


def overlapping(
    point: TrainPoint, separable: SeparableInverse, corrected: bool, around: Around | None = None
) -> TangentMap:
    """Σ_μ (P̂_μ L P̂_μ)⁻¹ P̂_μ, where P̂_μ projects onto all changes of core μ.

    Neighbouring subspaces share the changes of the r × r matrix at their bond, and all of them
    hold X, so the plain sum has eigenvalues up to d. With `corrected`, the inverse on each shared
    subspace is subtracted once. The sum stays positive definite, since each difference is the
    inverse of L on the L-orthogonal complement of a shared subspace.
    """
    lefts, rights = around or _around_cores(point, separable)
    last = len(lefts) - 1
    on_cores = [separable.local_inverse(lefts[m], m, rights[m]) for m in range(last + 1)]
    on_bonds = [separable.bond_inverse(lefts[m + 1], rights[m]) for m in range(last)]

    def apply(tangent: Tangent) -> Tangent:
        result = Tangent._empty(tangent.shapes, np.result_type(tangent.data, point.left[-1]))
        parts = result.parts
        # From the right: add to each part what the later parts have in its subspace.
        shared = [np.zeros((1, 1))]
        for mode in range(last, -1, -1):
            whole = tangent.parts[mode] + times(point.left[mode], shared[-1])
            parts[mode][:] = on_cores[mode](whole)
            shared.append(unfold(flip(whole)).T @ unfold(point.back[last - mode]).conj())
        # From the left: pass on to the next part what violates the gauge.
        for mode in range(last):
            carry = adjoint(unfold(point.left[mode])) @ unfold(parts[mode])
            parts[mode] -= times(point.left[mode], carry)
            if corrected:
                carry -= on_bonds[mode](shared[last - mode])
            parts[mode + 1] += carry @ point.right[mode + 1]
        return result

    return apply


def _constrained_inverse(
    left: Spectrum, pencil: Pencil, right: Spectrum, floor: complex, frame: Array
) -> LinearMap:
    """The inverse of L on the cores orthogonal to `frame`: a saddle point system per column."""
    size, rows, columns = frame.shape
    shifts = (right.values[:, None] + left.values).ravel() + floor
    solve = pencil.solver.factorize(pencil.solver.nearby(shifts))
    basis = left.forth @ frame
    solved = solve(np.tile(basis, (1, columns, 1))).reshape(size, columns, rows, columns)
    schur = adjoint(unfold(basis)) @ solved.transpose(1, 0, 2, 3).reshape(columns, -1, columns)
    inverse_schur = np.linalg.inv(schur)

    def unconstrained(core: Array) -> Array:
        return flip(solve(flip(core).reshape(size, -1, 1)).reshape(size, columns, rows))

    def inverse(core: Array) -> Array:
        rotated = left.forth @ times(core, right.forth.T)
        violation = unfold(unconstrained(rotated)).T @ unfold(basis).conj()
        multipliers = (inverse_schur @ violation[:, :, None])[:, :, 0]
        solved = unconstrained(rotated - times(basis, multipliers.T))
        return times(left.back @ solved, right.back.T)

    return inverse


def block_diagonal(
    point: TrainPoint, separable: SeparableInverse, around: Around | None = None
) -> TangentMap:
    """Σ_μ (P_μ L P_μ)⁻¹ P_μ, where P_μ projects onto the gauged changes of core μ."""
    lefts, rights = around or _around_cores(point, separable)
    inverses = [
        _constrained_inverse(left.spectrum, pencil, right.spectrum, separable.floor, frame)
        for left, pencil, right, frame in zip(lefts, separable.pencils, rights, point.left[:-1])
    ]
    inverses.append(separable.local_inverse(lefts[-1], len(inverses), rights[-1]))
    return lambda tangent: gauged(
        point, [solve(part) for solve, part in zip(inverses, tangent.parts)]
    )
