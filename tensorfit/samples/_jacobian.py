"""A point at the samples: its misfit, and the map J from its tangent vectors to the samples.

Both take O(m d r²) operations for a train, and O(m d r^(d−1)) for a Tucker tensor.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce

import numpy as np

from .._checks import Array
from .._clock import checkpoint
from .._linalg import adjoint, norm
from ..formats._cores import unfold
from ..formats._multilinear import matricize, mode_product
from ..manifolds import _train, _tucker
from ..manifolds._geometry import Point
from ..manifolds._tangent import Tangent
from ..manifolds._train import TrainPoint
from ..manifolds._tucker import TuckerPoint
from ._design import EntryMap, Samples, khatri_rao


class _Misfit:
    """What both formats share. `maps` has one map for each mode's part of a tangent vector."""

    samples: Samples
    residual: Array

    @cached_property
    def square(self) -> float:
        """The weighted sum of the squared misfits."""
        return norm(self.residual) ** 2


class TrainMisfit(_Misfit):
    """A train at the samples. `lefts[μ]` holds the frame U₁ ⋯ U_{μ−1} at each of them."""

    def __init__(self, point: TrainPoint, samples: Samples) -> None:
        self.point, self.samples = point, samples
        self.lefts, self.spreads = [samples.roots[:, None]], []
        for design, core in zip(samples.designs, point.left):
            checkpoint(len(samples.values) * core[0].size)
            self.spreads.append(design.spread(self.lefts[-1]))
            self.lefts.append(self.spreads[-1] @ unfold(core))
        self.residual = self.lefts.pop()[:, 0] - samples.values

    @cached_property
    def rights(self) -> list[Array]:
        """The frame V_{μ+1} ⋯ V_d at each sample, for each mode μ."""
        frames = [np.ones((len(self.residual), 1))]
        for design, core in zip(self.samples.designs[::-1], self.point.back[:-1]):
            frames.append(design.spread(frames[-1]) @ unfold(core))
        return frames[::-1]

    @cached_property
    def maps(self) -> list[EntryMap]:
        """The map of each part δ_μ."""
        return list(map(EntryMap, self.spreads, self.rights))

    def apply(self, tangent: Tangent) -> Array:
        """J ξ."""
        return reduce(np.add, (own.apply(part) for own, part in zip(self.maps, tangent.parts)))

    def adjoint(self, values: Array) -> Tangent:
        """Jᴴ v, a tangent vector."""
        return self.gauged([own.adjoint(values) for own in self.maps])

    def gauged(self, parts: Sequence[Array]) -> Tangent:
        """The tangent vector of these parts, less what the gauge excludes."""
        return _train.gauged(self.point, parts)

    def bonds(self) -> Iterable[tuple[Array, Array, Array]]:
        """For each rank, the L, S and R with which sample s is L[s] S R[s]."""
        return zip(self.lefts[1:], self.point.links, self.rights)


def _tucker_links(point: TuckerPoint) -> list[Array]:
    """The unfoldings of the core, in the bases Q_μ of their rows."""
    return [
        matricize(point.core, mode) @ adjoint(matricize(basis, mode))
        for mode, basis in enumerate(point.row_bases)
    ]


def centres(point: Point) -> list[Array]:
    """For each mode, a matrix of n rows with the Gram matrix of the unfolding of X."""
    if isinstance(point, TuckerPoint):
        return [factor @ link for factor, link in zip(point.factors, _tucker_links(point))]
    links = [np.ones((1, 1)), *point.links]
    return [(link @ core).reshape(len(core), -1) for link, core in zip(links, point.right)]


def map_of_unfolding(samples: Samples, rows: Sequence[Array], mode: int) -> EntryMap:
    """The map to the samples from Z = core ×_mode U, where `rows` are the other factors there."""
    others = [*rows[:mode], *rows[mode + 1 :]]
    # Two halves keep the arrays at m r^(d/2) numbers.
    half = (len(others) + 1) // 2
    left = reduce(khatri_rao, others[:half], samples.roots[:, None])
    right = reduce(khatri_rao, others[half:], np.ones((len(left), 1)))
    return EntryMap(samples.designs[mode].spread(left), right)


def factor_rows(samples: Samples, factors: Sequence[Array]) -> list[Array]:
    """The row of each factor at each sample."""
    return [design.at(factor) for design, factor in zip(samples.designs, factors)]


class TuckerMisfit(_Misfit):
    """A Tucker tensor at the samples. `rows[μ]` holds the factor U_μ at each of them."""

    def __init__(self, point: TuckerPoint, samples: Samples) -> None:
        self.point, self.samples = point, samples
        checkpoint(len(samples.values) * point.core[0].size)
        self.rows = factor_rows(samples, point.factors)
        self._first = map_of_unfolding(samples, self.rows, 0)
        self.residual = self._of_core(point.core) - samples.values

    def _of_core(self, core: Array) -> Array:
        return self._first.apply(mode_product(core, self.point.factors[0], 0))

    def _fibres(self, mode: int) -> Array:
        """Q_μ, contracted with the other factors at each sample: shape (m, r_μ)."""
        lead, *others = (other for other in range(len(self.rows)) if other != mode)
        basis = mode_product(self.point.row_bases[mode], self.point.factors[lead], lead)
        basis = basis.transpose(lead, *others, mode)
        half = (len(others) + 1) // 2
        left = reduce(
            khatri_rao, [self.rows[k] for k in others[:half]], self.samples.roots[:, None]
        )
        spread = self.samples.designs[lead].spread(left)
        fibres = spread @ basis.reshape(len(basis) * left.shape[1], -1)
        for other in others[half:]:
            rows = self.rows[other]
            fibres = np.einsum("sa,sab->sb", rows, fibres.reshape(*rows.shape, -1))
        return fibres

    @cached_property
    def maps(self) -> list[EntryMap]:
        """The map of each part W_μ."""
        ones = np.ones((len(self.residual), 1))
        pairs = zip(self.samples.designs, self.fibres)
        return [EntryMap(design.spread(fibres), ones) for design, fibres in pairs]

    @cached_property
    def fibres(self) -> list[Array]:
        """`_fibres` of each mode."""
        return [self._fibres(mode) for mode in range(len(self.rows))]

    def apply(self, tangent: Tangent) -> Array:
        """J ξ."""
        terms = (own.apply(part) for own, part in zip(self.maps, tangent.parts))
        return reduce(np.add, terms, self._of_core(tangent.parts[-1]))

    def adjoint(self, values: Array) -> Tangent:
        """Jᴴ v, a tangent vector."""
        factor = self.point.factors[0]
        core = adjoint(factor) @ self._first.adjoint(values).reshape(len(factor), -1)
        moves = [own.adjoint(values)[:, :, 0] for own in self.maps]
        return self.gauged([*moves, core.reshape(self.point.ranks)])

    def gauged(self, parts: Sequence[Array]) -> Tangent:
        """The tangent vector of these parts, less what the gauge excludes."""
        return _tucker.gauged(self.point, parts)

    def bonds(self) -> Iterable[tuple[Array, Array, Array]]:
        """For each rank, the L, S and R with which sample s is L[s] S R[s]."""
        return zip(self.rows, _tucker_links(self.point), self.fibres)


Misfit = TrainMisfit | TuckerMisfit


def misfit_of(point: Point, samples: Samples) -> Misfit:
    """A point of either format at the samples."""
    if isinstance(point, TrainPoint):
        return TrainMisfit(point, samples)
    return TuckerMisfit(point, samples)
