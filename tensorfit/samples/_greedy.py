"""Terms that span all modes, fitted by alternating least squares: a product, or a sum.

They raise all ranks at once. Modes that are far apart can interact only then, which the candidates
of a single bond cannot see.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._clock import checkpoint
from .._linalg import gaussian, norm
from ..formats._ranks import Ranks
from ..formats._train import TensorTrain
from ..manifolds._geometry import Point, geometry_of
from ._design import Samples
from ._jacobian import Misfit

# The iteration has many local minima, so several short ones find more than a long one.
_STARTS, _SWEEPS = 3, 6


def _fitted_term(
    samples: Samples, target: Array, rng: np.random.Generator
) -> tuple[float, list[Array], float]:
    """The misfit of a term for `target`, its vectors of norm one, and its size."""
    designs = samples.designs
    # Most interactions are among few modes, so each vector starts near the constant.
    noise = len(designs) ** -0.5
    vectors = [
        design.near_constant(noise * gaussian(rng, (design.size,), target.dtype))
        for design in designs
    ]
    for _ in range(_SWEEPS):
        checkpoint(len(target) * sum(design.size for design in designs))
        afters = [np.ones(len(target))]
        for design, vector in zip(designs[:0:-1], vectors[:0:-1]):
            afters.append(afters[-1] * design.at(vector / norm(vector)))
        before = samples.roots
        for mode, design in enumerate(designs):
            vector = design.least_squares(before * afters.pop(), target)
            if size := norm(vector):
                vectors[mode] = vector / size
            before = before * design.at(vectors[mode])
    return norm(size * before - target), vectors, size


def with_rank_one_term(fit: Misfit, limits: Ranks, rng: np.random.Generator) -> Point:
    """The point plus the best of a few products for its residual."""
    terms = (_fitted_term(fit.samples, -fit.residual, rng) for _ in range(_STARTS))
    _, vectors, size = min(terms, key=lambda term: term[0])
    geometry, tensor = geometry_of(fit.point), fit.point.tensor
    total = tensor + TensorTrain.rank_one(vectors) * size
    return geometry.from_tensor(geometry.rounded(total, 0.0, limits))


def sum_of_vectors(vectors: Sequence[Array], constants: Sequence[Array]) -> list[Array]:
    """The cores of Σ_μ c₁ ⊗ ⋯ ⊗ v_μ ⊗ ⋯ ⊗ c_d, which are [[c, v], [0, c]]."""
    cores = [
        np.array([[constant, vector], [0 * constant, constant]]).transpose(2, 0, 1).copy()
        for vector, constant in zip(vectors, constants)
    ]
    cores[0] = cores[0][:, :1]
    cores[-1] = cores[-1][:, :, 1:]
    return cores


def better_sum(fit: Misfit, limits: Ranks) -> Point | None:
    """The best sum of one vector per mode, if it fits the samples clearly better than the point.

    A sum of many small effects is close to a product. The rest is spread over all pairs of modes,
    too thinly for any one new direction to show.
    """
    designs, roots, target = fit.samples
    vectors = [np.zeros(design.size, target.dtype) for design in designs]
    constants = [design.near_constant(vector) for design, vector in zip(designs, vectors)]
    for _ in range(_SWEEPS):
        for design, vector in zip(designs, vectors):
            change = design.least_squares(roots, target)
            vector += change
            target = target - roots * design.at(change)
    # A tie is no reason to start anew, and would use up the turn of the product.
    if norm(target) >= 0.9 * norm(fit.residual):
        return None
    geometry = geometry_of(fit.point)
    total = TensorTrain._from_slices(sum_of_vectors(vectors, constants))
    return geometry.from_tensor(geometry.rounded(total, 0.0, limits))
