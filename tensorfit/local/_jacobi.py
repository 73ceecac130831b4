"""Block Jacobi for a local operator B = Σ_ab W_ab ⊗ L_a ⊗ R_b, made from B itself.

Each environment is brought close to diagonal by a change of basis, and what stays off the diagonal
is dropped. That leaves one n × n block per pair of basis vectors, as sparse as the W_ab.

The basis comes from two partial traces of B over the other two indices: a smooth one, weighted by
the present core, and a rough one, weighted evenly. Their generalized eigenvectors diagonalize every
environment that spans two matrices. So the result is exact for a Kronecker sum, with any masses and
shifts, and follows the coefficients of other operators without depending on the mesh.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.linalg

from .._checks import Array
from .._linalg import adjoint, eigh, is_complex, norm
from ..kernels._bands import change_bases
from ._blocks import block_solver
from ._operator import LocalOperator
from ._operator_core import OperatorCore
from ._single import as_unit, to_single
from ._site import Basis


def partial_traces(
    own: Array, core: OperatorCore, far: Array, fibres: Array
) -> tuple[Array, Array]:
    """The smooth and the rough partial trace on the side `own`, which the core's channels lead to.

    `far` is the environment on the core's other side, and `fibres` (n, r) the smooth weight there.
    """
    rank, (size, far_rank) = own.shape[2], fibres.shape
    lifted = core.kernels.lift(far, core.rightward, fibres.reshape(size, far_rank, 1))
    framed = lifted.reshape(len(lifted), size, -1)[:, :, :far_rank]
    smooth = framed.reshape(len(lifted), -1).dot(fibres.ravel().conj())
    rough = far.diagonal(0, 1, 2).sum(axis=1).dot(core.ramped_traces)
    pair = np.array([smooth, rough]).dot(own[:, :rank].reshape(len(own), -1))
    return pair[0].reshape(rank, rank), pair[1].reshape(rank, rank)


def in_basis(environment: Array, forth: Array, back: Array) -> Basis:
    """These vectors, with the diagonals that they give an environment."""
    framed = environment[:, : len(back)]
    diagonals = ((forth @ framed) * back.T).sum(axis=2)
    return Basis(np.ascontiguousarray(forth), np.ascontiguousarray(back), diagonals)


def _hermitian_part(matrix: Array) -> Array:
    """The Hermitian part of a matrix, once a phase has made its trace positive."""
    trace = matrix.trace()
    turned = matrix * (trace.conjugate() / abs(trace) ** 2) if trace else matrix
    return turned + adjoint(turned)


def pencil_basis(environment: Array, smooth: Array, rough: Array) -> Basis:
    """The eigenvectors of the Hermitian parts of the two traces. It is real for a real operator."""
    smooth, rough = _hermitian_part(smooth), _hermitian_part(rough)
    driver = scipy.linalg.lapack.zhegvd if is_complex(rough) else scipy.linalg.lapack.dsygvd
    _, vectors, failed = driver(smooth, rough)
    if failed:
        # The rough trace is not definite, so it is no inner product.
        return trace_basis(environment, smooth, rough)
    return in_basis(environment, adjoint(vectors), vectors)


def trace_basis(environment: Array, smooth: Array, rough: Array) -> Basis:
    """The eigenvectors of the rough trace alone. They separate a jump coefficient's regions."""
    vectors = eigh(_hermitian_part(rough))[1]
    return in_basis(environment, adjoint(vectors), vectors)


def general_basis(environment: Array, smooth: Array, rough: Array) -> Basis:
    """The eigenvectors of the two traces themselves, which hold drift and time derivatives too."""
    vectors = np.linalg.eig(np.linalg.solve(rough, smooth))[1].astype(complex)
    forth = np.linalg.inv(rough @ vectors)
    return in_basis(environment, forth, vectors)


def typical_basis(basis: Basis, count: int) -> Basis:
    """A stand-in for `count` vectors that are not in the frame yet: each is the average one."""
    unit = np.eye(count, dtype=basis.back.dtype)
    return Basis(unit, unit, np.repeat(basis.diagonals.mean(axis=1, keepdims=True), count, axis=1))


class DiagonalBlocks:
    """The factors of the diagonal blocks of B in two bases."""

    def __init__(self, operator: LocalOperator, left: Basis, right: Basis) -> None:
        self._kernels, self._dtype = operator.kernels, left.back.dtype
        solver = block_solver(operator.core, is_complex(left.back))
        self._solve = solver.factorize(operator.core, left.diagonals, right.diagonals)
        self._bases = left.forth, right.forth.T.copy(), left.back, right.back.T.copy()

    def _between(self, change: Callable[..., Array], bases: Sequence[Array], core: Array) -> Array:
        """Into the bases, through the blocks, and back."""
        core = change(bases[0], core.astype(bases[0].dtype, copy=False), bases[1])
        solved = self._solve(core.reshape(len(core), -1).astype(self._dtype, copy=False))
        core = solved.reshape(core.shape).astype(core.dtype, copy=False)
        return change(bases[2], core, bases[3])

    def solve(self, core: Array) -> Array:
        """Their inverse on a core (n, r, r')."""
        result = self._between(self._kernels.change_bases, self._bases, core)
        return result if result.dtype == core.dtype else result.real.copy()

    @cached_property
    def _single_bases(self) -> tuple[list[Array], float]:
        sizes = [norm(basis) for basis in self._bases]
        return [to_single(b / size) for b, size in zip(self._bases, sizes)], math.prod(sizes)

    def solve_in_single(self, core: Array) -> Array:
        """The same in single precision, for bases of the core's own kind."""
        (bases, scale), (unit, size) = self._single_bases, as_unit(core)
        result = self._between(change_bases, bases, unit)
        result *= scale * size
        return result
