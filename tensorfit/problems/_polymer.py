"""The Fokker–Planck equation of a polymer in a flow."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from ..operators._operator import TTOperator


def bead_spring(springs: int, n: int, shear: float = 1.0, half_width: float = 6.0) -> TTOperator:
    """The Fokker–Planck equation ψ' + A ψ = 0 of a planar chain of Hookean springs in shear flow.

    A ψ = div(B q ψ) − div(D ∇ψ), where q = (x₁, y₁, x₂, y₂, …) lists the vectors of the springs.
    D is a quarter of the Rouse matrix tridiag(−1, 2, −1) ⊗ I₂, and B q = −D q + shear (y₁, 0, y₂,
    0, …). At rest the equilibrium is exp(−‖q‖² / 2). The differences are central, and ψ is zero on
    the boundary.

    Parameters
    ----------
    springs : int
        The number of springs, which is half the number of modes.
    n : int
        The grid of each mode is ``numpy.linspace(-half_width, half_width, n + 2)[1:-1]``.
    shear : float, default=1.0
        The shear rate.
    half_width : float, default=6.0
        Half the side of the box. A strong shear stretches the chain, and needs a larger one.

    Returns
    -------
    TTOperator
        A, which is not symmetric, on shape (n,) * (2 * springs).

    Examples
    --------
    >>> from tensorfit import problems
    >>> problems.bead_spring(springs=2, n=32).mode_sizes
    (32, 32, 32, 32)
    """
    d = 2 * _checks.integer(springs, "springs")
    n = _checks.integer(n, "n", minimum=2)
    shear = _checks.real_number(shear, "shear")
    if (half_width := _checks.real_number(half_width, "half_width")) <= 0:
        raise ValueError(f"half_width must be positive, got {half_width}.")
    grid, h = np.linspace(-half_width, half_width, n + 2, retstep=True)
    position = scipy.sparse.diags(grid[1:-1])
    first = scipy.sparse.diags([-0.5, 0.5], [-1, 1], shape=(n, n)) / h
    second = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n)) / h**2

    terms: list[Any] = [(-0.5, {mode: first @ position + second}) for mode in range(d)]
    terms += [(shear, {x: first, x + 1: position}) for x in range(0, d, 2)]
    # The same coordinate of the next spring is two modes on.
    for mode in range(d - 2):
        terms.append((0.25, {mode: first, mode + 2: position + 2 * first}))
        terms.append((0.25, {mode: position, mode + 2: first}))
    return TTOperator.from_terms([n] * d, terms)
