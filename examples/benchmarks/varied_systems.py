"""Ten systems of kinds that neither the field nor the hard systems have."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import scipy.linalg
from field_systems import Pair, System, diffusion, first_entry, grid, plus_identity
from hard_systems import central, unit

from tensorfit import KroneckerProduct, KroneckerSum, TensorTrain, TTOperator


def kuramoto(d: int = 7, n: int = 20, dt: float = 1.0) -> Pair:
    """An implicit step for the density of d noisy oscillators, each coupled to all others."""
    angles, h = 2 * np.pi * np.arange(n) / n, 2 * np.pi / n
    ahead = np.roll(np.eye(n), 1, axis=1)
    slope, spread = (ahead - ahead.T) / (2 * h), (2 * np.eye(n) - ahead - ahead.T) / h**2
    sine, cosine = np.diag(np.sin(angles)), np.diag(np.cos(angles))
    terms: list[Any] = [{k: (k / d - 0.5) * slope + spread / 2} for k in range(d)]
    for i, j in itertools.permutations(range(d), 2):
        terms += [(1 / d, {i: slope @ cosine, j: sine}), (-1 / d, {i: slope @ sine, j: cosine})]
    start = TensorTrain.rank_one([np.exp(np.cos(angles))] * d)
    return plus_identity(dt * TTOperator.from_terms([n] * d, terms)), start


def deblurring(d: int = 4, n: int = 64) -> Pair:
    """Tikhonov's normal equations for an image of ten blobs, blurred and unevenly exposed."""
    x, rng = grid(n), np.random.default_rng(0)
    blur = np.exp(-np.square((x[:, None] - x) / 0.06))
    blur /= blur.sum(axis=1).max()
    exposure = plus_identity(-0.9 * KroneckerProduct([np.diag(np.sin(np.pi * x))] * d))
    blurs = KroneckerProduct([blur] * d)
    fit = blurs @ exposure @ blurs
    blobs = np.exp(-np.square((x - rng.uniform(0.2, 0.8, (10, d, 1))) / 0.08))
    image = sum(map(TensorTrain.rank_one, blobs))
    return fit + 1e-6 * KroneckerSum([diffusion(n)] * d), (fit @ image).round(tol=1e-8)


def curl_curl(n: int = 64) -> Pair:
    """Eddy currents in a cube with a conducting cloud: ∇ × ∇ × E + σ E = J, for a vector E."""
    x, step = grid(n), (n + 1) * (np.eye(n) - np.eye(n, k=-1))
    terms = []
    for i, j, k in itertools.permutations(range(3)):
        sign = 1 if (j - i) % 3 == 1 else -1
        terms.append((sign, {0: unit(3, i, k), j + 1: step}))
    curl = TTOperator.from_terms([3, n, n, n], terms)
    cloud = KroneckerProduct([np.eye(3), *[np.diag(np.exp(-20 * np.square(x - 0.5)))] * 3])
    current = TensorTrain.rank_one([[0, 0, 1], *[np.exp(-50 * np.square(x - 0.4))] * 3])
    return plus_identity(curl.T @ curl + 3000 * cloud, 300).round(), current


def spin_boson(d: int = 16, n: int = 8) -> Pair:
    """The Laplace transform of a wave function: a spin that is coupled to d oscillators."""
    lower = np.diag(np.sqrt(np.arange(1, n)), 1)
    terms: list[Any] = [{0: (1 - np.eye(2)) / 2}]
    for k, frequency in enumerate(np.linspace(0.2, 3, d), 1):
        terms.append({k: frequency * lower.T @ lower})
        terms.append((np.sqrt(frequency / d) / 2, {0: np.diag([1.0, -1.0]), k: lower + lower.T}))
    operator = plus_identity(TTOperator.from_terms([2, *[n] * d], terms), -1 - 0.3j)
    return operator, complex(1) * first_entry(operator.mode_sizes)


def machines(d: int = 14, n: int = 4) -> Pair:
    """The discounted reward of a line of machines, each of which wears faster beside a worn one."""
    core = np.zeros((n, n, n, n))
    for neighbour, state in itertools.product(range(n), repeat=2):
        wear, repair = 0.1 + 0.5 * neighbour / (n - 1), 0.15
        core[neighbour, state, 0, state] += repair
        core[neighbour, state, state, state] += (1 - repair) * (1 - wear)
        core[neighbour, state, min(state + 1, n - 1), state] += (1 - repair) * wear
    transitions = TTOperator([core[:1], *[core] * (d - 2), core.sum(axis=3, keepdims=True)])
    output = TensorTrain.rank_one([np.linspace(1, 0.6, n)] * d)
    return plus_identity(-0.95 * transitions), output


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


VARIED = {
    "kuramoto": System(kuramoto, 1e-4),
    "deblurring": System(deblurring, 1e-6),
    "curl_curl": System(curl_curl, 1e-6),
    "spin_boson": System(spin_boson, 1e-4),
    "machines": System(machines, 1e-6),
    "radiation": System(radiation, 1e-4),
    "epidemic": System(epidemic, 1e-4),
    "henon_heiles": System(henon_heiles, 1e-8),
    "kriging": System(kriging, 1e-4),
    "subdiffusion": System(subdiffusion, 1e-5),
}
