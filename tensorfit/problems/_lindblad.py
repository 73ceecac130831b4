"""The Lindblad equation of an open quantum system, as an operator on density matrices."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .. import _checks
from ..operators._compression import compress_cores
from ..operators._dense import tables_of
from ..operators._operator import TTOperator
from ..operators._system import scaled_operator
from ._particles import spin


def _operator(given: Any, name: str, sizes: Sequence[int]) -> TTOperator:
    """An operator, a list of terms or a single term, as an operator."""
    if isinstance(given, TTOperator):
        _checks.same_sizes(given.mode_sizes, name, sizes, "mode_sizes")
        return given._sized(sizes)
    is_pair = isinstance(given, tuple) and len(given) == 2 and _checks.is_scalar(given[0])
    try:
        return TTOperator.from_terms(
            sizes, [given] if is_pair or isinstance(given, Mapping) else given
        )
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"{name} must be an operator, a term {{mode: matrix}} or a list of terms. {error}"
        ) from None


def _in_pauli_basis(operator: TTOperator) -> TTOperator:
    """An operator that keeps 2 × 2 blocks Hermitian, as a real one on their Pauli components."""
    # Column a holds the entries of σᵃ, and the columns are orthogonal with the norm √2.
    basis = np.array([np.eye(2), *(2 * matrix for matrix in spin(0.5))]).reshape(4, 4).T
    cores = [np.einsum("ia,rijs,jb->rabs", basis.conj() / 2, c, basis) for c in operator.to_cores()]
    # a + ib multiplies like the matrix [[a, b], [-b, a]], whose first entry is the real part.
    cores = [
        np.concatenate(
            [np.concatenate(row, axis=3) for row in ([c.real, c.imag], [-c.imag, c.real])]
        )
        for c in cores
    ]
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., :1]
    return TTOperator._from_parts(tables_of(compress_cores(cores)))


def lindbladian(
    mode_sizes: Sequence[int], hamiltonian: Any, jumps: Iterable[Any], *, basis: str = "entries"
) -> TTOperator:
    """The A of ρ′ + A ρ = 0, for ρ′ = −i [H, ρ] + Σ_J (J ρ Jᴴ − Jᴴ J ρ / 2 − ρ Jᴴ J / 2).

    Parameters
    ----------
    mode_sizes : sequence of int
        The number n of states of each mode.
    hamiltonian : TTOperator, list of terms or None
        H, which must be Hermitian. Terms are as in :meth:`~tensorfit.TTOperator.from_terms`.
    jumps : iterable
        Each J is an operator, a term or a list of terms. A jump at the rate γ is
        ``(sqrt(γ), {mode: matrix})``. Jumps of fermions go through :func:`jordan_wigner` too.
    basis : {"entries", "pauli"}, default="entries"
        What the modes of the unknown hold.

        * "entries": those of ρ, at the index i n + j. ``rho.to_tensor()`` makes that from an
          operator, and ``TTOperator.from_tensor`` turns it back. The trace is the sum with the
          weights ``numpy.eye(n).ravel()``. A pure state ψ becomes ``kron(psi, psi.conj())``,
          whose ranks are the squares of those of ψ; so round ψ first.
        * "pauli", for modes of size 2: the expectation values of the products of I, σˣ, σʸ and σᶻ.
          They are real, which is faster. The trace is the entry (0, …, 0).

    Returns
    -------
    TTOperator
        A, minus the Liouvillian, with modes of size n².

    Examples
    --------
    A spin that decays ends up pointing down:

    >>> import numpy as np
    >>> from tensorfit import TTOperator, problems, steady_state
    >>> s = problems.spin(0.5)
    >>> A = problems.lindbladian([2], [{0: s.z}], [{0: s.minus}])
    >>> rho = steady_state(A, weights=[np.eye(2).ravel()])
    >>> abs(TTOperator.from_tensor(rho).to_dense()).round(4)
    array([[0., 0.],
           [0., 1.]])
    """
    sizes = _checks.integers(mode_sizes, "mode_sizes")
    _checks.option(basis, "basis", ("entries", "pauli"))
    if basis == "pauli" and set(sizes) != {2}:
        raise ValueError("basis='pauli' needs modes of size 2; use basis='entries' for others.")
    if isinstance(jumps, Mapping) or not isinstance(jumps, Iterable):
        raise TypeError(
            f"jumps must be a list, got {type(jumps).__name__}. Put one jump in a list."
        )
    energy = _operator([] if hamiltonian is None else hamiltonian, "hamiltonian", sizes)
    if (scaled := scaled_operator(energy)).size and not scaled.hermitian:
        raise ValueError(
            "hamiltonian is not Hermitian. Add the adjoint of each term that lacks it, and give "
            "losses as jumps."
        )
    operators = [_operator(jump, f"jumps[{k}]", sizes) for k, jump in enumerate(jumps)]
    # A ρ = G ρ + ρ Gᴴ − Σ J ρ Jᴴ.
    drift = sum((jump.H @ jump / 2 for jump in operators), 1j * energy)
    gains = (-jump.multiplier() @ jump.H.multiplier("right") for jump in operators)
    total = sum(gains, drift.multiplier() + drift.H.multiplier("right"))
    return _in_pauli_basis(total) if basis == "pauli" else total
