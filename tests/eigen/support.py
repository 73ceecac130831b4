"""Spectra in closed form, and the dense check of a fit."""

from unittest import mock

import numpy as np
import scipy.linalg

from tensorfit.eigen import _start

from .. import dense


def narrow_start(is_narrow=True):
    """The start of a large problem. That of a small one is exact, and leaves the sweeps no work."""
    entries = 0 if is_narrow else _start._WIDE_ENTRIES
    return mock.patch.object(_start, "_WIDE_ENTRIES", entries)


def lowest_sums(levels, k):
    """The k lowest sums that take one number from each list."""
    sums = np.zeros(1)
    for own in levels:
        sums = np.sort(np.add.outer(sums, own).ravel())[:k]
    return sums


def ising_levels(d, field, k):
    """By the Jordan–Wigner transformation."""
    energies = scipy.linalg.svdvals(field * np.eye(d) + np.eye(d, k=1))
    return lowest_sums([[-energy, energy] for energy in energies], k)


def xx_levels(d, field, k):
    """Free fermions, for heisenberg_chain(d, 0, field)."""
    energies = np.cos(np.pi * np.arange(1, d + 1) / (d + 1)) - field
    return field * d / 2 + lowest_sums([[0, energy] for energy in energies], k)


def element_levels(n):
    """Those of −u″ on (0, 1) with n inner nodes of linear elements."""
    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    return 12 * (n + 1) ** 2 * np.sin(angles / 2) ** 2 / (2 + np.cos(angles))


def assert_true_pairs(solver, matrix, mass=None):
    """The vectors are M-orthonormal, and the values and residuals are theirs."""
    vectors = np.array([dense.full(x).ravel() for x in solver.eigenvectors_]).T
    weighted = vectors if mass is None else mass @ vectors
    values, scale = solver.eigenvalues_, solver.scale_
    np.testing.assert_allclose(vectors.conj().T @ weighted, np.eye(solver.k), atol=1e-10)
    noise = 1e-11 * np.abs(scipy.linalg.eigvalsh(matrix, mass)).max()
    np.testing.assert_allclose(vectors.conj().T @ matrix @ vectors, np.diag(values), atol=noise)
    errors = np.linalg.norm(matrix @ vectors - weighted * values, axis=0)
    residuals = errors / np.linalg.norm(weighted, axis=0) / scale
    np.testing.assert_allclose(solver.residuals_, residuals, rtol=3e-3, atol=noise / scale / 100)
    assert np.all(np.diff(values) >= 0)
    assert scale >= np.abs(values).max()
    assert solver.converged_ == (solver.residuals_.max() <= solver.tol)
