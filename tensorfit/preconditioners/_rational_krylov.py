"""A small basis for a long mode, in which (K + σ M)⁻¹ B is accurate for a whole range of σ.

The basis grows by solves with a few shifts, the poles, in turn (Ruhe, "Rational Krylov sequence
methods for eigenvalue computation"). Every shift in between is then met by a Galerkin projection.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from .._checks import Array
from .._clock import OutOfTimeError, checkpoint, share_of_time
from .._linalg import ABOVE_NOISE, EPSILON, adjoint, norm, row_norms, svd_split, truncation_rank
from ._pencil import Pencil

# The most columns and entries of a basis. Beyond them, sweeps do the rest more cheaply.
_MAX_COLUMNS, _MAX_ENTRIES = 600, 2**24
# Solves between two checks of the residual, which each cost as much as a few solves.
_STEPS_PER_CHECK = 8
# Where in the range of shifts, on a logarithmic scale, the residual is checked. The steps are
# irrational, since at the evenly spaced poles the residual is zero whatever the basis.
_CHECKED_PLACES = np.append(np.arange(10) * (math.sqrt(5) - 1) / 2 % 1, 1.0)


class Projection:
    """An orthonormal basis V that grows, with Vᴴ K V and Vᴴ M V."""

    def __init__(self, pencil: Pencil, capacity: int, dtype: np.dtype) -> None:
        self.pencil = pencil
        self._columns = np.empty((pencil.size, capacity), dtype, order="F")
        self.basis = self._columns[:, :0]
        self.stiffness = self.mass = np.zeros((0, 0), dtype)

    @property
    def is_full(self) -> bool:
        """Whether there is no room for another column."""
        return self.basis.shape[1] == self._columns.shape[1]

    def add(self, block: Array) -> Array:
        """Append what is new in `block`, as far as there is room, and return those columns."""
        width, size = self.basis.shape[1], norm(block)
        # Twice, since one pass leaves errors of the size of what it removed.
        for level in (ABOVE_NOISE * size, 0.5):
            block, carry = svd_split(block - self.basis @ (adjoint(self.basis) @ block))
            block = block[:, row_norms(carry) > level][:, : self._columns.shape[1] - width]
            if not block.size:
                return block
        self.basis = self._columns[:, : width + block.shape[1]]
        self.basis[:, width:] = block
        return block

    def complete(self) -> None:
        """Take the whole space, if there is room for it."""
        if self._columns.shape[1] == self.pencil.size:
            self.basis = self._columns = np.eye(self.pencil.size, dtype=self._columns.dtype)
            self.stiffness = self.mass = self.basis[:0, :0]

    def update(self) -> None:
        """Project K and M on the basis as it is now."""
        self.stiffness = self._bordered(self.stiffness, self.pencil.stiffness)
        if self.pencil.mass is None:
            self.mass = np.eye(len(self.stiffness))
        else:
            self.mass = self._bordered(self.mass, self.pencil.mass)

    def _bordered(self, known: Array, matrix: Array) -> Array:
        old, new = self.basis[:, : len(known)], self.basis[:, len(known) :]
        columns = adjoint(self.basis) @ (matrix @ new)
        if self.pencil.hermitian:
            rows = adjoint(columns[: len(known)])
        else:
            rows = adjoint(adjoint(old) @ (matrix.conj().T @ new))
        return np.hstack([np.vstack([known, rows]), columns])

    def is_accurate(self, rhs: Array, shifts: Array, threshold: float) -> bool:
        """Whether the Galerkin residuals are at most `threshold`, or at their rounding level."""
        load = adjoint(self.basis) @ rhs
        small = np.hstack([np.linalg.solve(self.stiffness + s * self.mass, load) for s in shifts])
        for shift, solution in zip(shifts, np.split(self.basis @ small, len(shifts), axis=1)):
            image = self.pencil.stiffness @ solution + shift * self.pencil.weighted(solution)
            noise = 8 * EPSILON * self.pencil.highest * norm(solution)
            if norm(image - rhs) > max(threshold, noise):
                return False
        return True


def project_pencil(
    pencil: Pencil,
    rhs: Array,
    floor: complex,
    span: float,
    accuracy: float,
) -> tuple[Array, Array, Array]:
    """V, Vᴴ K V and Vᴴ M V, for B = `rhs` (n, k) and the shifts from `floor` to `floor + span`."""
    threshold, lowest = accuracy * norm(rhs), abs(floor)
    block, carry = svd_split(rhs)
    capacity = min(pencil.size, _MAX_COLUMNS, max(_MAX_ENTRIES // pencil.size, 32))
    # Each direction of B needs some solves to be of any use.
    width = min(truncation_rank(row_norms(carry), threshold / 2), capacity // _STEPS_PER_CHECK)
    rhs = block[:, :width] * row_norms(carry)[:width]

    # Beyond the spectrum of K, a larger shift changes little.
    highest = lowest + min(span, pencil.highest)
    shifts = floor + lowest * ((highest / lowest) ** _CHECKED_PLACES - 1)
    poles = pencil.solver.poles(lowest, highest)
    solves = [pencil.solver.factorize(np.array([pole])) for pole in poles]
    steps = solves * math.ceil(_STEPS_PER_CHECK / len(solves))

    projection = Projection(pencil, capacity, np.result_type(rhs, pencil.stiffness.dtype))
    # The solutions lie in the Krylov space of M⁻¹ B. With a mass, the first solve enters it.
    first = rhs if pencil.mass is None else solves[-1](rhs[:, None])[:, 0]
    block = projection.add(first / row_norms(first.T))
    # If time runs short, the basis so far must do. The other modes and the sum need the rest.
    with suppress(OutOfTimeError), share_of_time(1 / 4):
        while block.size:
            for solve in steps:
                if block.size:
                    checkpoint(4 * block.size * projection.basis.shape[1])
                    block = projection.add(solve(pencil.weighted(block)[:, None])[:, 0])
            projection.update()
            if block.size and projection.is_accurate(rhs, shifts, threshold):
                break
    if len(projection.stiffness) < projection.basis.shape[1]:
        projection.update()
    return projection.basis, projection.stiffness, projection.mass
