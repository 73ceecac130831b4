"""Hypothesis strategies, and the seeded builders behind them.

Hypothesis chooses the structure: order, sizes, ranks and scale. The entries come from a generator
whose seed it draws. It draws the dtype too, unless one is given.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from hypothesis import assume
from hypothesis import strategies as st

from tensorfit import (
    DiagonalOperator,
    KroneckerProduct,
    KroneckerSum,
    TensorTrain,
    TTOperator,
    TuckerTensor,
    manifolds,
)

from . import dense

FORMATS = {"tt": TensorTrain, "tucker": TuckerTensor}

# Ways to hand over a float64 array of small integers.
DISGUISES = {
    "integer": lambda a: a.astype(np.int8),
    "float32": lambda a: a.astype(np.float32),
    "big-endian": lambda a: a.astype(">f8"),
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a[..., ::-1], 2, axis=-1)[..., ::-2],
    "read-only": lambda a: np.broadcast_to(a, a.shape),
    "nested lists": np.ndarray.tolist,
}

formats = st.sampled_from(sorted(FORMATS))
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
dtypes = st.sampled_from([float, complex])
scales = st.sampled_from([1.0, 1e-7, 3e5])


class Operator(NamedTuple):
    """An operator, and its matrix built apart from it."""

    operator: TTOperator
    matrix: np.ndarray

    def _repr_pretty_(self, printer, cycle):
        printer.text(repr(self.operator))


class Site(NamedTuple):
    """A point of a manifold, the tensor it was made from, and the entries of that."""

    point: Any
    tensor: Any
    entries: np.ndarray

    def _repr_pretty_(self, printer, cycle):
        printer.text(f"the point at {self.tensor!r}")


def free_ranks(tensor):
    """The inner TT ranks, or the multilinear ranks."""
    return tensor.ranks[1:-1] if isinstance(tensor, TensorTrain) else tensor.ranks


def embedded(point, tangent):
    """The entries of a tangent vector, flattened."""
    return dense.full(manifolds.embed(point, tangent)).ravel()


def normal(rng, shape, dtype=float):
    """Normally distributed entries, real or complex."""
    entries = rng.standard_normal(shape)
    return entries + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else entries


def random_tensor(rng, format, shape, ranks, scale=1.0, dtype=float):
    """Normally distributed parts in no special gauge, with exactly these free ranks."""
    if format == "tucker":
        ranks = np.broadcast_to(ranks, len(shape))
        factors = [normal(rng, size, dtype) for size in zip(shape, ranks)]
        return TuckerTensor(scale * normal(rng, ranks, dtype), factors)
    bonds = (1, *np.broadcast_to(ranks, len(shape) - 1), 1)
    cores = [normal(rng, size, dtype) for size in zip(bonds, shape, bonds[1:])]
    return TensorTrain([scale * cores[0], *cores[1:]])


def decaying(rng, format, shape, ratio, count=6, dtype=float):
    """A sum of rank-one terms of falling size, so that every tolerance cuts somewhere."""
    return sum(random_tensor(rng, format, shape, 1, ratio**k, dtype) for k in range(count))


def definite_matrix(rng, n, condition=30.0, dtype=float):
    """Exactly Hermitian, with eigenvalues between 1 and `condition`."""
    axes = np.linalg.qr(normal(rng, (n, n), dtype))[0]
    matrix = axes * condition ** rng.uniform(size=n) @ axes.conj().T
    return (matrix + matrix.conj().T) / 2


def regauged(rng, operator):
    """The same operator, with a random change of basis at each bond: no block is left sparse."""
    cores = operator.to_cores()
    for bond in range(len(cores) - 1):
        rank = cores[bond].shape[-1]
        change = np.linalg.qr(normal(rng, (rank, rank), cores[0].dtype))[0]
        change *= rng.uniform(0.8, 1.25, rank)
        # Mixing channels of unlike size would round the small ones away.
        change /= np.array([[dense.norm(cores[bond][..., k]) or 1] for k in range(rank)])
        cores[bond] = cores[bond] @ change
        cores[bond + 1] = np.tensordot(np.linalg.inv(change), cores[bond + 1], 1)
    return TTOperator(cores)


@st.composite
def shapes(draw, min_order=1, max_order=4, min_size=1, max_entries=300):
    """Unequal mode sizes; the largest are lowered until the dense form is small."""
    order = draw(st.sampled_from([d for d in (3, 4, 2, 5, 1) if min_order <= d <= max_order]))
    size = st.sampled_from([n for n in (4, 3, 5, 2, 6, 1) if n >= min_size])
    sizes = draw(st.lists(size, min_size=order, max_size=order))
    while math.prod(sizes) > max_entries:
        sizes[sizes.index(max(sizes))] -= 1
    return tuple(sizes)


def ranks(format, shape, choices=(2, 3, 1, 4)):
    """Unequal free ranks, which may be above the feasible ones."""
    count = len(shape) - (format == "tt")
    return st.tuples(*[st.sampled_from(choices)] * count)


@st.composite
def tensors(draw, format=None, shape=None, dtype=None):
    dtype = dtype or draw(dtypes)
    format = format or draw(formats)
    shape = shape or draw(shapes())
    return random_tensor(
        draw(generators), format, shape, draw(ranks(format, shape)), draw(scales), dtype
    )


@st.composite
def points(draw, format, shape=None, choices=(2, 3, 1), dtype=None):
    """A `Site` of full rank, far enough from a lower one that its tangent space is well defined."""
    dtype = dtype or draw(dtypes)
    shape, rng = shape or draw(shapes()), draw(generators)
    sample = dense.full(random_tensor(rng, format, shape, draw(ranks(format, shape, choices))))
    feasible = [np.linalg.matrix_rank(matrix) for matrix in dense.unfoldings(sample, format)]
    tensor = random_tensor(rng, format, shape, feasible, draw(scales), dtype)
    entries = dense.full(tensor)
    gaps = dense.tails(entries, format, [rank - 1 for rank in feasible])
    assume(min(gaps, default=math.inf) > 1e-3 * dense.norm(entries))
    return Site(manifolds.from_tensor(tensor), tensor, entries)


@st.composite
def tangents(draw, site):
    """A tangent vector of norm one."""
    direction = normal(draw(generators), site.entries.shape, site.entries.dtype)
    tangent = manifolds.project(site.point, direction)
    return tangent * (1 / tangent.norm())


@st.composite
def kronecker_sums(draw, shape, mass, dtype=None):
    """The definite stiffness matrices of a Kronecker sum, and its mass matrices or Nones."""
    dtype = dtype or draw(dtypes)
    rng, scale = draw(generators), draw(scales)
    stiffness = [scale * definite_matrix(rng, n, dtype=dtype) for n in shape]
    # The first mode always has one, so that `mass` is never without effect.
    present = [mass and (not mode or draw(st.integers(0, 3)) < 3) for mode in range(len(shape))]
    return stiffness, [
        definite_matrix(rng, n, 4, dtype) if p else None for n, p in zip(shape, present)
    ]


@st.composite
def definite_operators(draw, shape, dtype=None):
    """A Kronecker sum, with or without mass matrices, a coupling term, a potential and a gauge."""
    dtype = dtype or draw(dtypes)
    rng = draw(generators)
    stiffness, mass = draw(kronecker_sums(shape, draw(st.booleans()), dtype))
    operator, matrix = KroneckerSum(stiffness, mass), dense.kronecker_sum(stiffness, mass)
    size = float(np.mean(matrix.diagonal().real))
    if draw(st.booleans()):
        factors = [definite_matrix(rng, n, 3, dtype) for n in shape]
        operator += size * KroneckerProduct(factors)
        matrix = matrix + size * dense.kron(factors)
    if draw(st.booleans()):
        values = TensorTrain([abs(core) for core in random_tensor(rng, "tt", shape, 2).cores])
        operator += size * DiagonalOperator(values)
        matrix = matrix + size * np.diag(dense.full(values).ravel())
    return Operator(regauged(rng, operator) if draw(st.booleans()) else operator, matrix)


@st.composite
def operators(draw, shape, dtype=None):
    """A non-symmetric `Operator` whose cores mix zero, identity, diagonal and dense blocks."""
    dtype = dtype or draw(dtypes)
    rng, bonds = draw(generators), (1, *draw(ranks("tt", shape, (2, 3, 1))), 1)
    cores = []
    for rows, n, columns in zip(bonds, shape, bonds[1:]):
        core = normal(rng, (rows, n, n, columns), dtype)
        for a, b in np.ndindex(rows, columns):
            block = core[a, :, :, b]
            kinds = [block, np.eye(n), block * np.eye(n), 0 * block]
            core[a, :, :, b] = kinds[rng.integers(4 if a or b else 3)]
        cores.append(core)
    cores[-1] *= draw(scales)
    return Operator(TTOperator(cores), dense.operator(cores))
