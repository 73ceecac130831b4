"""Hamiltonians for dynamics.py and budgets.py, from the library's own constructors."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from tensorfit import TTOperator

# Two sites, and the strength of their coupling.
Bonds = Sequence[tuple[int, int, float]]


def chain(length: int, distance: int = 1, strength: float = 1.0) -> list[tuple[int, int, float]]:
    """The bonds between sites at this distance."""
    return [(i, i + distance, strength) for i in range(length - distance)]


def tube(width: int, length: int) -> list[tuple[int, int, float]]:
    """The bonds of a square lattice that is closed across its width."""
    sites = range(width * length)
    around = [(*sorted([i, i - i % width + (i + 1) % width]), 1.0) for i in sites]
    return [*around, *chain(len(sites), width)]


def spins(bonds: Bonds, anisotropy: float = 1.0, states: int = 2) -> TTOperator:
    """Σ J (Sˣ Sˣ + Sʸ Sʸ + Δ Sᶻ Sᶻ), for spins with so many `states`."""
    steps = np.arange(1, states)
    up, z = np.diag(np.sqrt(steps * steps[::-1]), 1), np.diag((states - 1) / 2 - np.arange(states))
    parts = [(0.5, up, up.T), (0.5, up.T, up), (anisotropy, z, z)]
    terms = [(j * c, {a: x, b: y}) for a, b, j in bonds for c, x, y in parts if c]
    return TTOperator.from_terms([states] * (1 + max(b for _, b, _ in bonds)), terms)


def hubbard(length: int, repulsion: float) -> TTOperator:
    """Electrons that hop with the amplitude one, at the chemical potential of half filling."""
    lower, sign = np.eye(2, k=1), np.diag([1.0, -1])
    kinds, parity = (np.kron(lower, np.eye(2)), np.kron(sign, lower)), np.kron(sign, sign)
    local = repulsion * np.diag([0, -0.5, -0.5, 0])
    terms: list[Any] = [{i: local} for i in range(length)]
    for i in range(length - 1):
        terms += [(-1, {i: c.T @ parity, i + 1: c}) for c in kinds]
        terms += [(-1, {i: parity @ c, i + 1: c.T}) for c in kinds]
    return TTOperator.from_terms([4] * length, terms)


def oscillators(frequencies: Any, sizes: list[int], couplings: Any) -> TTOperator:
    """Σ ω (N + 1/2) + Σ c q_i q_j ⋯, for `couplings` of a coefficient c and its modes."""
    lowering = np.diag(np.sqrt(np.arange(1, max(sizes) + 4) / 2), 1)
    powers = [np.linalg.matrix_power(lowering + lowering.T, p) for p in range(5)]
    terms = [(w, {k: np.diag(np.arange(sizes[k]) + 0.5)}) for k, w in enumerate(frequencies)]
    for coefficient, modes in couplings:
        degrees = Counter(map(int, modes)).items()
        terms.append((coefficient, {k: powers[p][: sizes[k], : sizes[k]] for k, p in degrees}))
    return TTOperator.from_terms(sizes, terms)


def henon_heiles(d: int, strength: float = 0.111803) -> TTOperator:
    """A chain of oscillators with 16 states, coupled by λ (q_i² q_{i+1} − q_{i+1}³ / 3)."""
    couplings = [(strength, (i, i, i + 1)) for i in range(d - 1)]
    couplings += [(-strength / 3, (i, i, i)) for i in range(1, d)]
    return oscillators(np.ones(d), [16] * d, couplings)


def acetonitrile() -> TTOperator:
    """The vibrations of CH₃CN, with the modes in order of frequency.

    The variable ACETONITRILE names a text file with the cubic and quartic force constants of Avila
    and Carrington (2011): on each line the modes, from 1, and a coefficient in 1/cm.
    """
    frequencies = np.array([3065.0, 2297, 1413, 920, *np.repeat([3149, 1487, 1061, 361], 2)])
    sizes = np.array([9, 7, 9, 9, *np.repeat([9, 7, 9, 27], 2)])
    order = frequencies.argsort(kind="stable")
    with open(os.environ["ACETONITRILE"], encoding="utf-8") as file:
        rows = [line.split() for line in file if line.strip() and not line.startswith("#")]
    couplings = [(float(row[-1]), order.argsort()[np.array(row[:-1], int) - 1]) for row in rows]
    return oscillators(frequencies[order], sizes[order].tolist(), couplings)
