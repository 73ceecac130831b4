"""Wider and narrower frames, bond by bond, as the held-out samples ask for them.

Candidates are the leading singular vectors of the gradient, outside the present frames. Each is
fitted to the samples on its own, and is taken if that also helps the held-out ones. The tensor
stays as it is: a new direction enters with the coefficient zero, and the next step fills it in.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._linalg import adjoint, extend_basis, gaussian, norm, svd
from ..formats._cores import unfold
from ..formats._ranks import Ranks, feasible_tucker_ranks
from ..manifolds._geometry import Point, geometry_of
from ..manifolds._train import TrainPoint
from ..manifolds._tucker import TuckerPoint
from ._jacobian import Misfit, TrainMisfit, TuckerMisfit, factor_rows, map_of_unfolding

# The candidates need only point the right way: the next step refines them.
_POWER_STEPS = 3


def clipped(values: Array) -> Array:
    """The values, with none larger in size than the mean size.

    A few large values would own the singular vectors, which would then fit those samples alone.
    """
    sizes = np.abs(values)
    limit = sizes.mean() or 1.0
    return values * (limit / np.maximum(sizes, limit))


def _offer(rank: int, room: int) -> int:
    """How many candidates to try. Half the rank reaches any rank in few rounds."""
    return max(min(max(rank // 2, 1), room), 0)


def _helpful(terms: Array, held_terms: Array, fit: Misfit, held: Misfit) -> int:
    """How many of the leading candidates help the held-out samples most. A term is a column."""
    squares = np.maximum(np.sum(np.abs(terms) ** 2, axis=0), np.finfo(float).tiny)
    steps = (fit.residual @ terms.conj()) / squares
    misfits = held.residual[:, None] - np.cumsum(held_terms * steps, axis=1)
    return int(np.argmin([norm(held.residual), *np.linalg.norm(misfits, axis=0)]))


def _bond_directions(
    fit: TrainMisfit, held: TrainMisfit, bond: int, limit: int, rng: np.random.Generator
) -> tuple[Array, Array, int]:
    """Candidates for the two cores at a bond, as columns, and how many of them help."""
    before, after = unfold(fit.point.left[bond]), unfold(fit.point.back[-2 - bond])
    rank = before.shape[1]
    count = _offer(rank, min(limit, len(before), len(after)) - rank)
    if not count:
        return before[:, :0], after[:, :0], 0

    def sides(misfit: TrainMisfit) -> tuple[Array, Array]:
        designs = misfit.samples.designs
        return misfit.spreads[bond], designs[bond + 1].spread(misfit.rights[bond + 1])

    # The gradient of the two cores is leftᴴ diag(residual) conj(right). It is never formed.
    left, right = sides(fit)
    weights = clipped(fit.residual).conj()[:, None]
    new_after = gaussian(rng, (len(after), count), after.dtype)
    for _ in range(_POWER_STEPS):
        new_before = extend_basis(before, adjoint((weights * (right @ new_after)).T @ left), rng)
        at_left = left @ new_before
        image = adjoint((weights * at_left).T @ right)
        new_after = extend_basis(after, image, rng)
    turn_after, _, turn_before = svd(adjoint(new_after) @ image)
    new_before, new_after = new_before @ turn_before.T, new_after @ turn_after
    terms = (at_left @ turn_before.T) * (right @ new_after)
    left, right = sides(held)
    helpful = _helpful(terms, (left @ new_before) * (right @ new_after), fit, held)
    return new_before, new_after, helpful


def _widened(cores: Sequence[Array], columns: Sequence[Array]) -> list[Array]:
    """Left-orthogonal cores with new columns, to which the next core gives the weight zero."""
    result, added = [], 0
    for core, new in zip(cores, [*columns, unfold(cores[-1])[:, :0]]):
        wide = np.concatenate([core, new.reshape(*core.shape[:2], new.shape[1])], axis=2)
        result.append(np.pad(wide, ((0, 0), (0, added), (0, 0))))
        added = new.shape[1]
    return result


def _grown_train(
    fit: TrainMisfit, held: TrainMisfit, limits: Sequence[int], rng: np.random.Generator
) -> TrainPoint:
    point = fit.point
    found = [_bond_directions(fit, held, bond, limit, rng) for bond, limit in enumerate(limits)]
    least = 0 if any(helpful for *_, helpful in found) else 1
    befores = [before[:, : max(helpful, least)] for before, _, helpful in found]
    afters = [after[:, : max(helpful, least)] for _, after, helpful in found]
    links = [np.pad(link, (0, new.shape[1])) for link, new in zip(point.links, befores)]
    return TrainPoint(_widened(point.left, befores), _widened(point.back, afters[::-1]), links)


def _grown_tucker(
    fit: TuckerMisfit, held: TuckerMisfit, limits: Sequence[int], rng: np.random.Generator
) -> TuckerPoint:
    """The candidates of a mode meet those of the others too, or rank one could never grow."""
    point, samples = fit.point, fit.samples
    offers = [_offer(rank, limit - rank) for rank, limit in zip(point.ranks, limits)]
    factors = [
        np.hstack([old, extend_basis(old, gaussian(rng, (len(old), count), old.dtype), rng)])
        if count
        else old
        for old, count in zip(point.factors, offers)
    ]
    rows = factor_rows(samples, factors)
    counts = [0] * len(factors)
    for last in [False] * (_POWER_STEPS - 1) + [True]:
        for mode in np.flatnonzero(offers).tolist():
            old, own = point.factors[mode], map_of_unfolding(samples, rows, mode)
            gradient = own.adjoint(clipped(fit.residual)).reshape(len(old), -1)
            leading = svd(gradient - old @ (adjoint(old) @ gradient))[0][:, : offers[mode]]
            new = extend_basis(old, leading, rng)
            new = new @ svd(adjoint(new) @ gradient)[0]
            factors[mode] = np.hstack([old, new])
            rows[mode] = samples.designs[mode].at(factors[mode])
            if last:
                other = map_of_unfolding(held.samples, factor_rows(held.samples, factors), mode)
                cores = [np.outer(column, column.conj() @ gradient) for column in new.T]
                terms = [np.stack([side.apply(c) for c in cores], axis=1) for side in (own, other)]
                counts[mode] = _helpful(terms[0], terms[1], fit, held)

    def ranks_with(least: int) -> tuple[int, ...]:
        wanted = [rank + max(count, least) for rank, count in zip(point.ranks, counts)]
        offered = [factor.shape[1] for factor in factors]
        return feasible_tucker_ranks(list(map(min, wanted, offered)), point.tensor.shape)

    ranks = ranks_with(0)
    if ranks == point.ranks:
        ranks = ranks_with(1)
    core = np.pad(point.core, [(0, new - old) for new, old in zip(ranks, point.ranks)])
    return TuckerPoint(core, [factor[:, :rank] for factor, rank in zip(factors, ranks)])


def widened(fit: Misfit, held: Misfit, limits: Sequence[int], rng: np.random.Generator) -> Point:
    """The same tensor with wider frames. If no candidate helps, each rank takes its best one."""
    if isinstance(fit, TrainMisfit) and isinstance(held, TrainMisfit):
        return _grown_train(fit, held, limits, rng)
    assert isinstance(fit, TuckerMisfit)
    assert isinstance(held, TuckerMisfit)
    return _grown_tucker(fit, held, limits, rng)


def least_ranks(held: Misfit, allowed: float) -> Ranks:
    """For each bond on its own, the least rank that keeps the norm of the misfit `allowed`."""
    ranks = []
    for left, link, right in held.bonds():
        before, values, after = svd(link)
        terms = (left @ before) * values * (right @ after.T)
        # Column k is the misfit without the terms from k + 1 on.
        misfits = held.residual[:, None] - np.cumsum(terms[:, :0:-1], axis=1)[:, ::-1]
        is_enough = [*(np.linalg.norm(misfits, axis=0) <= allowed), True]
        ranks.append(1 + is_enough.index(True))
    return tuple(ranks)


def without_weakest_terms(fit: Misfit, noise: float) -> Point:
    """The point without its least singular value above the `noise`, and those of about that size.

    A rank too many lets a fit hide a peak between the samples. No gradient shows it, and to cut it
    raises the error until the next steps have mended the rest.
    """
    spectra = [np.linalg.svd(link, compute_uv=False) for _, link, _ in fit.bonds()]
    weakest = min(values[values > noise].min(initial=np.inf) for values in spectra)
    ranks = tuple(max(int(np.sum(values > 2 * weakest)), 1) for values in spectra)
    geometry = geometry_of(fit.point)
    return geometry.from_tensor(geometry.rounded(fit.point.tensor, 0.0, ranks))
