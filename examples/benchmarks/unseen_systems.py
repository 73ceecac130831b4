"""Five kinds of systems that were written after the solver was last tuned. Do not tune on them.

Their sizes were chosen by ttpy's time alone.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from field_systems import Pair, System, diffusion, first_entry, grid, plus_identity
from hard_systems import central

from tensorfit import KroneckerProduct, TensorTrain, TTOperator


def wright_fisher(d: int = 6, n: int = 40, dt: float = 0.3) -> Pair:
    """An implicit step for the frequencies of an allele in d populations that exchange migrants."""
    x, slope = grid(n), central(n)
    drift = diffusion(n) @ np.diag(x * (1 - x) / 2)
    selection = slope @ np.diag(x * (1 - x))
    terms: list[Any] = [{k: drift / (1 + k / d) + (k - d / 2) * selection} for k in range(d)]
    for i, j in itertools.permutations(range(d), 2):
        rate = 1 / abs(i - j)
        terms += [(rate, {i: slope, j: np.diag(x)}), (-rate, {i: slope @ np.diag(x)})]
    start = [np.exp(-30 * np.square(x - centre)) for centre in np.linspace(0.3, 0.7, d)]
    return plus_identity(dt * TTOperator.from_terms([n] * d, terms)), TensorTrain.rank_one(start)


def heom(baths: int = 12, depth: int = 6, decay: float = 0.2) -> Pair:
    """The Laplace transform of a qubit's density, by the hierarchical equations of motion."""
    one, z, energy = np.eye(2), np.diag([1.0, -1.0]), np.array([[0.5, 1.0], [1.0, -0.5]])
    before, after = np.kron(z, one), np.kron(one, z)
    lower = np.diag(np.sqrt(np.arange(1, depth)), 1)
    terms: list[Any] = [(1j, {0: np.kron(energy, one) - np.kron(one, energy)})]
    # Each exponential in the correlation function of the bath is one mode.
    for k, rate in enumerate(np.geomspace(0.1, 3, baths), 1):
        weight = 0.12 * (1 - 0.5j * rate)
        size = np.sqrt(abs(weight))
        terms.append((rate, {k: lower.T @ lower}))
        terms.append((1j * size, {0: before - after, k: lower}))
        terms.append((1j / size, {0: weight * before - np.conj(weight) * after, k: lower.T}))
    shape = [4, *[depth] * baths]
    return plus_identity(TTOperator.from_terms(shape, terms), decay), (1 + 0j) * first_entry(shape)


def screening(d: int = 4, n: int = 48, atoms: int = 4) -> Pair:
    """The integral equation u + G V u = f, for a Yukawa kernel G and a potential of some atoms."""
    x, rng = grid(n), np.random.default_rng(0)
    squares = np.square(x[:, None] - x)
    # G is the heat kernel, integrated over time with the damping exp(−20 t).
    kernels = []
    for time in np.geomspace(3e-4, 0.08, 5):
        heat = np.exp(-squares / (4 * time)) / (np.sqrt(4 * np.pi * time) * (n + 1))
        kernels.append(1.4 * time * np.exp(-20 * time) * KroneckerProduct([heat] * d))
    wells = np.exp(-np.square((x - rng.uniform(0.25, 0.75, (atoms, d, 1))) / 0.2))
    potentials = [KroneckerProduct(list(map(np.diag, well))) for well in wells]
    product = sum(kernels) @ sum(potentials)
    return plus_identity(3000 * product), TensorTrain.rank_one([np.cos(3 * x)] * d)


def pagerank(d: int = 12, n: int = 8, layers: int = 4) -> Pair:
    """The PageRank of a network on n^d nodes, each of whose layers is a Kronecker graph."""
    links = np.random.default_rng(0).random((layers, d, n, n)) + 2 * np.eye(n)
    walks = [KroneckerProduct(list(layer)) for layer in links / links.sum(axis=2, keepdims=True)]
    seeds = TensorTrain.rank_one([np.geomspace(1, 0.3, n)] * d)
    return plus_identity(-0.85 / layers * sum(walks)), seeds


def reactor(groups: int = 16, n: int = 48) -> Pair:
    """Multigroup diffusion of neutrons from a source, in a core with a lattice of absorbers."""
    x, speed = grid(n), np.geomspace(1, 0.1, groups)
    slowing = np.tril(0.5 ** np.abs(np.subtract.outer(range(groups), range(groups))), -1)
    terms: list[Any] = [{0: np.diag(speed), k: diffusion(n)} for k in (1, 2, 3)]
    terms.append((300, {0: np.diag(slowing.sum(axis=0) + 0.02) - slowing}))
    core = dict.fromkeys((1, 2, 3), np.diag(1.0 * (abs(x - 0.5) < 0.35)))
    born = 0.5 ** np.arange(1, groups + 1)
    terms.append((-8, {0: np.outer(born, 0.1 / speed), **core}))
    # Two sets of rods are inserted to different depths.
    for phase, depth in (0, 0.4), (np.pi, 0.7):
        rods = np.diag(1.0 * (np.sin(10 * np.pi * x + phase) > 0.7))
        terms.append(
            (200, {0: np.diag(1 / speed), 1: rods, 2: rods, 3: np.diag(1.0 * (x < depth))})
        )
    source = TensorTrain.rank_one([born, *[np.exp(-60 * np.square(x - 0.45))] * 3])
    return TTOperator.from_terms([groups, n, n, n], terms), source


UNSEEN = {
    "wright_fisher": System(wright_fisher, 1e-4),
    "heom": System(heom, 1e-5),
    "screening": System(screening, 1e-5),
    "pagerank": System(pagerank, 1e-7),
    "reactor": System(reactor, 1e-4),
}
