"""Chemical master equations. Mode k counts the molecules of species k, from 0 to n − 1.

Each function returns the A of p' + A p = 0, which is minus the generator of the Markov chain.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from ..operators._operator import TTOperator


def _birth(n: int) -> Any:
    """Minus the generator of one more molecule at rate 1, which stops at the last state."""
    ones = np.ones(n - 1)
    return scipy.sparse.diags([np.append(ones, 0), -ones], [0, -1])


def _decay(n: int) -> Any:
    """Minus the generator of one molecule less, at rate 1 per molecule."""
    counts = np.arange(float(n))
    return scipy.sparse.diags([counts, -counts[1:]], [0, 1])


def signalling_cascade(d: int, n: int) -> TTOperator:
    """The master equation p' + A p = 0 of d proteins, each of which switches the next one on.

    The first is made at the rate 0.7, and each later one at the rate x / (5 + x), where x counts
    the one before it. Each molecule decays at the rate 0.07. Nothing is made beyond n − 1
    molecules, so probability is conserved. The model is that of Dolgov and Savostyanov,
    *Alternating minimal energy methods for linear systems in higher dimensions*.

    Parameters
    ----------
    d : int
        The number of species.
    n : int
        The number of states of each: 0, …, n − 1 molecules.

    Returns
    -------
    TTOperator
        A, minus the generator, on shape (n,) * d. Its TT rank is 3.

    Examples
    --------
    One implicit Euler step from the empty state:

    >>> import numpy as np
    >>> from tensorfit import TensorTrain, identity, problems, solve
    >>> operator = problems.signalling_cascade(d=4, n=16)
    >>> empty = TensorTrain.rank_one([np.eye(16)[0]] * 4)
    >>> p = solve(identity(operator.mode_sizes) + 0.5 * operator, empty, tol=1e-8)
    >>> round(p.sum(), 4)
    1.0
    """
    d = _checks.integer(d, "d")
    n = _checks.integer(n, "n", minimum=2)
    birth, decay = _birth(n), _decay(n)
    activation = scipy.sparse.diags(np.arange(n) / (5 + np.arange(n)))
    terms: list[Any] = [(0.7, {0: birth})]
    terms += [(0.07, {species: decay}) for species in range(d)]
    terms += [{species - 1: activation, species: birth} for species in range(1, d)]
    return TTOperator.from_terms([n] * d, terms)


def linear_cascade(d: int, n: int, source: float = 2.0) -> TTOperator:
    """The master equation p' + A p = 0 of ∅ → S₁ → ⋯ → S_d → ∅, which has a closed form.

    S₁ is made at the rate `source`, and each molecule moves on at the rate 1. From the empty
    state, the species are independent, and S_k is Poisson with the mean
    ``source * scipy.special.gammainc(k, t)``. Probability that passes n − 1 molecules is lost, so
    ``1 - p.sum()`` is the error that the finite n makes.

    Parameters
    ----------
    d : int
        The number of species.
    n : int
        The number of states of each: 0, …, n − 1 molecules.
    source : float, default=2.0
        The rate at which S₁ is made.

    Returns
    -------
    TTOperator
        A, minus the generator, on shape (n,) * d. Its TT rank is 3.

    Examples
    --------
    >>> from tensorfit import problems
    >>> problems.linear_cascade(d=4, n=16).ranks
    (1, 3, 3, 3, 1)
    """
    d = _checks.integer(d, "d")
    n = _checks.integer(n, "n", minimum=2)
    source = _checks.nonnegative(source, "source")
    counts = scipy.sparse.diags(np.arange(float(n)))
    gain = scipy.sparse.eye(n, k=-1)
    loss = gain.T @ counts
    terms: list[Any] = [(source, {0: scipy.sparse.eye(n) - gain}), {d - 1: _decay(n)}]
    for species in range(d - 1):
        terms += [{species: counts}, (-1.0, {species: loss, species + 1: gain})]
    return TTOperator.from_terms([n] * d, terms)


def toggle_switch(n: int) -> TTOperator:
    """The master equation p' + A p = 0 of two genes that repress each other.

    Each protein is made at the rate 0.4 n / (1 + (10 y / n)²), where y counts the other one, and
    each molecule decays at the rate 1. The stationary distribution has two peaks. Nothing is made
    beyond n − 1 molecules, so probability is conserved.

    Parameters
    ----------
    n : int
        The number of states of each protein. The rates grow with it, so the peaks stay inside.

    Returns
    -------
    TTOperator
        A, minus the generator, on shape (n, n).

    Examples
    --------
    >>> from tensorfit import problems
    >>> len(problems.toggle_switch(256).reshape((2,) * 16).mode_sizes)
    16
    """
    n = _checks.integer(n, "n", minimum=2)
    birth, decay = _birth(n), _decay(n)
    repressed = scipy.sparse.diags(0.4 * n / (1 + np.square(10 * np.arange(n) / n)))
    terms = [{0: decay}, {1: decay}, {0: birth, 1: repressed}, {0: repressed, 1: birth}]
    return TTOperator.from_terms([n, n], terms)
