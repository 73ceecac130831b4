"""Dense references, written from the definitions with NumPy and SciPy alone."""

import math
from functools import reduce

import numpy as np
import scipy.linalg
import scipy.sparse


def norm(array):
    """The Frobenius norm, also where the squares are no floats."""
    return float(scipy.linalg.norm(np.ravel(array)))


def assert_close(actual, expected, tol=1e-12, scale=None):
    """Equal shapes, and a distance of at most `tol` times `scale` or the norm of `expected`."""
    __tracebackhide__ = True
    assert np.shape(actual) == np.shape(expected)
    assert norm(np.subtract(actual, expected)) <= tol * (norm(expected) if scale is None else scale)


def assert_orthonormal(columns, tol=1e-13):
    __tracebackhide__ = True
    assert np.abs(columns.conj().T @ columns - np.eye(columns.shape[1])).max() <= tol


def slope(steps, errors):
    """The p in error ≈ c · step^p."""
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def array(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)


def train(cores):
    return reduce(lambda full, core: np.tensordot(full, core, 1), cores)[0, ..., 0]


def tucker(core, factors):
    return reduce(lambda full, factor: np.tensordot(full, factor, (0, 1)), factors, core)


def full(tensor):
    """The entries of a tensor in either format, from its public parts."""
    return train(tensor.cores) if hasattr(tensor, "cores") else tucker(tensor.core, tensor.factors)


def kron(matrices):
    return reduce(np.kron, map(array, matrices))


def kronecker_sum(matrices, mass=None):
    mass = [None] * len(matrices) if mass is None else mass
    mass = [np.eye(k.shape[0]) if m is None else m for k, m in zip(matrices, mass)]
    return sum(kron([*mass[:mode], k, *mass[mode + 1 :]]) for mode, k in enumerate(matrices))


def operator(cores):
    """The matrix of cores (R, n, n, R')."""
    matrix = np.ones((1, 1, 1))
    for core in cores:
        size = len(matrix) * core.shape[1]
        matrix = np.einsum("ija,aklb->ikjlb", matrix, core).reshape(size, size, -1)
    return matrix[:, :, 0]


def tridiagonal(n, below, middle, above):
    return below * np.eye(n, k=-1) + middle * np.eye(n) + above * np.eye(n, k=1)


def unfoldings(entries, format):
    """The matrices whose ranks are the inner TT ranks, or the multilinear ranks."""
    shape = entries.shape
    if format == "tt":
        return [entries.reshape(math.prod(shape[:k]), -1) for k in range(1, len(shape))]
    return [np.moveaxis(entries, k, 0).reshape(n, -1) for k, n in enumerate(shape)]


def tails(entries, format, ranks):
    """The distance of each unfolding from its rank.

    No tensor of these ranks is closer than the largest, and the TT-SVD and the HOSVD are within
    their Euclidean norm.
    """
    pairs = zip(unfoldings(entries, format), ranks)
    return [norm(scipy.linalg.svdvals(matrix)[rank:]) for matrix, rank in pairs]


def leading(matrix, rank):
    """The first left singular vectors."""
    return np.linalg.svd(matrix, full_matrices=False)[0][:, :rank]


def truncated(entries, format, ranks):
    """The TT-SVD from the last bond to the first, or the HOSVD."""
    if format == "tucker":
        bases = map(leading, unfoldings(entries, format), ranks)
        return tucker(entries, [basis @ basis.conj().T for basis in bases])
    for bond in reversed(range(len(ranks))):
        matrix = unfoldings(entries, format)[bond]
        basis = leading(matrix.T, ranks[bond])
        entries = (matrix @ basis.conj() @ basis.T).reshape(entries.shape)
    return entries


def manifold_dimension(shape, format, ranks):
    if format == "tucker":
        return math.prod(ranks) + sum(r * (n - r) for n, r in zip(shape, ranks))
    bonds = (1, *ranks, 1)
    return sum(map(math.prod, zip(bonds, shape, bonds[1:]))) - sum(r * r for r in ranks)


def tangent_basis(tensor):
    """An orthonormal basis of the changes that moving one parameter of the tensor makes.

    The map from the parameters to the entries is linear in each part, so its derivative along a
    parameter is the tensor with a unit array in place of that part.
    """
    if hasattr(tensor, "cores"):
        parts, build = tensor.cores, train
        dimension = manifold_dimension(tensor.shape, "tt", tensor.ranks[1:-1])
    else:
        parts, build = [tensor.core, *tensor.factors], lambda p: tucker(p[0], p[1:])
        dimension = manifold_dimension(tensor.shape, "tucker", tensor.ranks)
    parts = [part / norm(part) for part in parts]
    columns = [
        build([*parts[:k], unit.reshape(part.shape), *parts[k + 1 :]]).ravel()
        for k, part in enumerate(parts)
        for unit in np.eye(part.size)
    ]
    return leading(np.transpose(columns), dimension)


def frames(entries, ranks):
    """Orthonormal bases of the columns and of the rows of the unfolding at all d + 1 bonds."""
    matrices = [entries.reshape(1, -1), *unfoldings(entries, "tt"), entries.reshape(-1, 1)]
    pairs = list(zip(matrices, (1, *ranks, 1)))
    return [leading(m, r) for m, r in pairs], [leading(m.T, r) for m, r in pairs]


def restricted_inverse(matrix, basis):
    """(P A P)⁻¹ on the span of `basis`, and zero on its complement."""
    return basis @ np.linalg.solve(basis.conj().T @ matrix @ basis, basis.conj().T)
