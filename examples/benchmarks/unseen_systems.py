"""Five kinds of systems that were written after the solver was last tuned. Do not tune on them.

Their sizes were chosen by ttpy's time alone.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import scipy.linalg
from field_systems import Pair, System, diffusion, grid, plus_identity
from hard_systems import central

from tensorfit import KroneckerProduct, TensorTrain, TTOperator


def radiation(n: int = 20, m: int = 8) -> Pair:
    """Ω · ∇u + σ u − σₛ mean(u) = f for m² directions Ω, in a cube with a scattering cloud."""
    x, upwind = grid(n), (n + 1) * (np.eye(n) - np.eye(n, k=-1))
    height, weights = np.polynomial.legendre.leggauss(m)
    azimuth, width = 2 * np.pi * (np.arange(m) + 0.5) / m, np.sqrt(1 - height**2)
    # Each component of Ω is a factor in the height times one in the azimuth.
    components = (height, np.ones(m)), (width, np.cos(azimuth)), (width, np.sin(azimuth))
    terms: list[Any] = []
    for axis, (first, second) in enumerate(components, 2):
        terms.append({0: np.diag(first), 1: np.diag(second), axis: (upwind - upwind.T) / 2})
        terms.append(
            {0: np.diag(abs(first)), 1: np.diag(abs(second)), axis: (upwind + upwind.T) / 2}
        )
    cloud = dict.fromkeys((2, 3, 4), np.diag(np.exp(-12 * np.square(x - 0.6))))
    mean = {0: np.tile(weights / 2, (m, 1)), 1: np.full((m, m), 1 / m)}
    terms += [(10, cloud), (-9, cloud | mean)]
    lamp = TensorTrain.rank_one([np.ones(m)] * 2 + [np.exp(-40 * np.square(x - 0.35))] * 3)
    return plus_identity(TTOperator.from_terms([m, m, n, n, n], terms), 2), lamp


def epidemic(d: int = 24, discount: float = 0.5) -> Pair:
    """The discounted chance that d people, who infect each other in a network, are all healthy."""
    rng, sick = np.random.default_rng(0), np.diag([0.0, 1.0])
    falls_ill, recovers = np.array([[1.0, -1.0], [0.0, 0.0]]), np.array([[0.0, 0.0], [-1.0, 1.0]])
    terms: list[Any] = [{k: recovers} for k in range(d)]
    for i, j in itertools.combinations(range(d), 2):
        if rng.random() < 1 / (j - i) ** 1.5:
            terms += [(0.6, {i: sick, j: falls_ill}), (0.6, {i: falls_ill, j: sick})]
    healthy = TensorTrain.rank_one([[1.0, 0.0]] * d)
    return plus_identity(TTOperator.from_terms([2] * d, terms), discount), healthy


def henon_heiles(d: int = 12, n: int = 24, dt: float = 2.0) -> Pair:
    """A Crank-Nicolson step of a displaced wave packet in a Hénon-Heiles potential."""
    lower = np.diag(np.sqrt(np.arange(1, n)), 1)
    q = (lower + lower.T) / np.sqrt(2)
    terms: list[Any] = [{k: lower.T @ lower} for k in range(d)]
    for k in range(d - 1):
        terms += [(0.11, {k: q @ q, k + 1: q}), (-0.11 / 3, {k + 1: q @ q @ q})]
    half_step = 0.5j * dt * TTOperator.from_terms([n] * d, terms)
    packet = TensorTrain.rank_one([scipy.linalg.expm(1.4 * (lower.T - lower))[:, 0] + 0j] * d)
    return plus_identity(half_step), (packet - half_step @ packet).round()


def kriging(d: int = 6, n: int = 32, noise: float = 0.02) -> Pair:
    """The weights of a Gaussian process with three length scales, for data on a full grid."""
    x, rng = grid(n), np.random.default_rng(0)
    kernels = [np.exp(-np.square((x[:, None] - x) / length)) for length in (0.04, 0.1, 0.25)]
    products = [KroneckerProduct([kernel / kernel.sum(axis=1).max()] * d) for kernel in kernels]
    waves = np.sin(rng.uniform(2, 20, (8, d, 1)) * x + rng.uniform(0, 6, (8, d, 1)))
    covariance = products[0] + 3 * products[1] + 10 * products[2]
    return plus_identity(covariance, noise), sum(map(TensorTrain.rank_one, waves))


def subdiffusion(d: int = 5, n: int = 40, steps: int = 64, order: float = 0.6) -> Pair:
    """All steps of an equation with a fractional time derivative, stirred by growing vortices."""
    x, times = grid(n), np.arange(1, steps + 1) / steps
    # The Grünwald-Letnikov weights are the coefficients of (1 − z)^order.
    weights = np.cumprod([1, *(1 - (order + 1) / np.arange(1, steps))])
    terms: list[Any] = [{0: steps**order * np.tril(scipy.linalg.toeplitz(weights))}]
    terms += [(0.05, {k: diffusion(n)}) for k in range(1, d + 1)]
    along, across = np.diag(np.sin(np.pi * x)) @ central(n), np.diag(np.cos(np.pi * x))
    for k in range(1, d):
        terms.append((2, {0: np.diag(times), k: along, k + 1: across}))
        terms.append((-2, {0: np.diag(times), k: across, k + 1: along}))
    source = TensorTrain.rank_one([np.ones(steps), *[np.exp(-40 * np.square(x - 0.3))] * d])
    return TTOperator.from_terms([steps, *[n] * d], terms), source


UNSEEN = {
    "radiation": System(radiation, 1e-4),
    "epidemic": System(epidemic, 1e-4),
    "henon_heiles": System(henon_heiles, 1e-8),
    "kriging": System(kriging, 1e-4),
    "subdiffusion": System(subdiffusion, 1e-5),
}
