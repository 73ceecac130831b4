"""Products that are rounded as they are formed.

The cores of A X, or of X ∘ Y, have the product R of two ranks, and are never stored. A first pass,
from the right, contracts them with a random train of rank w: at each bond that leaves a sketch
(w, R) of all that lies beyond. A second pass, from the left, takes each new core as a basis of the
sketched unfolding. This is "randomize then orthogonalize" of Al Daas and others, *Randomized
algorithms for rounding in the tensor-train format* (2023). It holds d w R numbers, not d n R².

The errors of the second pass at different bonds are orthogonal, so their squares add. Some rows of
each sketch have no say in the basis, and measure the error there. The width w grows until the sum
is small. A sketch as wide as its bond is an exact triangular factor, so the growth ends.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._checks import Array, require_memory
from .._linalg import (
    OPERATION_NOISE,
    adjoint,
    norm,
    row_norms,
    svd_split,
    triangular_factor,
    truncation_rank,
)
from .._memory import CACHE_ENTRIES
from ._cores import Cores, times, unfold
from ._multilinear import split_exponent

# Rows of a sketch that measure the error: more steady the estimate, and do no other work.
_TEST_ROWS = 8
# The first width. A wider start saves attempts on results of high rank, and is wasted on the rest.
_FIRST_WIDTH = 24
# The least and the most that the width grows by: repeated passes against needless width.
_GROWTH = (1.5, 16.0)
# The error is taken to be up to this many times its estimate.
_SAFETY = 5
# A basis keeps what is above this share of the tolerance, since a sketch distorts sizes.
_KEPT_SHARE = 0.01


class ImplicitCore(NamedTuple):
    """A core G of `shape` (n, R, R'), known by `premultiply`: M (k, R) ↦ M G[i], as (n, k, R')."""

    shape: tuple[int, int, int]
    premultiply: Callable[[Array], Array]


class ImplicitTrain(NamedTuple):
    """2^exponent times a train of implicit cores; `backward` is the mirrored train."""

    forward: Sequence[ImplicitCore]
    backward: Sequence[ImplicitCore]
    exponent: int


class RoundedProduct(NamedTuple):
    """2^exponent times a train, and the estimate of its relative error at each bond."""

    cores: list[Array]
    exponent: int
    errors: Array

    @property
    def error(self) -> float:
        """The estimated relative error in the Frobenius norm."""
        return norm(self.errors)

    @property
    def bound(self) -> float:
        """What the relative error is taken not to exceed."""
        return _SAFETY * self.error


def entrywise(first: Cores, second: Cores, exponent: int) -> ImplicitTrain:
    """2^exponent times the entrywise product of two balanced trains."""
    pairs = list(zip(first, second))
    forward = [_kronecker_core(a, b) for a, b in pairs]
    backward = [_kronecker_core(a.swapaxes(1, 2), b.swapaxes(1, 2)) for a, b in reversed(pairs)]
    return ImplicitTrain(forward, backward, exponent)


def _kronecker_core(a: Array, b: Array) -> ImplicitCore:
    """The core whose slice i is a[i] ⊗ b[i]."""
    size = len(a)

    def premultiply(matrix: Array) -> Array:
        half = matrix.reshape(-1, b.shape[1]) @ b
        whole = a.swapaxes(1, 2)[:, None] @ half.reshape(size, len(matrix), a.shape[1], -1)
        return whole.reshape(size, len(matrix), -1)

    return ImplicitCore((size, a.shape[1] * b.shape[1], a.shape[2] * b.shape[2]), premultiply)


def approximate(product: ImplicitTrain, tol: float, max_rank: int) -> RoundedProduct:
    """A train of moderate rank whose `bound` is at most tol / 2, ready for a last rounding.

    The bound is larger only where rounding noise is in the way, or where the ranks are well above
    the `max_rank` that they will be cut to.
    """
    # A fixed seed: the same product always gives the same result.
    rng = np.random.default_rng(0)
    order = len(product.forward)
    # Each core that a sketch passes distorts norms by a factor of about 1 ± w^(-1/2).
    width = max(_FIRST_WIDTH, order // 2)
    widest = width + 2 * max_rank
    cutoff = max(_KEPT_SHARE * tol / math.sqrt(order), OPERATION_NOISE)
    while True:
        _require_width(product.forward, width)
        result, saturated = _project(product, _sketches(product.backward, width, rng), cutoff)
        if result.bound <= tol / 2 or not saturated or width == widest:
            return result
        # Singular values fall, so a basis that holds a share s of a bond must grow by 1 / s.
        share = max(1 - result.errors.max() ** 2, 1 / _GROWTH[1])
        width = min(math.ceil(width * max(_GROWTH[0], 1 / share)), widest)


def _require_width(cores: Sequence[ImplicitCore], width: int) -> None:
    """Refuse sketches of this width if they, the result and its rounding cannot be held."""
    entries = 0
    for size, before, after in (core.shape for core in cores):
        entries += min(width, after) * (after + 4 * size * min(width, before))
    require_memory(entries, f"A rounded product of rank {width}", "Raise tol, or set max_rank.")


def _pieces(matrix: Array, core: ImplicitCore) -> Iterator[tuple[slice, Array]]:
    """Ranges of rows of `matrix`, each with its product (n, rows, R') with `core`."""
    step = max(1, CACHE_ENTRIES // (core.shape[0] * max(core.shape[1:])))
    for start in range(0, len(matrix), step):
        rows = slice(start, start + step)
        yield rows, core.premultiply(matrix[rows])


class _Sketch(NamedTuple):
    """Rows S with SᴴS about a multiple of the Gram matrix beyond a bond, or exactly that."""

    rows: Array
    exact: bool


def _sketches(
    backward: Sequence[ImplicitCore], width: int, rng: np.random.Generator
) -> list[_Sketch]:
    """The sketch of each inner bond, from the last to the first."""
    sketches = []
    rows: Array = np.ones((1, 1))
    for core in backward[:-1]:
        size, _, rank = core.shape
        exact = min(size * len(rows), rank) <= width
        if exact:
            rows = triangular_factor(np.vstack([unfold(piece) for _, piece in _pieces(rows, core)]))
        else:
            pieces = (unfold(piece) for _, piece in _pieces(rows, core))
            rows = reduce(np.add, (rng.standard_normal((width, len(p))) @ p for p in pieces))
        rows = split_exponent(rows)[0]
        sketches.append(_Sketch(rows, exact))
    return sketches


def _project(
    product: ImplicitTrain, sketches: list[_Sketch], cutoff: float
) -> tuple[RoundedProduct, bool]:
    """The second pass, which uses up `sketches`, and whether a wider sketch could do better."""
    cores, errors = [], []
    carry, exponent = np.ones((1, 1)), product.exponent
    saturated = False
    for core in product.forward[:-1]:
        basis, carry, error, used_up = _next_core(carry, core, sketches.pop(), cutoff)
        carry, shift = split_exponent(carry)
        exponent += shift
        saturated |= used_up
        cores.append(basis)
        errors.append(error)
    cores.append(product.forward[-1].premultiply(carry))
    return RoundedProduct(cores, exponent, np.array(errors)), saturated


def _next_core(
    carry: Array, core: ImplicitCore, sketch: _Sketch, cutoff: float
) -> tuple[Array, Array, float, bool]:
    """A left-orthogonal core U for Z = carry · core, the carry UᴴZ, and the rest of `_basis`."""
    image = np.hstack([times(piece, sketch.rows.T) for _, piece in _pieces(carry, core)])
    basis, error, used_up = _basis(unfold(image), sketch.exact, cutoff)
    basis = basis.reshape(core.shape[0], len(carry), -1)
    # Z is formed a second time, which costs no more than keeping it and needs no memory.
    terms = (
        adjoint(unfold(basis[:, rows])) @ unfold(piece) for rows, piece in _pieces(carry, core)
    )
    return basis, reduce(np.add, terms), error, used_up


def _basis(image: Array, exact: bool, cutoff: float) -> tuple[Array, float, bool]:
    """A basis of a sketched unfolding, its relative error, and whether it used the sketch up."""
    image = split_exponent(image)[0]
    sample = image if exact else image[:, _TEST_ROWS:]
    test = image if exact else image[:, :_TEST_ROWS]
    basis, rest = svd_split(sample)
    rank = truncation_rank(row_norms(rest), cutoff * norm(rest))
    basis = np.ascontiguousarray(basis[:, :rank])
    missed = norm(test - basis @ (adjoint(basis) @ test))
    error = missed / norm(test) if missed else 0.0
    # With columns to spare, all that the sample left out is below the cutoff.
    return basis, error, not exact and rank > sample.shape[1] - _TEST_ROWS // 2
