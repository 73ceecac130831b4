"""Conserved quantities: finding them, and restoring what truncation has changed.

If Aᴴ w = 0 and ⟨w, F⟩ = 0, the total ⟨w, M X⟩ is constant. If A is skew-Hermitian, M is Hermitian
and F = 0, so is ⟨X, M X⟩. Both are restored by X ← α X + β w.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterator, Sequence

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, norm, row_norms, svd
from ..formats import _cores
from ..formats._beam import low_entries
from ..formats._cores import Cores, overlaps
from ..formats._indexing import entries
from ..operators._application import product
from ..operators._dense_tables import mode_sizes, parts
from ..operators._frobenius import ScaledOperator
from ..operators._operator import TTOperator
from ..operators._packed import packed
from ..operators._system import scaled_operator
from ._equation import Equation
from ._states import States

# A sum counts as zero if it is below this share of the size of its terms.
_NOISE = 200 * EPSILON
# Restoring an invariant may scale a state by this many times its estimated error. What a total
# loses in the tails of a distribution can be far more, and scaling would move it into the bulk.
_SCALING = 3


def _magnitude(first: Cores, second: Cores) -> float:
    """The size of the terms of an inner product, by which its rounding error is measured."""
    return overlaps([np.abs(core) for core in first], [np.abs(core) for core in second]).item()


def _usual_weights(shape: Sequence[int]) -> Iterator[list[Array]]:
    """The sum; and the trace of a density matrix, held by its entries or in Pauli's basis."""
    yield [np.ones(size) for size in shape]
    if all(math.isqrt(size) ** 2 == size for size in shape):
        yield [np.eye(math.isqrt(size)).ravel() for size in shape]
        yield [np.eye(1, size)[0] for size in shape]


def adjoint_image(scaled: ScaledOperator, cores: Cores) -> list[Array]:
    """The cores of Aᴴ X."""
    return product([table.transposed.conjugated for table in scaled.tables], cores)


def _as_cores(weights: Sequence[Array]) -> list[Array]:
    """The w of norm one for which ⟨w, X⟩ is a multiple of ``X.sum(weights=weights)``."""
    return [(vector.conj() / (norm(vector) or 1))[:, None, None] for vector in weights]


def total_is_noise(weights: Sequence[Array], cores: Cores) -> bool:
    """Whether the weighted sum of a train cancels to the rounding error of its terms."""
    w = _as_cores(weights)
    total = abs(overlaps(w, cores).item())
    # At a high rank the moduli of the cores overstate the terms, which ‖X‖ ‖w‖ bounds too.
    size = math.ldexp(*_cores.scaled_norm(cores))
    return total <= _NOISE * min(_magnitude(w, cores), size)


def annihilates(scaled: ScaledOperator, weights: Sequence[Array]) -> bool:
    """Whether the weighted sum of A X is zero for every X, up to rounding."""
    size = math.ldexp(*_cores.scaled_norm(adjoint_image(scaled, _as_cores(weights))))
    return size <= _NOISE * scaled.size


def _conserves(equation: Equation, weights: Sequence[Array]) -> bool:
    if not all(annihilates(scaled, weights) for scaled in equation.operators):
        return False
    return all(total_is_noise(weights, source) for source in equation.sources)


def is_unitary(equation: Equation) -> bool:
    """Whether the flow keeps ⟨X, M X⟩."""
    if equation.sources or not equation.operators or not equation.mass.hermitian:
        return False
    terms = [TTOperator._from_parts(scaled.tables) for scaled in equation.operators]
    # A(t) is skew at all times if it is so for a real basis of the values of its coefficients.
    rates = equation.rates.survey
    basis, sizes, _ = svd(np.vstack([rates.real, rates.imag]))
    for column in basis.T[sizes > _NOISE * sizes[0]]:
        real, imaginary = np.split(column, 2)
        parts = [(1j * a - b) * term for a, b, term in zip(real, imaginary, terms)]
        if not scaled_operator(functools.reduce(operator.add, parts)).hermitian:
            return False
    return True


def _has_no_positive_coupling(scaled: ScaledOperator) -> bool:
    """Whether each path through the cores that leaves the diagonal is at most zero."""

    def step(signs: Array, chosen: Array) -> Array:
        return (signs @ (chosen > 0).any(axis=0)) | (signs[::-1] @ (chosen < 0).any(axis=0))

    # For each channel, whether it can be reached with a positive and with a negative product.
    on, off = np.array([[True], [False]]), np.zeros((2, 1), bool)
    for size, positions, values in map(packed, parts(scaled.tables)):
        is_diagonal = positions % (size + 1) == 0
        off = step(off, values) | step(on, values[~is_diagonal])
        on = step(on, values[is_diagonal])
    return not off[0, 0]


def _creates_nothing(scaled: ScaledOperator) -> bool:
    """Whether a beam search finds no column of A with a negative sum."""
    sums = adjoint_image(scaled, [np.ones((n, 1, 1)) for n in mode_sizes(scaled.tables)])
    return bool(entries(sums, low_entries(sums)).min() >= -_NOISE * scaled.size)


