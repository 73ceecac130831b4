"""Everything that the solvers need to know about an operator, worked out once and kept with it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.sparse

from .._checks import Array
from .._linalg import EPSILON, norm
from ..formats._cores import scaled_norm
from ..formats._train import TensorTrain
from ..operators._application import apply_to_train
from ..operators._blocks import as_matrix, identity_block, term_from_matrix
from ..operators._constructors import sum_tables
from ..operators._environments import quadratic_terms
from ..operators._frobenius import Normalized, precision
from ..operators._operator import TTOperator
from ..operators._system import normalized
from ..operators._table import Table, shared
from ._nearest_sum import Mode, NearestSum, nearest_sums
from ._pencil import Pencil, symmetric_pencil, with_skew_part


@dataclass(frozen=True, eq=False)
class SeparableInverse:
    """L = floor · M ⊗ ⋯ ⊗ M + Σ_μ M ⊗ ⋯ ⊗ K_μ ⊗ ⋯ ⊗ M, with semidefinite K_μ and floor > 0."""

    pencils: list[Pencil]
    floor: float
    symmetric: bool = True

    @property
    def ceiling(self) -> float:
        """A bound on the eigenvalues, of which `floor` is the lowest."""
        return self.floor + sum(pencil.highest for pencil in self.pencils)

    @cached_property
    def tables(self) -> tuple[Table, ...]:
        """L as an operator."""
        stiffness, masses = [], []
        for pencil in self.pencils:
            size = len(pencil.ground)
            mass = scipy.sparse.identity(size) if pencil.mass is None else pencil.mass
            shifted = (
                scipy.sparse.csr_array(pencil.stiffness) + self.floor / len(self.pencils) * mass
            )
            stiffness.append(term_from_matrix(shifted, "L"))
            masses.append(term_from_matrix(mass, "M"))
        return shared(sum_tables(stiffness, masses))


@dataclass(frozen=True, eq=False)
class Analysis:
    """The user's A is `sign` times `operator`, whose trace is not negative.

    `separable` is symmetric positive definite and close to `operator`, at the relative distance
    `misfit`; `general` is the same with the skew parts of its modes, and with a negative floor if
    A is `indefinite`. That is set when a rank-one tensor shows it, and `null_vector` is one with
    Aᵀ z = 0 and norm one.
    """

    operator: Normalized
    sign: float
    separable: SeparableInverse
    general: SeparableInverse
    misfit: float
    indefinite: bool
    null_vector: TensorTrain | None

    @cached_property
    def precision(self) -> float:
        """The relative rounding error of a product with the operator."""
        return precision(self.operator)


def _alike(first: Mode, second: Mode) -> bool:
    """Whether two modes differ by far less than the gaps of a second-order operator."""
    if first.mass is not second.mass or not np.array_equal(first.positions, second.positions):
        return False
    distance = norm(first.symmetric - second.symmetric) + norm(first.skew - second.skew)
    return distance <= max(1e-7 / first.mass.size**2, 1e-12) * norm(first.symmetric)


def _pencils(mode: Mode, sign: float, symmetric: bool) -> tuple[Pencil, Pencil]:
    size, mass = mode.mass.size, None
    if mode.mass is not identity_block(size):
        mass = mode.mass.matrix * (math.sqrt(size) / norm(mode.mass.values))
    indices = np.divmod(mode.positions, size)
    pencil = symmetric_pencil(as_matrix(*indices, sign * mode.symmetric, (size, size)), mass)
    if symmetric or not mode.skew.any():
        return pencil, pencil
    return pencil, with_skew_part(pencil, as_matrix(*indices, sign * mode.skew, (size, size)))


def _ground_terms(pencil: Pencil) -> float:
    """The size of the terms that cancel in the lowest eigenvalue."""
    sizes = np.abs(pencil.ground)
    return float(sizes @ (abs(pencil.stiffness) @ sizes))


def _analyze(operator: Normalized, nearest: NearestSum) -> Analysis:
    sign = -1.0 if nearest.mean < 0 else 1.0
    *first, last = operator.tables
    operator = operator._replace(tables=(*first, last.weighted(sign * last.weights)))

    pairs, recent = [], {}  # type: ignore[var-annotated]
    for mode in nearest.modes:
        known = recent.get(mode.mass.size)
        if known is None or not _alike(known[0], mode):
            recent[mode.mass.size] = known = mode, _pencils(mode, sign, operator.symmetric)
        pairs.append(known[1])
    pencils, general = (list(column) for column in zip(*pairs))

    # The nearest sum can be indefinite for a definite A. Its constant term is therefore kept only
    # if it is close to the one with which L and A agree on the lowest eigenvector of L.
    ground = [pencil.ground[:, None, None] for pencil in pencils]
    floor = quadratic_terms(operator.tables, ground, ground, ground)[0]
    noise = 16 * EPSILON * (abs(nearest.mean) + sum(map(cache(_ground_terms), pencils)))
    indefinite, null_vector, lowest = floor < -1000 * noise, None, floor
    if floor <= noise:
        vector = TensorTrain._from_slices(ground)._unit()
        image = apply_to_train([table.transposed for table in operator.tables], vector)
        if math.ldexp(*scaled_norm(image._slices)) <= 1e-11 * operator.size:
            null_vector = vector
        gaps = [p.highest / len(p.ground) ** 2 for p in pencils if p.highest > noise]
        floor = max(-floor, min(gaps, default=operator.size))
    elif abs((own := abs(nearest.mean) + sum(p.offset for p in pencils)) - floor) < floor / 10:
        floor = own
    separable = SeparableInverse(pencils, floor)
    # The shift is moved a little, so that it cannot cancel an eigenvalue exactly.
    general = SeparableInverse(
        general, lowest * (1 + 1e-7) if indefinite else floor, general == pencils
    )
    return Analysis(operator, sign, separable, general, nearest.misfit, indefinite, null_vector)


def _log_diagonal(tables: Sequence[Table], points: Array) -> Array:
    """The logarithms of the diagonal entries at multi-indices of shape (d, m)."""
    rows, logs = np.ones((points.shape[1], 1, 1)), np.zeros(points.shape[1])
    for table, indices in zip(tables, points):
        diagonals = np.array([block.matrix.diagonal()[indices] for block in table.blocks])
        rows = rows @ table.collapsed(diagonals)
        sizes = np.abs(rows).max(axis=2, keepdims=True) + 1e-300
        rows, logs = rows / sizes, logs + np.log(sizes.ravel())
    return logs


def _contrast(analysis: Analysis) -> float:
    """The logarithm of a lower bound on cond(L⁻¹ A), from a sample of the two diagonals."""
    tables, rng = analysis.operator.tables, np.random.default_rng(0)
    points = np.array([rng.integers(table.size, size=500) for table in tables])
    return float(
        np.ptp(_log_diagonal(tables, points) - _log_diagonal(analysis.separable.tables, points))
    )


def _best_analysis(operator: Normalized) -> Analysis:
    sums = nearest_sums(operator)
    if len(sums) == 1 or sums[-1].misfit < 1e-6:
        return _analyze(operator, sums[-1])
    # The Frobenius norm overlooks regions where a coefficient is small; the diagonals do not.
    analyses = [_analyze(operator, nearest) for nearest in sums]
    return min(analyses, key=lambda analysis: _contrast(analysis) + 2 * analysis.misfit)


def analyze(operator: TTOperator) -> Analysis:
    """The analysis of a nonzero operator."""
    if "analysis" not in operator._cache:
        operator._cache["analysis"] = _best_analysis(normalized(operator))
    return operator._cache["analysis"]
