"""Chemical master equations. Mode k counts the molecules of species k, from 0 to n − 1.

Each function returns the A of p' + A p = 0, which is minus the generator of the Markov chain.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _checks
from ..operators._operator import TTOperator
from ._master_equation import master_equation


def _decays(d: int, rate: float) -> list[Any]:
    """The reactions S_k → ∅ of all species."""
    return [(rate, {species: 1}, {}) for species in range(d)]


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
    activation = np.arange(n) / (5 + np.arange(n))
    births: list[Any] = [({species - 1: activation}, {}, {species: 1}) for species in range(1, d)]
    return master_equation([n] * d, [(0.7, {}, {0: 1}), *_decays(d, 0.07), *births])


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
    moves = [(1, {species: 1}, {species + 1: 1}) for species in range(d - 1)]
    reactions = [(source, {}, {0: 1}), (1, {d - 1: 1}, {}), *moves]
    return master_equation([n] * d, reactions, absorbing=True)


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
    repressed = 0.4 * n / (1 + np.square(10 * np.arange(n) / n))
    births: list[Any] = [({1: repressed}, {}, {0: 1}), ({0: repressed}, {}, {1: 1})]
    return master_equation([n, n], [*_decays(2, 1), *births])