def is_markov(equation: Equation) -> bool:
    """Whether −A(t) generates a Markov chain at all times, which may leak, and M is absent."""
    if equation.has_mass or equation.dtype.kind == "c" or (equation.rates.survey < 0).any():
        return False
    return all(_has_no_positive_coupling(a) and _creates_nothing(a) for a in equation.operators)


def conserved_total(equation: Equation, weights: Sequence[Array] | None) -> Sequence[Array] | None:
    """The user's `weights`, checked; or else usual ones whose total is conserved, if any are."""
    if weights is None:
        return next((w for w in _usual_weights(equation.shape) if _conserves(equation, w)), None)
    if not _conserves(equation, weights):
        raise ValueError(
            "The equation does not conserve the total with these weights: the weighted sums "
            "of operator @ X and of rhs must be zero for every X."
        )
    return weights


class Invariants:
    """The total with these `weights`, if there are any, and ⟨X, M X⟩ if the flow is `unitary`."""

    def __init__(self, equation: Equation, weights: Sequence[Array] | None, unitary: bool) -> None:
        self.equation = equation
        start = equation.start.cores(0)
        self._exponent = int(equation.start.exponents[0])
        self._weights = None
        if weights is not None:
            self._weights = _as_cores(weights)
            self._covector = adjoint_image(equation.mass, self._weights)
            self._fluxes = [adjoint_image(a, self._weights) for a in equation.operators]
            self._total = overlaps(self._covector, start).item()
            self._weights_total = overlaps(self._covector, self._weights).item()
        self._energy = None
        if unitary:
            self._energy = overlaps(start, equation.times_mass(start)).item().real

    def drop_total(self) -> None:
        """Restore the total no longer."""
        self._weights = None

    @property
    def total(self) -> list[Array] | None:
        """The vectors of w, if a total is conserved."""
        return None if self._weights is None else [core.ravel() for core in self._weights]

    def watch(self, state: States) -> None:
        """Give up the total if it leaks from this state.

        A leak from a few of 10³⁰ entries is below the rounding error of Aᴴ w.
        """
        if self._weights is None:
            return
        cores = state.cores(0)
        noise = _NOISE * _magnitude(self._weights, cores)
        for scaled, flux in zip(self.equation.operators, self._fluxes):
            if abs(overlaps(flux, cores).item()) > noise * scaled.size:
                self.drop_total()

    def _energies(self, states: States) -> Array:
        coefficients = states.coefficients
        if not self.equation.has_mass:
            return row_norms(coefficients) ** 2
        gram = overlaps(states.frame, self.equation.times_mass(states.frame))
        return ((coefficients.conj() @ gram) * coefficients).sum(axis=1).real

    def restored(self, states: States, limit: float) -> States:
        """The states with the initial total and norm. No α is further than `limit` from one.

        β is zero where α can do it alone, since β costs one more rank. It leaves a frame that is
        not orthogonal: over many modes, β w would drown in the rounding errors of making it so.
        """
        if self._weights is None and self._energy is None:
            return states
        frame, coefficients, exponents = states
        with np.errstate(all="ignore"):
            units = np.exp2(np.minimum(self._exponent - exponents, 500))
            if self._weights is not None:
                projection = overlaps(self._covector, frame)[0]
                totals = coefficients @ projection
                wanted = self._total * units
                alphas = wanted / totals
            if self._energy is not None:
                energies, wanted_energies = self._energies(states), self._energy * units**2
                if self._weights is not None:
                    # β will set the part along w, so α is for the part normal to it.
                    energies -= np.abs(totals) ** 2 / self._weights_total.real
                    wanted_energies -= np.abs(wanted) ** 2 / self._weights_total.real
                alphas = np.sqrt(wanted_energies / energies)
            alphas = np.where(np.abs(alphas - 1) <= limit, alphas, 1)
        states = States(frame, alphas[:, None] * coefficients, exponents)
        if self._weights is None:
            return states

        defects = wanted - alphas * totals
        noise = 8 * EPSILON * (np.abs(coefficients) @ np.abs(projection))
        if (np.abs(defects) <= noise).all() or not self._weights_total:
            return states
        own = [*frame, states.coefficients[:, :, None]]
        added = [*self._weights, (defects / self._weights_total)[:, None, None]]
        *frame, last = _cores.add([own, added])
        return States(frame, last[:, :, 0], exponents)


def within_limits(
    states: States, limits: Sequence[int] | None, invariants: Invariants, known: float
) -> tuple[States, float]:
    """States cut to the rank `limits` and with the invariants restored, and the error of the cut.

    `known` is the estimate of the error that they have already.
    """
    for spare in (0, 1):
        rounded, error = states, 0.0
        lowered = None if limits is None else [max(limit - spare, 1) for limit in limits]
        if states.exceeds(lowered):
            rounded = states.rounded(EPSILON, lowered)
            error = _cores.distance(states.cores(-1), rounded.cores(-1))
        restored = invariants.restored(rounded, _SCALING * (known + error))
        # Restoring a total can take one more rank, which must then be left spare.
        if not restored.exceeds(limits):
            return restored, error
    return rounded, error
