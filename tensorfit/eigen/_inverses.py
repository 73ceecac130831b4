"""Preconditioners for a local pencil (B, C): approximate inverses of B − σ C.

The shift σ lies a margin below the Ritz values. Nearer, an exact inverse would return the Ritz
vector itself; further, it would no longer tell the wanted levels from the next ones. All three are
exact for a Kronecker sum with its masses, so the number of steps does not depend on the mesh.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import adjoint
from ..local._direct import factorize
from ..local._inverses import BlockJacobi, Inverse, LocalInverse, Shift
from ..local._jacobi import pencil_basis
from ..local._site import Basis, Site
from ._davidson import lowest_pairs

# Up to this size of a mode, its eigenvectors cost less than the factors of the blocks.
_SMALL_MODE = 48
# The most unknowns for which a dense factorization is the last resort.
_DENSE_UNKNOWNS = 2500
# A shift that turns out to lie inside the spectrum is moved down, to these multiples of its margin.
_RETREATS = 1, 10, 100, 1000


def _eigenbasis(stacks: list[Array], weights: list[Array]) -> Basis:
    """The eigenvectors of the weighted sums of the stacks (R, m, m) of A and M, or of A's alone.

    The diagonals of A's channels come first, and those of M's after them.
    """
    size = stacks[0].shape[1]
    sums = [w.dot(s.reshape(len(s), -1)).reshape(size, size) for s, w in zip(stacks, weights)]
    vectors = lowest_pairs(sums[0], sums[1] if len(sums) > 1 else None, size)[1]
    diagonals = ((np.concatenate(stacks) @ vectors) * vectors.conj()).sum(axis=1)
    return Basis(adjoint(vectors), vectors, diagonals)


def _by_operator(basis: Basis, channels: int) -> tuple[Array, Array]:
    return basis.diagonals[:channels], basis.diagonals[channels:]


class _ModeBasis(NamedTuple):
    """A basis for a mode, each operator's diagonals (n, R, R') in it, and the pass it is from."""

    basis: Basis
    diagonals: list[Array]
    mirrored: bool


class Diagonal:
    """The inverse of the diagonal, in a basis for each of the core's three indices.

    Each basis holds the eigenvectors that the index has while the other two are in their dominant
    states. A diagonal is cheap to shift, so each vector gets its own σ.
    """

    def __init__(self, has_mass: bool) -> None:
        self.has_mass = has_mass
        self._modes: dict[int, _ModeBasis] = {}

    def _mode_basis(self, site: Site, fields: list[Array]) -> tuple[Basis, list[Array]]:
        """The basis is found on one pass, and serves on the way back too."""
        kept = self._modes.pop(site.mode, None)
        if kept is not None and kept.mirrored != site.mirrored:
            return kept.basis, [diagonals.swapaxes(1, 2) for diagonals in kept.diagonals]
        cores, size = site.operators[: len(fields)], site.operators[0].size
        blocks = [core.dense.reshape(size**2, -1).T.reshape(-1, size, size) for core in cores]
        basis = _eigenbasis(blocks, fields)
        flat = _by_operator(basis, len(blocks[0]))
        diagonals = [own.T.reshape(size, *core.shape) for own, core in zip(flat, cores)]
        self._modes[site.mode] = _ModeBasis(basis, diagonals, site.mirrored)
        return basis, diagonals

    def build(self, site: Site, core: Array, shift: Shift | None = None) -> Inverse:
        """The inverse, with the same margin below each Ritz value."""
        lowest, margin = shift or Shift(0.0, 0.0)
        size, rank, columns = core.shape
        count = 2 if self.has_mass else 1
        lefts = [environment[:, :rank] for environment in site.left.operators[:count]]
        rights = [environment[:, :columns] for environment in site.right.operators[:count]]
        fields = [(a[:, 0, :1] * b[:, 0, 0]).ravel() for a, b in zip(lefts, rights)]
        own, middles = self._mode_basis(site, fields)
        before = _eigenbasis(lefts, [m[0].dot(b[:, 0, 0]) for m, b in zip(middles, rights)])
        site.left.bases[self] = before
        after = site.right.bases.get(self) or _eigenbasis(
            rights, [a[:, 0, 0].dot(m[0]) for m, a in zip(middles, lefts)]
        )
        sides = _by_operator(before, len(lefts[0])), middles, _by_operator(after, len(rights[0]))
        levels, *masses = ((a.T @ m @ b).real.ravel() for a, m, b in zip(*sides))
        weights = masses[0] if masses else 1.0
        levels = levels / weights

        def turned(rows: Array, first: Array, second: Array, third: Array) -> Array:
            cores = second @ rows.reshape(-1, columns).dot(third.T).reshape(-1, rank, columns)
            return (first @ cores.reshape(len(rows), size, -1)).reshape(rows.shape)

        def on_rows(rows: Array, values: Array) -> Array:
            distances = np.maximum(levels - values[:, None], 0) + margin
            solved = turned(rows, own.forth, before.forth, after.forth) / (distances * weights)
            return turned(solved, own.back, before.back, after.back)

        def apply(core: Array) -> Array:
            return on_rows(core.reshape(1, -1), np.array([lowest])).reshape(core.shape)

        return Inverse(apply, on_rows=on_rows)


class Exact:
    """The inverse by a factorization."""

    def build(self, site: Site, core: Array, shift: Shift | None = None) -> Inverse:
        """The inverse, at a shift below the spectrum if one is found."""
        lowest, margin = shift or Shift(0.0, 0.0)
        for retreat in _RETREATS:
            factors = factorize(site.shifted(lowest - retreat * margin), definite=True)
            if factors.definite:
                break
        return Inverse(factors.solve)


class EigenInverses:
    """The preconditioners of one search."""

    def __init__(self, has_mass: bool) -> None:
        self._diagonal = Diagonal(has_mass)
        self._blocks = BlockJacobi(pencil_basis, prior_rate=1.0)

    def at(self, site: Site, was_slow: bool) -> LocalInverse:
        """The one to try first at a site, or the one to turn to where that `was_slow`."""
        if was_slow:
            return Exact() if site.operator.unknowns <= _DENSE_UNKNOWNS else self._blocks
        return self._diagonal if site.operators[0].size <= _SMALL_MODE else self._blocks
