"""The matrices of one spin or one boson, and the signs of fermions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .. import _checks
from .._checks import Array


class Spin(NamedTuple):
    """The matrices of :func:`spin`."""

    x: Array
    y: Array
    z: Array

    @property
    def plus(self) -> Array:
        """S⁺ = Sˣ + i Sʸ, which is real."""
        return 2 * np.triu(self.x)

    @property
    def minus(self) -> Array:
        """S⁻ = Sˣ − i Sʸ."""
        return self.plus.T


def spin(s: float) -> Spin:
    """The matrices of a spin s, with ħ = 1. Index 0 has Sᶻ = s, and the last has −s.

    Parameters
    ----------
    s : float
        0.5, 1, 1.5, … The Pauli matrices are twice those of 0.5.

    Returns
    -------
    namedtuple
        The arrays ``x``, ``y`` and ``z`` of order 2 s + 1. It also has the attributes ``plus`` and
        ``minus``, which are real. Sˣ ⊗ Sˣ + Sʸ ⊗ Sʸ = (S⁺ ⊗ S⁻ + S⁻ ⊗ S⁺) / 2 then needs no complex
        numbers.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorfit import problems
    >>> x, y, z = problems.spin(1)
    >>> np.allclose(x @ y - y @ x, 1j * z)
    True
    """
    s = _checks.nonnegative(float(s) if isinstance(s, Fraction) else s, "s")
    if not (2 * s).is_integer():
        raise ValueError(f"s must be a multiple of 1/2, such as 0.5 or 1; got {s}.")
    _checks.require_memory(6 * int(2 * s + 1) ** 2, f"A spin of {s}", "Lower s.")
    levels = s - np.arange(2 * s + 1)
    plus = np.diag(np.sqrt(s * (s + 1) - levels[1:] * (levels[1:] + 1)), 1)
    return Spin((plus + plus.T) / 2, (plus - plus.T) / 2j, np.diag(levels))


class Boson(NamedTuple):
    """The matrices of :func:`boson`."""

    annihilation: Any
    creation: Any
    number: Any

    @property
    def position(self) -> Any:
        """q = (a + a†) / √2."""
        return (self.annihilation + self.creation) / np.sqrt(2)

    @property
    def momentum(self) -> Any:
        """p = i (a† − a) / √2."""
        return 1j * (self.creation - self.annihilation) / np.sqrt(2)


def boson(n: int, *, sparse: bool = False) -> Boson:
    """The matrices of a boson, or a harmonic oscillator, with 0, …, n − 1 quanta.

    Parameters
    ----------
    n : int
        The number of states. With 2, these are also the matrices of a fermion; see
        :func:`jordan_wigner`.
    sparse : bool, default=False
        Return SciPy's sparse arrays, for a large `n`.

    Returns
    -------
    namedtuple
        The arrays ``annihilation``, ``creation`` and ``number``: a, a† and a† a. It also has the
        attributes ``position``, (a + a†) / √2, and ``momentum``, i (a† − a) / √2.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorfit import problems
    >>> a, creation, number = problems.boson(4)
    >>> np.allclose(creation @ a, number)
    True
    """
    quanta = np.arange(float(_checks.integer(n, "n")))
    lower = scipy.sparse.dia_array((np.sqrt(quanta), 1), shape=(n, n))
    matrices = lower, lower.T, scipy.sparse.dia_array((quanta, 0), shape=(n, n))
    if _checks.flag(sparse, "sparse"):
        return Boson(*map(scipy.sparse.csr_array, matrices))
    _checks.require_memory(3 * len(quanta) ** 2, f"A boson with {n} states", "Pass sparse=True.")
    return Boson(*(matrix.toarray() for matrix in matrices))


@dataclass(frozen=True)
class _Factor:
    """A matrix on one mode, which `is_odd` if it changes the number of fermions by an odd one."""

    mode: int
    matrix: Array
    is_odd: bool


class _Parities:
    """The signs (−1)^fermions of the states of each mode."""

    def __init__(self, parity: Any) -> None:
        listed = _checks.items(parity, "parity")
        self._is_shared = _checks.is_scalar(listed[0])
        vectors = [listed] if self._is_shared else listed
        self._signs = [_checks.real_array(vector, "parity", 1) for vector in vectors]
        if any((np.abs(signs) != 1).any() for signs in self._signs):
            raise ValueError("parity must hold 1 for each even state, and -1 for each odd one.")

    def of(self, mode: int) -> Array:
        if not self._is_shared and mode >= len(self._signs):
            raise ValueError(f"parity has no vector for mode {mode}; give one for each mode.")
        return self._signs[0 if self._is_shared else mode]

    def factor(self, key: Any, given: Any, name: str) -> _Factor:
        """The checked matrix of a term in the mode `key`."""
        mode = _checks.integer(key, f"a mode of {name}", minimum=0)
        label, signs = f"the matrix of {name} (mode {mode})", self.of(mode)
        dense = given.toarray() if scipy.sparse.issparse(given) else given
        matrix = _checks.numeric_array(dense, label, 2)
        if matrix.shape != (len(signs),) * 2:
            raise ValueError(
                f"{label} has shape {matrix.shape}, but parity has {len(signs)} states there. Pass "
                "parity, with -1 for each state of an odd number of fermions, and 1 for the others."
            )
        changes = np.outer(signs, signs)[matrix != 0] < 0
        if changes.any() and not changes.all():
            raise ValueError(
                f"{label} has a part that keeps the parity of the fermions, and one that changes "
                "it. Write these as two terms."
            )
        return _Factor(mode, matrix, bool(changes.any()))


def _read_product(term: Any, name: str, parities: _Parities) -> tuple[complex, list[_Factor]]:
    """The coefficient of a term, and its factors from left to right."""
    coefficient: complex = 1.0
    if isinstance(term, tuple | list) and len(term) == 2 and _checks.is_scalar(term[0]):
        coefficient, term = _checks.number(term[0], f"the coefficient of {name}"), term[1]
    pairs = list(term.items()) if isinstance(term, Mapping) else term
    if not isinstance(pairs, tuple | list) or not all(
        isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs
    ):
        raise TypeError(
            f"{name} must be a dict {{mode: matrix}} or a list of pairs (mode, matrix), or a "
            "coefficient with one of these."
        )
    return coefficient, [parities.factor(key, matrix, name) for key, matrix in pairs]


def jordan_wigner(terms: Iterable[Any], parity: Any = (1, -1)) -> list[tuple[complex, Any]]:
    """Products of fermion operators, as terms for :meth:`~tensorfit.TTOperator.from_terms`.

    An operator that adds or removes a fermion in mode k gets the parity P of each mode before k:
    c_k = P ⊗ ⋯ ⊗ P ⊗ c ⊗ I ⊗ ⋯ ⊗ I. That makes those of different modes anticommute.

    Parameters
    ----------
    terms : iterable
        Each term is a dict ``{mode: matrix}``, or a pair ``(coefficient, dict)``. **The order of
        the dict is that of the product,** so ``{2: c.T, 0: c}`` is c†₂ c₀. To name a mode twice,
        give a list of pairs ``(mode, matrix)`` in place of the dict.
    parity : array_like, default=(1, -1)
        The diagonal of P: one vector for all modes, or one for each. The default is for modes that
        are empty or hold one fermion. A mode with both spins has (1, -1, -1, 1), and that of a
        boson or a spin has ones.

    Returns
    -------
    list
        The same terms, as pairs ``(coefficient, {mode: matrix})`` of plain Kronecker products.

    Examples
    --------
    >>> from tensorfit import problems
    >>> c = problems.boson(2).annihilation
    >>> ((_, hop),) = problems.jordan_wigner([{0: c.T, 2: c}])
    >>> hop[1]
    array([[ 1.,  0.],
           [ 0., -1.]])
    """
    if isinstance(terms, Mapping) or not isinstance(terms, Iterable):
        raise TypeError(
            f"terms must be a list of terms, got {type(terms).__name__}. Put one term in a list."
        )
    parities, result = _Parities(parity), []
    for number, term in enumerate(terms):
        coefficient, factors = _read_product(term, f"terms[{number}]", parities)
        modes = [factor.mode for factor in factors]
        # Before the first factor, an even number of strings cancel.
        first = 0 if sum(factor.is_odd for factor in factors) % 2 else min(modes, default=0)
        matrices = {}
        for mode in range(first, max(modes, default=-1) + 1):
            string = np.diag(parities.of(mode))
            acting = [f for f in factors if f.mode == mode or (f.is_odd and f.mode > mode)]
            if mode in modes or len(acting) % 2:
                parts = [f.matrix if f.mode == mode else string for f in acting]
                matrices[mode] = reduce(np.matmul, parts)
        result.append((coefficient, matrices))
    return result
