"""The choice of the integrator, by the first two moments of the eigenvalues λ of M⁻¹ A.

Their mean is the trace over the dimension. Their variance, the mean of (λ − mean)² without moduli,
is positive if they spread along the real axis, and negative if along the imaginary one. So it also
tells a wave equation, whose A is far from skew.

Splitting is cheap for each product with A, but needs one for each radian of the fastest frequency.
Collocation pays for the frequencies in X alone, and for nothing once X has settled. Its
order is far higher, so it also wins where splitting turns out to need short steps.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from itertools import product as pairs
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._checks import Array
from ..formats._cores import Cores, overlaps
from ..operators._application import product
from ..operators._composition import multiply_tables
from ..operators._constructors import KroneckerProduct
from ..operators._dense import once_each
from ..operators._dense_tables import parts
from ..operators._frobenius import ScaledOperator, mean_eigenvalue
from ..operators._packed import Packed, packed
from ._equation import Equation
from ._invariants import adjoint_image

# A factor of the mass that is not diagonal has a dense inverse, which may be this large.
_LARGEST_INVERSE = 512
# A radian of X costs collocation as much as this many of the whole spectrum cost splitting.
_STIFFNESS = 100
# It also costs as much as this many outputs, each of which is a step for splitting.
_OUTPUTS = 50
# Collocation takes about two steps, and one more for every three radians of X. Each has cost up to
# this many steps of splitting.
_STEPS_PER_SLAB = 15
# Below this `tol` splitting is not even tried. Each digit triples its steps.
_FINEST_TOL = 2e-7


def _inverse(factor: Packed) -> Any:
    """The inverse of one factor of a Kronecker product; None if it is dense and too large."""
    size, positions, values = factor
    try:
        if np.array_equal(positions, np.arange(size) * (size + 1)):
            return scipy.sparse.diags(1 / values.ravel())
        return np.linalg.inv(factor.to_dense()[0, :, :, 0]) if size <= _LARGEST_INVERSE else None
    except np.linalg.LinAlgError:
        return None


def without_mass(equation: Equation) -> Equation | None:
    """X′ + M⁻¹ A X = M⁻¹ F; None unless M is a Kronecker product that can be inverted.

    For any other M, the projectors on the cores would not add up to that on the tangent space.
    """
    if not equation.has_mass:
        return equation
    mass = equation.mass
    if any(part.shape[-1] > 1 for part in parts(mass.tables)):
        return None
    factors = once_each(lambda _, part: _inverse(packed(part)), parts(mass.tables))
    if any(factor is None for factor in factors):
        return None
    inverse, result = KroneckerProduct(factors)._tables, copy.copy(equation)
    result.operators = [
        ScaledOperator(multiply_tables(inverse, a.tables), 0, a.size / mass.size, False)
        for a in equation.operators
    ]
    result.sources = [product(inverse, source) for source in equation.sources]
    return result


def _mean_of_product(first: Sequence[Packed], second: Sequence[Packed]) -> complex:
    """The trace of A B over the dimension."""
    mean = np.ones((1, 1))
    for a, b in zip(first, second):
        rows, columns = np.divmod(b.positions, b.size)
        _, here, there = np.intersect1d(a.positions, columns * b.size + rows, True, True)
        mean = np.tensordot(a.values[here], mean @ b.values[there], ((0, 1), (0, 1))) / a.size
    return mean.item()


def _variance(rates: Array, means: Array, products: Sequence[complex]) -> complex:
    """That of Σ a_k(t) A_k over the span, from the means of the A_k and of their products."""
    covariance = np.reshape(products, (len(means), -1)) - np.outer(means, means)
    return (rates * (covariance @ rates)).sum(axis=0).mean()


def spectral_variance(equation: Equation) -> complex:
    """The variance of the eigenvalues of A, which has no mass."""
    if not (operators := equation.operators):
        return 0.0
    cores = [once_each(lambda _, part: packed(part), parts(a.tables)) for a in operators]
    products = [_mean_of_product(*pair) for pair in pairs(cores, cores)]
    return _variance(equation.rates.survey, np.array([*map(mean_eigenvalue, operators)]), products)


def _variance_in(equation: Equation, unit: Cores) -> complex:
    """The same with ⟨X, · X⟩ for the mean, for a train of norm one."""
    images = [product(a.tables, unit) for a in equation.operators]
    tests = [adjoint_image(a, unit) for a in equation.operators]
    means = np.array([overlaps(unit, image).item() for image in images])
    products = [overlaps(*pair).item() for pair in pairs(tests, images)]
    return _variance(equation.rates.survey, means, products)


def _radians(equation: Equation, times: Array) -> float | None:
    """How far X turns over the span; None unless splitting suits it.

    That is if X oscillates, with little decay over the span, and not much slower than A can.
    """
    span, rates = times[-1], equation.rates.survey
    if not rates.any() or (all(a.hermitian for a in equation.operators) and not rates.imag.any()):
        return None
    means = np.array([*map(mean_eigenvalue, equation.operators)])
    if span * np.abs((means @ rates).real).mean() > abs(mean_eigenvalue(equation.mass)):
        return None
    if (plain := without_mass(equation)) is None or (spread := spectral_variance(plain)).real >= 0:
        return None
    radians = 1.0
    if equation.start.coefficients.any():
        # A few percent of X decide nothing, and its ranks may be high.
        outline = equation.start.rounded(0.03, None).orthogonalized()
        unit = outline._replace(coefficients=outline.coefficients / abs(outline.coefficients))
        radians += span * abs(_variance_in(plain, unit.cores(0))) ** 0.5
    is_stiff = span * abs(spread) ** 0.5 > _STIFFNESS * radians
    return None if is_stiff or len(times) > _OUTPUTS * radians else radians


class Method(NamedTuple):
    """An integrator. Splitting gives way to collocation if it needs more than `most_steps`."""

    name: str
    most_steps: float = math.inf


def chosen_method(
    method: str, equation: Equation, times: Array, tol: float, is_limited: bool
) -> Method:
    """The method for "auto", or the given one if it can serve.

    If a rank `is_limited`, splitting keeps to the limit and collocation works far above it.
    """
    if method == "auto":
        with np.errstate(all="ignore"):
            radians = _radians(equation, times) if is_limited or tol >= _FINEST_TOL else None
        if radians is None:
            return Method("collocation")
        return Method("splitting", math.inf if is_limited else _STEPS_PER_SLAB * (2 + radians / 3))
    if method == "splitting" and without_mass(equation) is None:
        raise ValueError(
            'method="splitting" needs a mass that is a Kronecker product of invertible factors, '
            f"each of them diagonal or of order at most {_LARGEST_INVERSE}. Lump the mass, or use "
            'method="collocation".'
        )
    return Method(method)
