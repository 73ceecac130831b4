"""The geometry of trains of fixed rank.

A point keeps two forms, X = U₁ ⋯ U_μ S_μ V_{μ+1} ⋯ V_d at every bond μ, with left-orthogonal U and
right-orthogonal V. A tangent vector is Σ_μ U₁ ⋯ U_{μ-1} δ_μ V_{μ+1} ⋯ V_d with U_μᴴ δ_μ = 0 for
μ < d. No S_μ is ever inverted, so all of this holds at points of deficient rank too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._checks import Array
from .._linalg import adjoint, eigh, ldexp, row_norms, svd_split
from ..formats import _cores
from ..formats._cores import Canonical, Cores, flip, times, unfold
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ._tangent import Tangent


@dataclass(frozen=True, eq=False)
class TrainPoint:
    """`left` holds U₁ … U_{d-1} and the last core of X, `back` the same for the mirrored train."""

    left: list[Array]
    back: list[Array]
    links: list[Array]

    @cached_property
    def right(self) -> list[Array]:
        """The first core of X, then V₂ … V_d."""
        return _cores.mirror(self.back)

    @cached_property
    def flipped(self) -> list[Array]:
        """`left`, with each core as it stands in the mirrored train."""
        return [flip(core) for core in self.left]

    @property
    def mirrored(self) -> TrainPoint:
        """The point with its modes in reverse order."""
        return TrainPoint(self.back, self.left, [link.T for link in reversed(self.links)])

    @property
    def ranks(self) -> tuple[int, ...]:
        """The d - 1 inner ranks."""
        return _cores.bond_ranks(self.left)

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shapes of the parts of a tangent vector."""
        return tuple(core.shape for core in self.left)

    @cached_property
    def tensor(self) -> TensorTrain:
        """X."""
        forward = [row_norms(link) for link in self.links]
        backward = [row_norms(link.T) for link in reversed(self.links)]
        # Either form is valid; the one whose values fall faster makes the residual cheaper.
        if sum(map(np.sum, forward)) <= sum(map(np.sum, backward)):
            return TensorTrain._from_canonical(Canonical(self.left, forward, False))
        return TensorTrain._from_canonical(Canonical(self.back, backward, True))


def _from_orthogonal(cores: list[Array], mirrored: bool) -> TrainPoint:
    """The point of a left-orthogonal train, by one sweep back."""
    opposite, links = [], []
    core = flip(cores[-1])
    for following in reversed(cores[:-1]):
        basis, carry = svd_split(unfold(core))
        opposite.append(basis.reshape(len(core), core.shape[1], -1))
        links.append(carry)
        core = carry @ flip(following)
    opposite.append(core)
    if any(link.shape[0] != link.shape[1] for link in links):
        return _from_orthogonal(opposite, not mirrored)
    point = TrainPoint(opposite, cores, links)
    return point if mirrored else point.mirrored


def from_tensor(tensor: Tensor) -> TrainPoint:
    """The point at a tensor whose norm is a float."""
    train, exponent = tensor.to_tt()._canonical()
    return _from_orthogonal(train.scaled(2.0**exponent).cores, train.mirrored)


def gauge(point: TrainPoint, draft: Tangent) -> Tangent:
    """`gauged`, in place, for contractions that are laid out as a tangent vector already."""
    for basis, part in zip(point.left[:-1], draft.parts):
        part -= times(basis, adjoint(unfold(basis)) @ unfold(part))
    return draft


def gauged(point: TrainPoint, parts: Sequence[Array]) -> Tangent:
    """The projection of a tensor Z, from its contractions with the frames around each core."""
    return gauge(point, Tangent._from_parts(parts))


def _overlaps(frames: Cores, cores: Cores) -> list[Array]:
    overlaps = [np.ones((1, 1))]
    for frame, core in zip(frames[:-1], cores):
        overlaps.append(adjoint(unfold(frame)) @ unfold(overlaps[-1] @ core))
    return overlaps


def project(point: TrainPoint, tensor: Tensor) -> Tangent:
    """The orthogonal projection of a tensor onto the tangent space."""
    cores, exponent = _cores.balance(tensor.to_tt()._slices)
    lefts, rights = _overlaps(point.left, cores), _overlaps(point.back, _cores.mirror(cores))
    parts = [times(a @ core, b.T) for a, core, b in zip(lefts, cores, reversed(rights))]
    return gauged(point, [ldexp(part, exponent) for part in parts])


def embed(point: TrainPoint, tangent: Tangent) -> TensorTrain:
    """The tangent vector as a train of rank 2r, with the cores [[U, δ], [0, V]]."""
    cores = [
        np.block([[left, part], [np.zeros_like(part), right]])
        for left, part, right in zip(point.left, tangent.parts, point.right)
    ]
    cores[0] = cores[0][:, :1]
    cores[-1] = cores[-1][:, :, 1:]
    return TensorTrain._from_slices(cores)


def retract(point: TrainPoint, tangent: Tangent, step: float) -> TrainPoint:
    """The TT-SVD of X + step · ξ, a train of rank 2r, back to the ranks of X.

    By the gauge, the left part of X + step · ξ at a bond is [U₁ ⋯ U_μ, D] with D orthogonal to the
    first block. So the r × r Gram matrices of D stand in for the orthogonalization sweep.
    """
    parts = _moved_parts(point, tangent, step)
    roots = []
    gram = np.zeros((1, 1))
    for part, right in zip(parts[:-1], point.right):
        gram = adjoint(unfold(right)) @ unfold(gram @ right) + adjoint(unfold(part)) @ unfold(part)
        values, vectors = eigh(gram)
        # D enters the unfoldings below as Dᵀ, whose rows have the conjugate Gram matrix.
        roots.append(vectors.conj() * np.sqrt(np.maximum(values, 0)))
    return _truncated_sum(point, parts, roots)


def retract_by_splitting(point: TrainPoint, tangent: Tangent, step: float) -> TrainPoint:
    """A cheaper retraction: each new right frame is that of X + step · ξ on the old left frame.

    It factorizes r columns per core in place of 2r, and is not quasi-optimal for long steps. See
    Lubich, Oseledets and Vandereycken, "Time integration of tensor trains".
    """
    return _truncated_sum(point, _moved_parts(point, tangent, step), None)


def _moved_parts(point: TrainPoint, tangent: Tangent, step: float) -> list[Array]:
    """The parts of X + step · ξ, which is a tangent vector too."""
    parts = [step * part for part in tangent.parts]
    parts[-1] = parts[-1] + point.left[-1]
    return parts


def _truncated_sum(point: TrainPoint, parts: Cores, roots: Cores | None) -> TrainPoint:
    """The point that a sweep from the right finds; `roots` stand for the left parts D."""
    # The parts right of the bond, on the new frame: with δ still to come, and with δ behind.
    ahead, behind = np.zeros((1, 1)), np.ones((1, 1))
    cores = []
    for mode in reversed(range(len(parts))):
        pending = behind @ flip(parts[mode]) + ahead @ point.flipped[mode]
        if not mode:
            break
        passed = unfold(behind @ point.back[-1 - mode])
        unfolding = unfold(pending)
        if roots is not None:
            unfolding = np.hstack([unfolding, passed @ roots[mode - 1]])
        basis = np.ascontiguousarray(svd_split(unfolding)[0][:, : pending.shape[2]])
        cores.append(basis.reshape(pending.shape))
        ahead = adjoint(basis) @ unfold(pending)
        behind = adjoint(basis) @ passed
    return _from_orthogonal([*cores, pending], True)
