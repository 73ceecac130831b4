"""Spin chains with open ends, and coupled oscillators. Index 0 of a spin is up."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..operators._operator import TTOperator
from ._lindblad import lindbladian
from ._particles import boson, spin

_SPIN = spin(0.5)


def _neighbours(d: int, weight: float, left: Array, right: Array) -> list[Any]:
    """The terms of weight Σ_k left_k right_{k+1}."""
    return [(weight, {site: left, site + 1: right}) for site in range(d - 1)]


def _hopping(d: int, weight: float) -> list[Any]:
    """The terms of weight Σ_k (Sˣ_k Sˣ_{k+1} + Sʸ_k Sʸ_{k+1}), with the real factors S⁺ and S⁻."""
    plus, minus = _SPIN.plus, _SPIN.minus
    return _neighbours(d, weight / 2, plus, minus) + _neighbours(d, weight / 2, minus, plus)


def heisenberg_chain(d: int, anisotropy: float = 1.0, field: float = 0.0) -> TTOperator:
    """H = Σ_k (Sˣ_k Sˣ_{k+1} + Sʸ_k Sʸ_{k+1} + Δ Sᶻ_k Sᶻ_{k+1}) − h Σ_k Sᶻ_k, with S = σ / 2.

    Parameters
    ----------
    d : int
        The number of spins in the open chain.
    anisotropy : float, default=1.0
        Δ. Other values than 1 give the XXZ chain.
    field : float, default=0.0
        h.

    Returns
    -------
    TTOperator
        Real and symmetric, on shape (2,) * d, of TT rank 5. Index 0 is spin up.

    Examples
    --------
    The singlet and the triplet:

    >>> import numpy as np
    >>> from tensorfit import problems
    >>> np.linalg.eigvalsh(problems.heisenberg_chain(2).to_dense())
    array([-0.75,  0.25,  0.25,  0.25])
    """
    d = _checks.integer(d, "d")
    field = _checks.real_number(field, "field")
    terms = _neighbours(d, _checks.real_number(anisotropy, "anisotropy"), _SPIN.z, _SPIN.z)
    terms += _hopping(d, 1.0) + [(-field, {site: _SPIN.z}) for site in range(d)]
    return TTOperator.from_terms([2] * d, terms)


def ising_chain(d: int, field: float = 1.0, axis: str = "z") -> TTOperator:
    """The Ising chain in a transverse field: H = −Σ_k σᶻ_k σᶻ_{k+1} − g Σ_k σˣ_k.

    Its lowest eigenvalue is minus the sum of the singular values of the d × d matrix with g on the
    diagonal and 1 above it. At the critical field g = 1, that is 1 − 1 / sin(π / (4d + 2)).

    Parameters
    ----------
    d : int
        The number of spins in the open chain.
    field : float, default=1.0
        g.
    axis : {"z", "x"}, default="z"
        The axis along which the spins couple. "x" swaps σˣ and σᶻ, which keeps the eigenvalues.

    Returns
    -------
    TTOperator
        Real and symmetric, on shape (2,) * d, of TT rank 3. Index 0 is spin up.

    Examples
    --------
    >>> from tensorfit import problems
    >>> problems.ising_chain(4).ranks
    (1, 3, 3, 3, 1)
    """
    d = _checks.integer(d, "d")
    field = _checks.real_number(field, "field")
    _checks.option(axis, "axis", ("z", "x"))
    x, z = 2 * _SPIN.x, 2 * _SPIN.z
    along, across = (z, x) if axis == "z" else (x, z)
    terms = _neighbours(d, -1.0, along, along) + [(-field, {site: across}) for site in range(d)]
    return TTOperator.from_terms([2] * d, terms)


def lindblad_chain(d: int, rate: float = 1.0) -> TTOperator:
    """The Lindblad equation c' + A c = 0 of an XX chain that is driven at both ends.

    The density matrix obeys ρ' = −i [H, ρ] + rate Σ_J (J ρ Jᴴ − {Jᴴ J, ρ} / 2), with
    H = Σ_k (σˣ_k σˣ_{k+1} + σʸ_k σʸ_{k+1}), and the jumps J = σ⁺ on the first spin and σ⁻ on the
    last. The unknowns are the expectation values c[a₁, …, a_d] = tr(ρ σ^{a₁} ⊗ ⋯ ⊗ σ^{a_d}), with
    σ⁰, …, σ³ = I, σˣ, σʸ, σᶻ. So c[0, …, 0] is the trace, which is conserved.

    Parameters
    ----------
    d : int
        The number of spins.
    rate : float, default=1.0
        The rate of both jumps.

    Returns
    -------
    TTOperator
        A, minus the Liouvillian, on shape (4,) * d. It is real, singular and far from symmetric,
        and its TT rank is 6.

    Examples
    --------
    >>> from tensorfit import problems
    >>> problems.lindblad_chain(6).mode_sizes
    (4, 4, 4, 4, 4, 4)
    """
    d = _checks.integer(d, "d")
    amplitude = math.sqrt(_checks.nonnegative(rate, "rate"))
    jumps = [(amplitude, {0: _SPIN.plus}), (amplitude, {d - 1: _SPIN.minus})]
    return lindbladian([2] * d, _hopping(d, 4.0), jumps, basis="pauli")


def coupled_oscillators(
    d: int, n: int, coupling: float = 0.1, frequencies: ArrayLike | None = None
) -> TTOperator:
    """H = Σ_i ω_i (p_i² + q_i²) / 2 + γ Σ_{i<j} q_i q_j, in the uncoupled oscillators' eigenstates.

    As n grows, the eigenvalues tend to Σ_i ν_i (k_i + 1/2) for integers k_i ≥ 0. The ν_i² are the
    eigenvalues of diag(ω) V, where V has ω on its diagonal and γ elsewhere. The defaults are those
    of Rakhuba and Oseledets, *Calculating vibrational spectra of molecules using tensor train
    decomposition*.

    Parameters
    ----------
    d : int
        The number of oscillators.
    n : int
        The number of states of each.
    coupling : float, default=0.1
        γ. The potential must stay positive definite.
    frequencies : array_like of shape (d,), optional
        ω; by default ω_i = √(i / 2) for i = 1, …, d.

    Returns
    -------
    TTOperator
        Real and symmetric, on shape (n,) * d, of TT rank 3.

    Examples
    --------
    >>> from tensorfit import problems
    >>> max(problems.coupled_oscillators(d=20, n=15).ranks)
    3
    """
    d = _checks.integer(d, "d")
    n = _checks.integer(n, "n", minimum=2)
    coupling = _checks.real_number(coupling, "coupling")
    if frequencies is None:
        frequencies = np.sqrt(np.arange(1, d + 1) / 2)
    omega = _checks.real_array(frequencies, "frequencies", 1)
    if len(omega) != d or omega.min() <= 0:
        raise ValueError(f"frequencies must be {d} positive numbers, one per mode; got {omega}.")
    if np.linalg.eigvalsh(np.diag(omega - coupling) + coupling)[0] <= 0:
        raise ValueError(
            f"With coupling={coupling} the potential has no minimum, and H no ground state. Bring "
            "it nearer to zero, or raise the frequencies."
        )
    oscillator = boson(n, sparse=True)
    energy, position = oscillator.number + scipy.sparse.identity(n) / 2, oscillator.position
    terms = [(frequency, {mode: energy}) for mode, frequency in enumerate(omega)]
    pairs = itertools.combinations(range(d), 2)
    terms += [(coupling, {i: position, j: position}) for i, j in pairs]
    return TTOperator.from_terms([n] * d, terms)
