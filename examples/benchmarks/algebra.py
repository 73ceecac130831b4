"""The time to build operators: from terms, by the built-in sum, from cores and from a matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from common import run, table, timed

from tensorfit import KroneckerProduct, TTOperator, problems

Z, UP = np.diag([0.5, -0.5]), np.eye(2, k=1)


def heisenberg(d: int) -> list[dict[int, np.ndarray]]:
    """The terms of a spin chain."""
    pairs = (Z, Z), (UP / 2, UP.T), (UP.T / 2, UP)
    return [{k: a, k + 1: b} for k in range(d - 1) for a, b in pairs]


def row(name: str, build: Any, *arguments: Any) -> tuple[str, int, float]:
    """The largest rank and the seconds. Reading the ranks forms a sum, so it is timed too."""
    return name, *timed(lambda: max(build(*arguments).ranks))


def terms(d: int = 1000, coupled: int = 64) -> None:
    """A chain, a chain in which no two modes are alike, and all pairs."""
    disordered = list(zip(np.random.default_rng(0).uniform(size=3 * d), heisenberg(d)))
    pairs = [{i: Z, j: Z} for j in range(coupled) for i in range(j)]
    rows = [
        row(f"Heisenberg chain, d = {d}", TTOperator.from_terms, [2] * d, heisenberg(d)),
        row(f"with random couplings, d = {d}", TTOperator.from_terms, [2] * d, disordered),
        row(f"all pairs, d = {coupled}", TTOperator.from_terms, [2] * coupled, pairs),
    ]
    table("TTOperator.from_terms", ("operator", "rank", "seconds"), rows)


def sums(orders: tuple[int, ...] = (25, 50, 100, 200)) -> None:
    """The chain as a sum of Kronecker products, each of which lists all its modes."""

    def chain(d: int) -> Any:
        return sum(KroneckerProduct([term.get(k) for k in range(d)]) for term in heisenberg(d))

    rows = (row(f"Heisenberg chain, d = {d}", chain, d) for d in orders)
    table("sum of KroneckerProduct", ("operator", "rank", "seconds"), rows)


def conversions(d: int = 60, levels: int = 20) -> None:
    """From dense cores, and from a sparse matrix."""
    cores = problems.anisotropic_diffusion(d, 100).to_cores()
    stencil = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(2**levels,) * 2)
    rows = [
        row(f"dense cores, d = {d}, n = 100", TTOperator, cores),
        row(f"stencil of order 2^{levels}", TTOperator.from_dense, stencil, (2,) * levels),
    ]
    table("Conversions", ("operator", "rank", "seconds"), rows)


if __name__ == "__main__":
    run(terms, sums, conversions)
