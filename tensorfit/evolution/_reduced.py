"""The equation projected on a frame of r tensors: c' + Σ a_k(t) B_k c = Σ f_j(t) g_j.

It is so small that it can be solved far more accurately than a slab solves it. The frame holds the
slab's whole trajectory, so the difference estimates the error of the time discretization, and a
step that fails can be shortened without another sweep.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._checks import Array
from .._linalg import EPSILON, norm, row_norms
from ._equation import Equation
from ._radau import RadauRule, interpolation

# The reference solution takes this many steps for one. A step leaves up to 3% of a stiff component
# that should have vanished, so four leave 1e-6.
_SUBSTEPS = 4


class Step(NamedTuple):
    """From `start` to `start` + `length`, for Y = exp(`shift` (t − `start`)) X.

    The shift takes the common decay or phase out of X, so that it does not limit the step.
    `outputs` are the requested times within the step, as fractions of it, and `gap` is the time
    from its end to the next one.
    """

    start: float
    length: float
    shift: complex
    outputs: Array
    gap: float


class Trajectory(NamedTuple):
    """A step of the reduced equation: Y (m + 1, r) at the outputs and the end, and relative errors.

    `end_error` is what the next output will see of the error at the end. `least` is the smallest
    norm that an error is measured by, and `peak` the largest norm on the step.
    """

    values: Array
    errors: Array
    end_error: float
    least: float
    peak: float


class Reduced(NamedTuple):
    """The `matrices` B_k (K, r, r), the `vectors` g_j (J, r), and c at the start of a step."""

    equation: Equation
    rule: RadauRule
    matrices: Array
    vectors: Array
    initial: Array

    def _terms(self, start: float, length: float, shift: complex) -> tuple[Array, Array]:
        """B(t) − `shift` (p, r, r) and g(t) (p, r), at the nodes of a step."""
        rates = self.equation.rates.at(start, length, self.rule.nodes)
        loads = self.equation.loads.at(start, length, self.rule.nodes)
        matrices = np.tensordot(rates, self.matrices, (0, 0)) - shift * np.eye(len(self.initial))
        return matrices, loads.T @ self.vectors

    def _factors(self, matrices: Array, length: float) -> tuple[Array, Array]:
        """The LU factors of the collocation system."""
        count, rank, _ = matrices.shape
        system = np.zeros((count, rank, count, rank), np.result_type(matrices, self.initial))
        system[:, range(rank), :, range(rank)] = self.rule.derivative
        system[range(count), :, range(count)] += length * matrices
        system = system.reshape(count * rank, -1)
        return scipy.linalg.get_lapack_funcs("getrf", (system,))(system)[:2]

    def _collocate(self, factors: tuple[Array, Array], initial: Array, forces: Array) -> Array:
        """c (p + 1, r) at the start and at the nodes. `forces` is g(t) times the step."""
        rhs = np.outer(self.rule.derivative.sum(axis=1), initial) + forces
        values = scipy.linalg.lu_solve(factors, rhs.ravel(), check_finite=False)
        return np.vstack([initial, values.reshape(rhs.shape)])

    def _substeps(self, step: Step, frozen: tuple[Array, Array] | None) -> list[Array]:
        """The reference solution on each substep; with the `frozen` terms, if they are given."""
        length = step.length / _SUBSTEPS
        pieces: list[Array] = []
        initial = self.initial
        for index in range(_SUBSTEPS):
            terms = frozen or self._terms(step.start + index * length, length, step.shift)
            if not (pieces and (frozen or self.equation.rates.is_constant)):
                factors = self._factors(terms[0], length)
            pieces.append(self._collocate(factors, initial, length * terms[1]))
            initial = pieces[-1][-1]
        return pieces

    def _reference(self, step: Step) -> Array:
        """The reference solution (m + 1, r) at the outputs and at the end."""
        points = _SUBSTEPS * np.append(step.outputs, 1.0)
        which = np.minimum(points, _SUBSTEPS - 1).astype(int)
        rows = interpolation(np.append(0.0, self.rule.nodes), points - which)
        return np.einsum("mj,mjr->mr", rows, np.array(self._substeps(step, None))[which])

    def _propagator(self, matrix: Array, vector: Array, length: float) -> tuple[Array, Array]:
        """E and e such that c' + B c = g takes c to E c + e in this time."""
        # The size of g must not decide how the exponential is scaled and squared.
        size = length * norm(vector) or 1.0
        bordered = np.zeros((len(vector) + 1,) * 2, np.result_type(matrix, vector))
        bordered[:-1, :-1] = -length * matrix
        bordered[:-1, -1] = length * vector / size
        # Older releases of SciPy overflow on a stiff matrix, so it is scaled and squared here.
        squarings = max(math.frexp(np.abs(bordered).sum(axis=0).max())[1] - 2, 0)
        exponential = scipy.linalg.expm(bordered * 2.0**-squarings)
        for _ in range(squarings):
            exponential = exponential @ exponential
        return exponential[:-1, :-1], size * exponential[:-1, -1]

    def _false_damping(self, step: Step, terms: tuple[Array, Array], reference: Array) -> Array:
        """What the reference loses of oscillations that are too fast even for its substeps.

        The exponential shows it, for the terms as they are at the first node.
        """
        matrices, vectors = terms
        if not (self.equation.rates.is_constant and self.equation.loads.is_constant):
            first = [0] * len(matrices)
            reference = self._substeps(step, (matrices[first], vectors[first]))[-1][-1]
        propagator, offset = self._propagator(matrices[0], vectors[0], step.length)
        return propagator @ self.initial + offset - reference

    def _mean_propagator(self, step: Step, length: float) -> tuple[Array, Array]:
        """`_propagator` for the mean of the terms over this time after the step."""
        matrices, vectors = self._terms(step.start + step.length, length, step.shift)
        weights = self.rule.weights
        return self._propagator(np.tensordot(weights, matrices, 1), weights @ vectors, length)

    def _lasting_error(self, step: Step, end: Array, errors: Array, size: float) -> float:
        """The relative size of the `errors` (·, r) at the end that lasts until the next output.

        Rough data excite components that no step can follow, but that are gone before anyone looks.
        Resolving them would take more steps the finer the grid is. The frame is trusted for no
        longer than the step that it comes from.
        """
        error = row_norms(errors).sum() / size
        if not step.gap:
            return error
        propagator, offset = self._mean_propagator(step, min(step.gap, step.length))
        later = min(size, norm(propagator @ end + offset))
        # fmin passes over the NaN of an exponential that has overflowed.
        return np.fmin(error, row_norms(errors @ propagator.T).sum() / np.float64(later))

    def _forced_size(self, step: Step) -> float:
        """The size that the sources give X by the next output, beside which earlier errors count.

        From X = 0 and a source like √t, no first step is accurate relative to its own result.
        """
        if self.equation.loads.is_constant or not step.gap:
            return 0.0
        size = norm(self._mean_propagator(step, step.gap)[1])
        # The mean of a source that oscillates or dies out says little, so only a share is taken.
        return 1e-3 * size if math.isfinite(size) else 0.0

    def solve(self, step: Step) -> Trajectory:
        """The collocation solution and its errors. They are infinite if the step overflows."""
        with np.errstate(all="ignore"):
            terms = self._terms(step.start, step.length, step.shift)
            factors = self._factors(terms[0], step.length)
            nodal = self._collocate(factors, self.initial, step.length * terms[1])
            knots, points = np.append(0.0, self.rule.nodes), np.append(step.outputs, 1.0)
            values, reference = interpolation(knots, points) @ nodal, self._reference(step)

            peak = float(row_norms(nodal).max())
            sizes = np.maximum(row_norms(reference), EPSILON * peak + 1e-300)
            sizes[-1] = max(sizes[-1], min(self._forced_size(step), 1e100))
            errors = np.array(
                [values[-1] - reference[-1], self._false_damping(step, terms, reference[-1])]
            )
            end_error = self._lasting_error(step, values[-1], errors, sizes[-1])
            relative = np.append(row_norms(values - reference)[:-1] / sizes[:-1], end_error)
        if not np.isfinite([*relative, peak]).all():
            return Trajectory(values, np.full(len(step.outputs), math.inf), math.inf, 1.0, 1.0)
        return Trajectory(values, relative[:-1], float(end_error), float(sizes.min()), peak)

    def free_flow(self, step: Step) -> tuple[Array, Array]:
        """Without sources: the step's own Y at the end, and the true Y (m + 1, r)."""
        with np.errstate(all="ignore"):
            terms = self._terms(step.start, step.length, step.shift)
            nodal = self._collocate(self._factors(terms[0], step.length), self.initial, terms[1])
            values = self._reference(step)
            values[-1] += self._false_damping(step, terms, values[-1])
        return nodal[-1], values

    def least_rate(self, step: Step) -> float:
        """The real part of the leftmost eigenvalue of the mean of B(t) over a step."""
        matrices = self._terms(step.start, step.length, 0.0)[0]
        return float(np.linalg.eigvals(np.tensordot(self.rule.weights, matrices, 1)).real.min())

    def _matrix_at(self, t: float) -> Array:
        return np.tensordot(self.equation.rates.at(t, 0.0, np.zeros(1))[:, 0], self.matrices, 1)

    def common_rate(self, t: float, state: Array) -> complex:
        """The σ for which `state` goes on most like exp(−σ t), without hiding a slower mode.

        The real part lies between the Rayleigh quotient and the leftmost eigenvalue. It is negative
        only if both are: a projection of a stable but non-normal A can have unstable eigenvalues.
        """
        matrix = self._matrix_at(t)
        if not (size := norm(state)):
            return 0.0
        quotient = np.vdot(state / size, matrix @ state / size).item()
        leftmost = float(np.linalg.eigvals(matrix).real.min())
        decay = min(max(leftmost, min(quotient.real, 0.0)), quotient.real)
        return complex(decay, quotient.imag) if isinstance(quotient, complex) else decay
