"""Five systems of kinds that neither the field nor the hard systems have."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from field_systems import Pair, System, diffusion, first_entry, grid, plus_identity
from hard_systems import unit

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


VARIED = {
    "kuramoto": System(kuramoto, 1e-4),
    "deblurring": System(deblurring, 1e-6),
    "curl_curl": System(curl_curl, 1e-6),
    "spin_boson": System(spin_boson, 1e-4),
    "machines": System(machines, 1e-6),
}
