"""The systems that are solved to a tolerance, by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tensorfit import KroneckerSum, TTOperator, identity, problems


class Case(NamedTuple):
    """A way to build an operator, and the tolerance to reach."""

    build: Callable[[], TTOperator]
    tol: float


def random_gauge(operator: TTOperator) -> TTOperator:
    """The same operator as dense cores, with a random change of basis at each bond."""
    rng, cores = np.random.default_rng(0), operator.to_cores()
    for bond in range(len(cores) - 1):
        change = rng.standard_normal((cores[bond].shape[3],) * 2)
        cores[bond] = cores[bond] @ change
        cores[bond + 1] = np.tensordot(np.linalg.inv(change), cores[bond + 1], 1)
    return TTOperator(cores)


def high_contrast() -> TTOperator:
    """Linear elements on graded meshes of unequal sizes, with coefficients from 1 to 1e4."""
    sizes = 60, 100, 80, 120, 70, 110, 90, 50, 130, 75
    axes = [problems.Axis(np.linspace(0, 1, n + 2) ** 1.5, method="elements") for n in sizes]
    coefficients = [lambda x, k=k: 1e4 ** np.sin((3 + k) * x) ** 2 for k in range(len(sizes))]
    return problems.Box(axes).diffusion(coefficients)


def convection_diffusion() -> TTOperator:
    """−Δu + 5 Σ ∂u/∂x_μ by central differences."""
    d, n = 10, 100
    derivative = (np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) / 40
    return problems.laplace(d, n) + KroneckerSum([5 * derivative] * d)


def near_identity() -> TTOperator:
    """The identity plus a random operator of rank 3."""
    rng, bonds, n = np.random.default_rng(0), (1, *[3] * 9, 1), 20
    cores = [rng.standard_normal((a, n, n, b)) / np.sqrt(6 * n) for a, b in zip(bonds, bonds[1:])]
    return identity([n] * 10) + TTOperator(cores)


CASES = {
    "diffusion, d = 60": Case(lambda: problems.anisotropic_diffusion(60, 100), 1e-4),
    "diffusion, d = 10": Case(lambda: problems.anisotropic_diffusion(10, 100), 1e-4),
    "Newton potential, d = 60": Case(lambda: problems.newton_potential(60, 100), 1e-6),
    "random gauge, d = 60": Case(
        lambda: random_gauge(problems.anisotropic_diffusion(60, 100)), 1e-4
    ),
    "convection-diffusion, d = 10": Case(convection_diffusion, 1e-6),
    "small modes, d = 40, n = 4": Case(lambda: problems.anisotropic_diffusion(40, 4), 1e-6),
    "contrast 1e4, d = 10": Case(high_contrast, 1e-6),
    "identity plus random, d = 10": Case(near_identity, 1e-6),
}
