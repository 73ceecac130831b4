"""The geometry of Tucker tensors of fixed multilinear rank.

A point has orthonormal factors U_μ and, for each mode, an orthonormal basis Q_μ of the rows of the
core's unfolding. A tangent vector is δS ×_ν U_ν + Σ_μ Q_μ ×_μ W_μ ×_{ν≠μ} U_ν with U_μᴴ W_μ = 0.
Using Q_μ in place of the core avoids its pseudo-inverse.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._checks import Array
from .._linalg import adjoint, ldexp, svd_split, triangular_factor
from ..formats import _cores
from ..formats._cores import Cores
from ..formats._multilinear import hosvd, matricize, mode_products, require_core, tensorize
from ..formats._tensor import Tensor
from ..formats._tucker import TuckerTensor
from ._tangent import Tangent


@dataclass(frozen=True, eq=False)
class TuckerPoint:
    """X = core ×_μ factors[μ], with orthonormal factors."""

    core: Array
    factors: list[Array]

    @cached_property
    def row_bases(self) -> list[Array]:
        """Q_μ, in the shape of the core: its unfolding in mode μ has orthonormal rows."""
        return [
            tensorize(svd_split(matricize(self.core, mode).T)[0].T, mode, self.ranks)
            for mode in range(self.core.ndim)
        ]

    @property
    def ranks(self) -> tuple[int, ...]:
        """The multilinear ranks."""
        return self.core.shape

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shapes of the parts of a tangent vector."""
        return (*(factor.shape for factor in self.factors), self.ranks)

    @cached_property
    def tensor(self) -> TuckerTensor:
        """X."""
        return TuckerTensor._from_parts(self.core, self.factors)


def from_tensor(tensor: Tensor) -> TuckerPoint:
    """The point at a tensor whose norm is a float."""
    core, bases, exponent = tensor.to_tucker()._orthonormal()
    core, rotations = hosvd(core, None)
    return TuckerPoint(ldexp(core, exponent), [a @ b for a, b in zip(bases, rotations)])


def gauged(point: TuckerPoint, parts: Sequence[Array]) -> Tangent:
    """The tangent vector whose W_μ are the parts of these matrices normal to the factors."""
    normal = [
        part - factor @ (adjoint(factor) @ part) for factor, part in zip(point.factors, parts)
    ]
    return Tangent._from_parts([*normal, parts[-1]])


def terms(point: TuckerPoint, tangent: Tangent) -> list[tuple[Array, list[Array]]]:
    """The d + 1 Tucker tensors, as (core, factors), that a tangent vector is the sum of."""
    *moves, core = tangent.parts
    factors = point.factors
    return [
        *(
            (basis, [*factors[:mode], move, *factors[mode + 1 :]])
            for mode, (basis, move) in enumerate(zip(point.row_bases, moves))
        ),
        (core, factors),
    ]


def contract_train(cores: Cores, tests: Sequence[Array], bases: Sequence[Array]) -> list[Array]:
    """A train Z against test factors: (Z ×_{ν≠μ} T_νᴴ)_(μ) Q_μᴴ for each μ, then Z ×_ν T_νᴴ."""
    small = [np.tensordot(test.conj(), core, (0, 0)) for test, core in zip(tests, cores)]
    parts = []
    for mode, (core, basis) in enumerate(zip(cores, bases)):
        left, right = _cores.left_matrix(small[:mode]), _cores.right_matrix(small[mode + 1 :])
        middle = (left.T @ basis.conj().reshape(len(left), -1)).reshape(
            -1, right.shape[1]
        ) @ right.T
        middle = middle.reshape(core.shape[1], -1, core.shape[2])
        parts.append(np.tensordot(core, middle, ((1, 2), (0, 2))))
    return [*parts, _cores.to_dense(small)]


def project(point: TuckerPoint, tensor: Tensor) -> Tangent:
    """The orthogonal projection of a tensor onto the tangent space."""
    cores, exponent = _cores.balance(tensor.to_tt()._slices)
    parts = contract_train(cores, point.factors, point.row_bases)
    return gauged(point, [ldexp(part, exponent) for part in parts])


def embed(point: TuckerPoint, tangent: Tangent) -> TuckerTensor:
    """The tangent vector as a Tucker tensor of rank 2r, with the factors [U, W]."""
    require_core([2 * rank for rank in point.ranks])
    core = np.zeros([2 * rank for rank in point.ranks], np.result_type(point.core, tangent.data))
    inner = [slice(rank) for rank in point.ranks]
    core[tuple(inner)] = tangent.parts[-1]
    for mode, basis in enumerate(point.row_bases):
        core[(*inner[:mode], slice(point.ranks[mode], None), *inner[mode + 1 :])] = basis
    return TuckerTensor._from_parts(core, [np.hstack(p) for p in zip(point.factors, tangent.parts)])


def retract(point: TuckerPoint, tangent: Tangent, step: float) -> TuckerPoint:
    """The HOSVD of X + step · ξ back to the ranks of X, without forming its core of rank 2r.

    The unfolding of the sum in mode μ is [U (S + δS) + W Q, U Z], where Z collects the terms of
    the other modes; they lie in mutually orthogonal columns.
    """
    dtype = np.result_type(point.core, tangent.data)
    moved = tangent._like(np.multiply(step, tangent.data, dtype=dtype))
    *moves, centre = moved.parts
    centre += point.core
    sized = [
        mode_products(basis, [None] * mode + [svd_split(move)[1]])
        for mode, (basis, move) in enumerate(zip(point.row_bases, moves))
    ]
    factors = []
    for mode, (factor, move) in enumerate(zip(point.factors, moves)):
        rank = factor.shape[1]
        others = [matricize(term, mode) for other, term in enumerate(sized) if other != mode]
        # With S + δS = C Q + N and N ⊥ Q, the unfolding is [U C + W, U N, U Z] on orthogonal rows.
        rows, own = matricize(point.row_bases[mode], mode), matricize(centre, mode)
        along = own @ adjoint(rows)
        rest = triangular_factor(np.hstack([own - along @ rows, *others]).T).T
        compressed = np.hstack([factor @ along + move, factor @ rest])
        factors.append(svd_split(compressed)[0][:, :rank].copy())
    core = sum(
        mode_products(part, [adjoint(new) @ old for new, old in zip(factors, olds)])
        for part, olds in terms(point, moved)
    )
    return TuckerPoint(np.asarray(core), factors)
