"""Every solver variant, small systems for them, and the dense truth."""

import warnings
from functools import partial

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from tensorfit import (
    ALSSolver,
    KroneckerProduct,
    KroneckerSum,
    RiemannianRichardson,
    TTNewtonSolver,
    TuckerNewtonSolver,
)

from .. import dense, strategies

MAIN = {
    "als": ALSSolver,
    "tt-newton": TTNewtonSolver,
    "tucker-newton": TuckerNewtonSolver,
    "tt-richardson": RiemannianRichardson,
    "tucker-richardson": partial(RiemannianRichardson, format="tucker"),
}
VARIANTS = {
    **MAIN,
    "block-diagonal": partial(TTNewtonSolver, preconditioner="block_diagonal"),
    "steepest": partial(TTNewtonSolver, direction="steepest_descent"),
    "paper-newton": partial(TTNewtonSolver, model="laplace", correct_overlap=False),
    "tt-truncated": partial(RiemannianRichardson, variant="truncated"),
    "tucker-truncated": partial(RiemannianRichardson, variant="truncated", format="tucker"),
}
RIEMANNIAN = {name: make for name, make in VARIANTS.items() if name != "als"}


def each(solvers):
    return pytest.mark.parametrize("make", solvers.values(), ids=solvers)


def format_of(make):
    solver = make()
    return "tucker" if isinstance(solver, TuckerNewtonSolver) else getattr(solver, "format", "tt")


def quiet_fit(solver, *system, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solver.fit(*system, **options)


def coupled(shape, dtype=float):
    """A Hermitian definite operator that is no Kronecker sum, and its matrix."""
    hop = np.exp(0.7j) if dtype is complex else 1.0
    stiffness = [
        (2 * np.eye(n) - hop * np.eye(n, k=1) - np.conj(hop) * np.eye(n, k=-1)) * (k + 2)
        for k, n in enumerate(shape)
    ]
    weights = [np.diag(1.0 + np.arange(n) % 3) for n in shape]
    matrix = dense.kronecker_sum(stiffness) + dense.kron(weights) / 4
    return KroneckerSum(stiffness) + KroneckerProduct(weights) / 4, matrix


def small_system(shape=(5, 6, 4), seed=0, dtypes=(float, float)):
    """An operator, its matrix and a right-hand side of rank two, in the two `dtypes`."""
    rhs = strategies.random_tensor(np.random.default_rng(seed), "tt", shape, 2, dtype=dtypes[1])
    return *coupled(shape, dtypes[0]), rhs


def dense_residual(matrix, x, rhs):
    entries = dense.full(rhs).ravel()
    return dense.norm(matrix @ dense.full(x).ravel() - entries) / dense.norm(entries)


def dense_solution(matrix, rhs):
    entries = dense.full(rhs)
    return np.linalg.solve(matrix, entries.ravel()).reshape(entries.shape)
