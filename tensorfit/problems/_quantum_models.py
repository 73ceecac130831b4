"""Spin chains with open ends, and coupled oscillators. Index 0 of a spin is up."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..operators._operator import TTOperator

_RAISE = np.array([[0.0, 1], [0, 0]])
_X = _RAISE + _RAISE.T
_Y = 1j * (_RAISE.T - _RAISE)
_Z = np.diag([1.0, -1])


def _neighbours(d: int, weight: float, left: Array, right: Array) -> list[Any]:
    """The terms of weight Σ_k left_k right_{k+1}."""
    return [(weight, {site: left, site + 1: right}) for site in range(d - 1)]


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
    terms = _neighbours(d, _checks.real_number(anisotropy, "anisotropy") / 4, _Z, _Z)
    # Sˣ Sˣ + Sʸ Sʸ = (S⁺ S⁻ + S⁻ S⁺) / 2, whose factors are real.
    terms += _neighbours(d, 0.5, _RAISE, _RAISE.T) + _neighbours(d, 0.5, _RAISE.T, _RAISE)
    terms += [(-field / 2, {site: _Z}) for site in range(d)]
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
    along, across = (_Z, _X) if axis == "z" else (_X, _Z)
    terms = _neighbours(d, -1.0, along, along) + [(-field, {site: across}) for site in range(d)]
    return TTOperator.from_terms([2] * d, terms)


def _in_pauli_basis(action: Callable[[Array], Array]) -> Array:
    """The real 4 × 4 matrix of a linear map between Hermitian 2 × 2 matrices."""
    basis = np.array([np.eye(2), _X, _Y, _Z])
    return np.einsum("aij,bji->ab", basis, action(basis)).real / 2


def _dissipator(jump: Array) -> Array:
    rate = jump.T @ jump
    return _in_pauli_basis(lambda rho: jump @ rho @ jump.T - (rate @ rho + rho @ rate) / 2)


def _pair_commutator(d: int, spin: Array) -> list[Any]:
    """The terms of i Σ_k [s_k s_{k+1}, ·]."""
    # [s ⊗ s, ·] = ([s, ·] ⊗ {s, ·} + {s, ·} ⊗ [s, ·]) / 2.
    commutator = _in_pauli_basis(lambda rho: 1j * (spin @ rho - rho @ spin))
    anticommutator = _in_pauli_basis(lambda rho: spin @ rho + rho @ spin)
    return [
        *_neighbours(d, 0.5, commutator, anticommutator),
        *_neighbours(d, 0.5, anticommutator, commutator),
    ]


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
    rate = _checks.nonnegative(rate, "rate")
    terms = [(-rate, {0: _dissipator(_RAISE)}), (-rate, {d - 1: _dissipator(_RAISE.T)})]
    terms += _pair_commutator(d, _X) + _pair_commutator(d, _Y)
    return TTOperator.from_terms([4] * d, terms)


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
    energy = scipy.sparse.diags(np.arange(n) + 0.5)
    position = scipy.sparse.diags([np.sqrt(np.arange(1, n) / 2)] * 2, [-1, 1])
    terms = [(frequency, {mode: energy}) for mode, frequency in enumerate(omega)]
    pairs = itertools.combinations(range(d), 2)
    terms += [(coupling, {i: position, j: position}) for i, j in pairs]
    return TTOperator.from_terms([n] * d, terms)
