"""Random eigenproblems with traps, too large for an exact start, and their true levels.

Each kind takes a generator and k, and gives A, M or None, and at least the k lowest eigenvalues.
"""

import math
from functools import reduce

import numpy as np
import scipy.linalg
import scipy.sparse

from tensorfit import KroneckerProduct, TTOperator, eigenpairs, problems

from .. import strategies
from ..eigen.support import ising_levels, lowest_sums, xx_levels

X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


def lowest(values, k):
    return np.sort(np.partition(values.ravel(), k)[:k])


def commuting(rng, k):
    """Sums of products of matrices with common eigenvectors, which the mass may share."""
    order = rng.integers(2, 7)
    shape = rng.integers(*{2: (30, 90), 3: (10, 50), 4: (8, 41)}.get(order, (4, 10)), size=order)
    draw = rng.standard_normal if rng.integers(2) else lambda n: rng.uniform(-1, 1, n)
    products = [[draw(n) for n in shape] for _ in range(rng.integers(1, 5))]
    dtype = rng.choice([float, float, complex])
    axes = [np.linalg.qr(strategies.normal(rng, (n, n), dtype))[0] for n in shape]
    if rng.integers(2):
        axes = [np.eye(n) for n in shape]

    def rotated(vectors):
        return KroneckerProduct([u * v @ u.conj().T for u, v in zip(axes, vectors)])

    values = sum(reduce(np.multiply.outer, vectors) for vectors in products)
    if rng.integers(3):
        return sum(map(rotated, products)), None, lowest(values, k)
    weights = [rng.uniform(1, 3, n) for n in shape]
    values /= reduce(np.multiply.outer, weights)
    return sum(map(rotated, products)), rotated(weights), lowest(values, k)


def _couplings(rng, d):
    """Terms (J, sites) of a spin glass: all pairs, a ladder, or random triples."""
    kind = rng.integers(3)
    if kind == 0:
        sites = [(i, j) for i in range(d) for j in range(i)]
    elif kind == 1:
        sites = [(i, i + step) for step in (1, 3) for i in range(d - step)]
    else:
        sites = [rng.choice(d, 3, replace=False).tolist() for _ in range(2 * d)]
    fields = [(0.3 * rng.normal(), [i]) for i in range(d) if kind < 2]
    return [(rng.normal(), own) for own in sites] + fields[: d * rng.integers(2)]


def _classical(couplings, d):
    spins = 1 - 2 * (np.arange(2**d) >> np.arange(d)[::-1, None] & 1).astype(np.int8)
    return sum(j * spins[list(sites)].prod(axis=0, dtype=np.int8) for j, sites in couplings)


def classical_glass(rng, k):
    d = rng.integers(12, 19)
    couplings = _couplings(rng, d)
    terms = [(j, dict.fromkeys(sites, Z)) for j, sites in couplings]
    return TTOperator.from_terms([2] * d, terms), None, lowest(_classical(couplings, d), k)


def quantum_glass(rng, k):
    """The same in a weak transverse field."""
    d, field = 10, 10 ** rng.uniform(-2, -0.3)
    couplings = _couplings(rng, d)
    terms = [(j, dict.fromkeys(sites, Z)) for j, sites in couplings]
    terms += [(field, {i: X}) for i in range(d)]
    matrix = np.diag(_classical(couplings, d))
    for i in range(d):
        matrix[np.arange(2**d), np.arange(2**d) ^ 1 << i] = field
    exact = scipy.linalg.eigvalsh(matrix, subset_by_index=(0, k))
    return TTOperator.from_terms([2] * d, terms), None, exact


def stabilizers(rng, k):
    """Some of the commuting terms of a random graph state. Each one left out doubles the levels."""
    d = rng.integers(10, 17)
    links = np.triu(np.tril(rng.random((d, d)) < 0.5, 3), 1)
    sites = rng.permutation(d)[rng.integers(3) :]
    weights = rng.choice([-1, 1], len(sites)) * rng.choice([1, 1, 1.5], len(sites))
    neighbours = [np.flatnonzero(row).tolist() for row in links + links.T]
    terms = [(w, {**dict.fromkeys(neighbours[i], Z), int(i): X}) for w, i in zip(weights, sites)]
    levels = [[-w, w] for w in weights] + [[0, 0]] * (d - len(sites))
    return TTOperator.from_terms([2] * d, terms), None, lowest_sums(levels, k)


def magnons(rng, k):
    """XX chains, whose sectors lie close together, above all near saturation."""
    d = int(rng.integers(12, 31))
    field = 1 - 10 ** rng.uniform(-2.5, -0.3)
    return problems.heisenberg_chain(d, 0, field), None, xx_levels(d, field, k)


def long_magnons(rng, k):
    """Long chains at a field where about one spin turns, and spreads as a slow wave packet."""
    d = int(rng.integers(40, 100))
    field = np.cos(np.pi * rng.uniform(0.8, 2.5) / (d + 1))
    return problems.heisenberg_chain(d, 0, field), None, xx_levels(d, field, k)


def ordered_phases(rng, k):
    d, field = int(rng.integers(12, 25)), rng.uniform(0, 0.8)
    return problems.ising_chain(d, field), None, ising_levels(d, field, k)


def generic(rng, k):
    """Random couplings of neighbours, and a mass that has nothing to do with them."""
    shape = []
    while math.prod(shape) < 330:
        shape.append(int(rng.integers(2, 4 if math.prod(shape) > 150 else 6)))
    dtype = rng.choice([float, float, complex])

    def hermitian(n):
        matrix = strategies.normal(rng, (n, n), dtype)
        return matrix + matrix.conj().T

    terms = [{i: hermitian(n)} for i, n in enumerate(shape)]
    for i in [*range(len(shape) - 1)] * 2:
        terms.append((0.5, {i: hermitian(shape[i]), i + 1: hermitian(shape[i + 1])}))
    operator, mass = TTOperator.from_terms(shape, terms), None
    if rng.integers(2):
        mass = KroneckerProduct([strategies.definite_matrix(rng, n, 2, dtype) for n in shape])
    matrices = operator.to_dense(), mass and mass.to_dense()
    return operator, mass, scipy.linalg.eigvalsh(*matrices, subset_by_index=(0, k))


TRAPS = [commuting, classical_glass, quantum_glass, stabilizers, magnons, ordered_phases]
KINDS = [*TRAPS, generic, long_magnons]


def excess(kind, seed, stop="tol"):
    """By how many times `tol`, or 10 `value_tol`, the values lie above the true ones."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    k = int(rng.choice([1, 1, 2, 3, 4]))
    operator, mass, exact = kind(rng, k)
    error = np.abs(exact[:k]).max() * (1e-6 if stop == "tol" else 10 ** rng.uniform(-9, -4))
    options = {"tol": 1e-6} if stop == "tol" else {"value_tol": error / 10}
    values, _ = eigenpairs(operator, k, mass=mass, random_state=seed, **options)
    return np.abs(values - exact[:k]).max() / error
