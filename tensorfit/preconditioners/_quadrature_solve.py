"""L⁻¹ F for a Kronecker sum L, from 1/z = ρ ∫ exp(−t ρ z) dt, which holds for Re(ρ z) > 0.

The exponential of a Kronecker sum is a Kronecker product, so each node of a quadrature rule gives a
train with the ranks of F. The rotation ρ turns the spectrum of L to lie around the positive axis;
the wider its sector there, the closer the nodes must be. Long modes are first projected on a small
basis, so that all exponentials are those of small matrices.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._checks import Array
from .._clock import OutOfTimeError, checkpoint, share_of_time
from .._linalg import EPSILON, adjoint, eigh, norm
from .._memory import WORK_ENTRIES
from ..formats._cores import Canonical
from ..formats._train import TensorTrain
from ._exponential_sums import ExponentialSum, reciprocal_quadrature
from ._pencil import Pencil, dense
from ._protocol import Target
from ._rational_krylov import project_pencil
from ._shifted import SpectralSolver
from ._spectrum import inverse_root
from ._summation import rounded_sum

# The widest half-angle of the spectrum. The number of terms grows as 1 / (90° − angle).
_WIDEST = math.radians(84)
# The share of the error that the quadrature may make. A smaller one takes only a few more terms.
_QUADRATURE_SHARE = 0.25
# What is computed when time runs short: so little that it ends at once.
_HASTY_ACCURACY, _HASTY_RANK = 0.05, 16


class _SmallMode(NamedTuple):
    """M⁻¹K as `matrix` (m, m), or as its eigenvalues (m,), in a basis W with Wᴴ M W = I.

    W is `vectors`, or `basis @ vectors` for the orthonormal basis (n, m) of a long mode.
    """

    matrix: Array
    vectors: Array
    basis: Array | None = None

    def coordinates(self, fibres: Array) -> Array:
        """M⁻¹ B in the basis W, for B of shape (n, k)."""
        inside = fibres if self.basis is None else adjoint(self.basis) @ fibres
        return adjoint(self.vectors) @ inside


def _small_mode(stiffness: Array, mass: Any, hermitian: bool) -> _SmallMode:
    root = np.eye(len(stiffness)) if mass is None else inverse_root(mass)
    matrix = adjoint(root) @ stiffness @ root
    if not hermitian:
        return _SmallMode(matrix, root)
    values, vectors = eigh((matrix + adjoint(matrix)) / 2)
    return _SmallMode(np.maximum(values, 0), root @ vectors)


def _whole_mode(pencil: Pencil) -> _SmallMode:
    if pencil.hermitian and isinstance(pencil.solver, SpectralSolver):
        return _SmallMode(pencil.solver.spectrum.values, pencil.solver.spectrum.back)
    mass = None if pencil.mass is None else dense(pencil.mass)
    return _small_mode(dense(pencil.stiffness), mass, pencil.hermitian)


def _are_parallel(a: Array, b: Array) -> bool:
    """Whether b is a multiple of a, to rounding."""
    if a.shape != b.shape:
        return False
    return norm(norm(a) ** 2 * b - np.vdot(a, b) * a) < 32 * EPSILON * norm(a) ** 2 * norm(b)


def _small_modes(
    pencils: Sequence[Pencil], floor: complex, rhs: Canonical, target: Target
) -> list[_SmallMode]:
    whole = cache(_whole_mode)
    modes = []
    latest: dict[Pencil, tuple[Array, _SmallMode]] = {}
    total = sum(pencil.highest for pencil in pencils)
    for pencil, core in zip(pencils, rhs.forward):
        if pencil.is_small:
            modes.append(whole(pencil))
            continue
        fibres, span = core.reshape(len(core), -1), total - pencil.highest
        if pencil in latest and _are_parallel(latest[pencil][0], fibres):
            # As in a Lyapunov equation, the same pencil and the same load need the same basis.
            modes.append(latest[pencil][1])
            continue
        accuracy = target.accuracy / (2 * math.sqrt(len(pencils) * max(core.shape[1:])))
        basis, stiffness, mass = project_pencil(pencil, fibres, floor, span, accuracy)
        modes.append(_small_mode(stiffness, mass, pencil.hermitian)._replace(basis=basis))
        latest[pencil] = fibres, modes[-1]
    return modes


def _rotation(floor: complex) -> complex:
    """ρ that puts the ray from `floor` to +∞ symmetrically around the positive axis."""
    return cmath.exp(-0.5j * cmath.phase(floor)) if floor.imag else 1.0


def _half_angle(modes: Sequence[_SmallMode], floor: complex) -> float:
    """The half-angle of a sector around the positive axis that holds the numerical range of ρ L."""
    if all(mode.matrix.ndim == 1 for mode in modes):
        return abs(cmath.phase(floor)) / 2
    angle, rotation = 0.0, _rotation(floor)
    for matrix in {id(mode.matrix): mode.matrix for mode in modes}.values():
        square = np.diag(matrix) if matrix.ndim == 1 else matrix
        # A sector holds the sum of any numbers in it, so each mode is taken with its share.
        turned = rotation * (square + floor / len(modes) * np.eye(len(square)))
        real, imaginary = turned + adjoint(turned), (turned - adjoint(turned)) / 1j
        try:
            slopes = scipy.linalg.eigvalsh(imaginary, real)
        except np.linalg.LinAlgError:
            return math.pi
        angle = max(angle, math.atan(np.abs(slopes).max()))
    return angle


def _exponentials(matrix: Array, times: Array, rhs: Array) -> Array:
    """exp(−t C) B for s times of ascending modulus: shape (s, m, k).

    A time that is twice an earlier one costs one matrix product.
    """
    if matrix.ndim == 1:
        return np.exp(-np.outer(times, matrix))[:, :, None] * rhs
    images = []
    recent: list[tuple[complex, Array]] = []
    for time in times:
        recent = [pair for pair in recent if abs(pair[0]) > 0.499 * abs(time)]
        # Squaring a matrix that is close to the identity would magnify its rounding errors.
        far = abs(time) * np.abs(matrix).max() > 0.01
        if far and recent and cmath.isclose(2 * recent[0][0], time, rel_tol=1e-12):
            exponential = recent[0][1] @ recent[0][1]
        else:
            exponential = scipy.linalg.expm(-time * matrix)
        # Arithmetic on numbers that underflow is slow.
        exponential[np.abs(exponential) < 1e-100] = 0
        recent.append((time, exponential))
        images.append(exponential @ rhs)
    return np.array(images)


def _quadrature(
    modes: Sequence[_SmallMode], floor: complex, angle: float, accuracy: float
) -> ExponentialSum:
    """An exponential sum for 1/z on the spectrum of L."""
    bounds = [np.abs(m.matrix).reshape(len(m.matrix), -1).sum(axis=1).max() for m in modes]
    doubling = any(mode.matrix.ndim == 2 for mode in modes)
    # With a negative real part, the ray from the floor passes zero at the distance |Im floor|.
    lower = abs(floor) if floor.real > 0 else abs(floor.imag)
    rule = reciprocal_quadrature(lower, abs(floor) + sum(bounds), accuracy, angle, doubling)
    rotation = _rotation(floor)
    return ExponentialSum(rotation * rule.weights, rotation * rule.times)


def _apply(
    modes: Sequence[_SmallMode],
    floor: complex,
    rule: ExponentialSum,
    rhs: Canonical,
    target: Target,
) -> TensorTrain:
    stacks = []
    for mode, core in zip(modes, rhs.forward):
        checkpoint(2 * len(rule.times) * len(mode.matrix) * core.size)
        coordinates = mode.coordinates(core.reshape(len(core), -1))
        images = _exponentials(mode.matrix, rule.times, coordinates)
        # Back to orthonormal coordinates, in one product for all terms.
        images = np.tensordot(images, mode.vectors, (1, 1)).transpose(0, 2, 1)
        stacks.append(images.reshape(len(images), -1, *core.shape[1:]))
    train = rounded_sum(stacks, rule.weights * np.exp(-floor * rule.times), target)
    # The indices of a long mode were coordinates in its basis. The train runs backwards.
    pairs = zip([mode.basis for mode in reversed(modes)], train.cores)
    cores = [core if basis is None else np.tensordot(basis, core, 1) for basis, core in pairs]
    return TensorTrain._from_canonical(train._replace(cores=cores))


def _rounded_rhs(rhs: TensorTrain, accuracy: float, rank: int | None = None) -> Canonical:
    ranks = None if rank is None else [rank] * (rhs.ndim - 1)
    train, exponent = rhs._canonical(accuracy / 8, ranks)
    return train.scaled(2.0**exponent)


def solve_by_quadrature(
    pencils: Sequence[Pencil], floor: complex, rhs: TensorTrain, target: Target
) -> TensorTrain | None:
    """L⁻¹ F for L = floor + the sum of the pencils; None if no rotation makes L definite."""
    if abs(cmath.phase(floor)) / 2 > _WIDEST:
        return None
    load = _rounded_rhs(rhs, target.accuracy)
    modes = _small_modes(pencils, floor, load, target)
    if (angle := _half_angle(modes, floor)) > _WIDEST:
        return None

    rule = _quadrature(modes, floor, angle, _QUADRATURE_SHARE * target.accuracy)
    entries = len(rule.times) * np.array([len(mode.matrix) for mode in modes])
    # F is rounded to a rank at which the cores of all terms fit.
    if entries @ [core[0].size for core in load.forward] > WORK_ENTRIES:
        rank = max(math.isqrt(WORK_ENTRIES // int(entries.sum())), 1)
        load = _rounded_rhs(rhs, target.accuracy, rank)
    # The hasty sum below, and the check of either, need the other half.
    with suppress(OutOfTimeError), share_of_time(1 / 2):
        return _apply(modes, floor, rule, load, target)

    hasty = Target(_HASTY_ACCURACY, [min(rank, _HASTY_RANK) for rank in target.ranks])
    rule = _quadrature(modes, floor, angle, _HASTY_ACCURACY)
    return _apply(modes, floor, rule, _rounded_rhs(rhs, _HASTY_ACCURACY, _HASTY_RANK), hasty)
