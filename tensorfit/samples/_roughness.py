"""The prior for entries: R = Σ_μ R_μ, where R_μ penalizes the differences between slices of mode μ.

R_μ is diagonal in the cosine basis of its mode, and zero on the constant. So a slice that has too
few samples is drawn to the other slices, and not to zero. The frequencies form bands, each with its
own penalty. A mode without order has one band. A smooth mode has one per octave, so the data show
how smooth it is, and an empty slice is interpolated from its neighbours.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._checks import Array
from .._linalg import adjoint
from ..descent._loop import step_along
from ..formats._multilinear import mode_products
from ..formats._ranks import Ranks
from ..formats._tensor import Tensor
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ..manifolds._geometry import Point, geometry_of
from ..manifolds._tangent import Tangent
from ..manifolds._tucker import TuckerPoint
from ._cosines import bands_of, filled, filtered, slope_penalties, spectrum
from ._cost import SampleCost
from ._design import EntryMap, Samples
from ._greedy import better_sum, with_rank_one_term
from ._growth import widened
from ._jacobian import Misfit, TuckerMisfit, centres
from ._model import Data, Improvement

# A band whose penalty is this many times the weight of the samples is as good as removed. With no
# limit it could never come back.
_STIFFEST = 30.0
# The least shift of a block, as a share of its mean diagonal: a slice may have no samples.
_LEAST_SHIFT = 1e-10


def _slice_inverse(own: EntryMap, penalties: Array) -> tuple[Callable[[Array], Array], Array]:
    """An approximate inverse of the normal matrix of one part plus R_μ, and `determined`.

    The blocks C Cᴴ of the slices follow the samples, and a filter F between their factors follows
    the penalty: the inverse is C⁻ᴴ F C⁻¹.
    """
    grams = own.blocks()
    size, count, width = grams.shape[:3]
    weight = max(float(np.einsum("ikaa->", grams).real) / grams[..., 0].size, np.finfo(float).tiny)
    shift = float(np.clip(penalties.mean(), _LEAST_SHIFT * weight, weight))
    roots = np.linalg.inv(np.linalg.cholesky(grams + shift * np.eye(width)))
    factors = (weight + shift) / (weight + penalties)

    def solve(part: Array) -> Array:
        halfway = filtered(roots @ part.reshape(size, count, width, 1), factors)
        return (np.swapaxes(halfway, 2, 3).conj() @ roots).conj().reshape(part.shape)

    # What the blocks determine under the shift, spread evenly, and then under each penalty.
    share = max(1 - shift * float(np.vdot(roots, roots).real) / grams[..., 0].size, 0.0)
    return solve, count * width * share * factors


def _core_inverse(misfit: TuckerMisfit) -> Callable[[Array], Array]:
    """The inverse of the core's normal matrix, as if the modes were sampled independently."""
    roots = misfit.samples.roots
    total = float(roots @ roots)
    inverses = []
    for rows in misfit.rows:
        weighted = roots[:, None] * rows
        gram = adjoint(weighted) @ weighted / total
        # Even samples give the identity. A share of it keeps unseen directions bounded.
        inverses.append(np.linalg.inv(gram + 0.1 * np.eye(len(gram))))
    return lambda core: mode_products(core, inverses) / total


@dataclass(frozen=True)
class Roughness:
    """The `Model` of completion. `penalties[μ]` is the diagonal of R_μ.

    `variance` is that of the values, and `weight` the sum of their weights.
    """

    bands: list[Array]
    # For each mode, which slices have no sample.
    empty: Sequence[Array]
    penalties: list[Array]
    variance: float
    weight: float

    @classmethod
    def initial(cls, smooth: Sequence[bool], empty: Sequence[Array], data: Data) -> Roughness:
        """The prior before a fit: as strong as one sample, and more so at high frequencies."""
        weight = float(data.roots @ data.roots)
        mean = data.roots @ data.values / weight
        variance = float(np.sum(np.abs(data.values - mean * data.roots) ** 2)) / weight
        bands = [bands_of(design.size, flag) for design, flag in zip(data.inputs, smooth)]
        return cls(bands, empty, list(map(slope_penalties, bands)), variance, weight)

    def sampled(self, data: Data) -> Samples:
        """The inputs are designs already."""
        return Samples(*data)

    def solution(self, point: Point) -> Tensor:
        """The tensor whose entries are the samples."""
        parts = point.factors if isinstance(point, TuckerPoint) else point.left
        parts = list(map(filled, parts, centres(point), self.empty, self.bands))
        parts = [math.sqrt(len(part)) * part for part in parts]
        if isinstance(point, TuckerPoint):
            return TuckerTensor._from_parts(point.core, parts)
        return TensorTrain._from_slices(parts)

    def energy(self, misfit: Misfit) -> float:
        """⟨X, R X⟩."""
        spectra = map(spectrum, centres(misfit.point))
        return float(np.sum([own @ energies for own, energies in zip(self.penalties, spectra)]))

    def pull(self, point: Point, tangent: Tangent | None = None) -> Tangent:
        """R X or R ξ, projected. R maps the cores G of a train to [[G, R_μ G], [0, G]]."""
        geometry = geometry_of(point)
        tensor = point.tensor if tangent is None else geometry.embed(point, tangent)
        cores = [
            np.block([[core, filtered(core, own)], [np.zeros_like(core), core]])
            for core, own in zip(tensor.to_tt()._slices, self.penalties)
        ]
        cores[0], cores[-1] = cores[0][:, :1], cores[-1][:, :, 1:]
        return geometry.project(point, TensorTrain._from_slices(cores))

    def improved(self, misfit: Misfit, expired: Callable[[], bool]) -> Improvement:
        """A Gauss–Newton step, preconditioned by the blocks of the slices."""
        inverses, determined = map(list, zip(*map(_slice_inverse, misfit.maps, self.penalties)))
        if isinstance(misfit, TuckerMisfit):
            inverses.append(_core_inverse(misfit))

        def solve(tangent: Tangent) -> Tangent:
            return misfit.gauged([inverse(part) for inverse, part in zip(inverses, tangent.parts)])

        cost = SampleCost(misfit.samples, self)
        move = cost.gauss_newton(misfit, solve, expired)
        return Improvement(*step_along(cost, misfit, move), determined)

    def retuned(
        self, misfit: Misfit, determined: list[Array], noise: float
    ) -> tuple[Roughness, Point]:
        """The penalties by MacKay's rule."""
        penalties = []
        for band, centre, counts in zip(self.bands, centres(misfit.point), determined):
            energies = np.bincount(band, spectrum(centre))
            # A fit that varies more than the values do is wild, and must not loosen its own prior.
            energies = np.clip(energies, np.finfo(float).tiny ** 0.5, self.variance or None)
            own = np.minimum(noise * np.bincount(band, counts) / energies, _STIFFEST * self.weight)
            penalties.append(own[band] * (band > 0))
        return replace(self, penalties=penalties), misfit.point

    def grown(
        self, fit: Misfit, held: Misfit, limits: Ranks, idle_rounds: int, rng: np.random.Generator
    ) -> Point:
        """Wider frames at the bonds that need them. Where that has not helped, a global term."""
        if not idle_rounds % 2:
            return widened(fit, held, limits, rng)
        return better_sum(fit, limits) or with_rank_one_term(fit, limits, rng)
