"""Block-Jacobi preconditioners for P L P on the tangent space of a train."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import Array
from .._linalg import LinearMap
from ..formats._cores import flip, times, unfold
from ..manifolds._tangent import Tangent
from ..manifolds._train import TrainPoint, gauged
from ._analysis import SeparableInverse
from ._local import Spectrum, local_inverse, sides
from ._pencil import Pencil

Preconditioner = Callable[[Tangent], Tangent]


def _spectra(
    point: TrainPoint, separable: SeparableInverse
) -> tuple[list[Spectrum], list[Spectrum]]:
    """The spectra left and right of each core."""
    lefts, rights = sides(separable, point.left, False), sides(separable, point.back, True)
    return [side.spectrum for side in lefts], [side.spectrum for side in reversed(rights)]


def overlapping(point: TrainPoint, separable: SeparableInverse, corrected: bool) -> Preconditioner:
    """Σ_μ (P̂_μ L P̂_μ)⁻¹ P̂_μ, where P̂_μ projects onto all changes of core μ.

    Neighbouring subspaces share the changes of the r × r matrix at their bond, and all of them
    hold X, so the plain sum has eigenvalues up to d. With `corrected`, the inverse on each shared
    subspace is subtracted once. The sum stays positive definite, since each difference is the
    inverse of L on the L-orthogonal complement of a shared subspace.
    """
    lefts, rights = _spectra(point, separable)
    inverses = [
        local_inverse(*triple, separable.floor) for triple in zip(lefts, separable.pencils, rights)
    ]
    last = len(inverses) - 1

    def on_bond(left: Spectrum, right: Spectrum, matrix: Array) -> Array:
        scaled = (
            left.forth
            @ matrix
            @ right.back
            / (left.values[:, None] + right.values + separable.floor)
        )
        return left.back @ scaled @ right.forth

    def apply(tangent: Tangent) -> Tangent:
        # From the right: add to each part what the later parts have in its subspace.
        result, shared = Tangent._empty(tangent.shapes), [np.zeros((1, 1))]
        parts = result.parts
        for mode in range(last, -1, -1):
            whole = tangent.parts[mode] + times(point.left[mode], shared[-1])
            parts[mode][:] = inverses[mode](whole)
            shared.append(unfold(flip(whole)).T @ unfold(point.back[last - mode]))
        # From the left: pass on to the next part what violates the gauge.
        for mode in range(last):
            carry = unfold(point.left[mode]).T @ unfold(parts[mode])
            parts[mode] -= times(point.left[mode], carry)
            if corrected:
                carry -= on_bond(lefts[mode + 1], rights[mode], shared[last - mode])
            parts[mode + 1] += carry @ point.right[mode + 1]
        return result

    return apply


def _constrained_inverse(
    left: Spectrum, pencil: Pencil, right: Spectrum, floor: float, frame: Array
) -> LinearMap:
    """The inverse of L on the cores orthogonal to `frame`: a saddle point system per column."""
    size, rows, columns = frame.shape
    solve = pencil.solver.factorize((right.values[:, None] + left.values).ravel() + floor)
    basis = left.forth @ frame
    solved = solve(np.tile(basis, (1, columns, 1))).reshape(size, columns, rows, columns)
    schur = unfold(basis).T @ solved.transpose(1, 0, 2, 3).reshape(columns, -1, columns)
    inverse_schur = np.linalg.inv(schur)

    def unconstrained(core: Array) -> Array:
        return flip(solve(flip(core).reshape(size, -1, 1)).reshape(size, columns, rows))

    def inverse(core: Array) -> Array:
        rotated = left.forth @ times(core, right.back)
        violation = unfold(unconstrained(rotated)).T @ unfold(basis)
        multipliers = (inverse_schur @ violation[:, :, None])[:, :, 0]
        return times(left.back @ unconstrained(rotated - times(basis, multipliers.T)), right.forth)

    return inverse


def block_diagonal(point: TrainPoint, separable: SeparableInverse) -> Preconditioner:
    """Σ_μ (P_μ L P_μ)⁻¹ P_μ, where P_μ projects onto the gauged changes of core μ."""
    lefts, rights = _spectra(point, separable)
    *inner, outer = zip(lefts, separable.pencils, rights)
    inverses = [
        _constrained_inverse(*t, separable.floor, frame) for t, frame in zip(inner, point.left)
    ]
    inverses.append(local_inverse(*outer, separable.floor))
    return lambda tangent: gauged(
        point, [solve(part) for solve, part in zip(inverses, tangent.parts)]
    )
