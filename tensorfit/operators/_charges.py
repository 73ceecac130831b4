"""The additive charges Q = Σ_k diag(q_k) that commute with some operators.

Write W_p for the R × R' matrix that a core holds at the position p = (i, j) of its mode, and
Δ_p = q(i) − q(j). If the channels at each bond are independent, Q commutes with A exactly if there
are matrices C_k at the bonds, zero at both ends, with

    C_{k−1} W_p + Δ_p W_p = W_p C_k     for all p.

That is linear in the q_k and the C_k, and is solved from left to right. Two facts keep it small
however long a mode is. Each W_p is an eigenvector of W ↦ W C_k − C_{k−1} W, so positions whose W_p
depend on each other form a *class* with one Δ. And the Δ fix q up to a constant on each connected
*component* of the mode.

The cores are scaled by their largest entries. In the Frobenius norm, a term that acts on a few of
10³⁰ entries would be invisible.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._checks import Array
from .._clock import checkpoint
from .._linalg import ABOVE_NOISE, EPSILON, adjoint, column_basis, row_norms, svd, triangular_factor
from ..formats import _cores
from ..formats._cores import unfold
from ._blocks import union
from ._dense import once_each
from ._packed import Packed, packed
from ._table import Table

# Charges are integers. Their ratios are recognized up to this denominator.
_DENOMINATOR = 10_000


def null_space(matrix: Array, threshold: float) -> Array:
    """Orthonormal rows for the real x with ‖xᵀ `matrix`‖ ≤ `threshold`."""
    real = np.hstack([matrix.real, matrix.imag, np.zeros((len(matrix), len(matrix)))])
    _, values, rows = svd(triangular_factor(real.T))
    return rows[values <= threshold]


def integer_multiple(vector: Array) -> Array | None:
    """The shortest multiple of a real vector that holds integers only, if there is one."""
    values, where = np.unique(vector / (np.abs(vector).max() or 1), return_inverse=True)
    fractions = [Fraction(value).limit_denominator(_DENOMINATOR) for value in values.tolist()]
    multiple = math.lcm(*(fraction.denominator for fraction in fractions))
    # Any number is close to some fraction, but not this close.
    misfit = np.abs(values - np.array(fractions, float)).max()
    if multiple > _DENOMINATOR or misfit > _DENOMINATOR * ABOVE_NOISE / 10:
        return None
    return np.rint(values * multiple).astype(np.int64)[where]


def integer_basis(rows: Array) -> Array:
    """Integer rows that span the same space as these orthonormal ones, where it has such a basis.

    They are multiples of the rows of the reduced echelon form.
    """
    rest, pivots = rows, []
    for _ in rows:
        pivots.append(int(np.argmax(row_norms(rest.T) > math.sqrt(EPSILON))))
        rest = null_space(rest[:, pivots[-1:]], math.sqrt(EPSILON)) @ rest
    echelon = np.linalg.solve(rows[:, pivots], rows) if pivots else rows
    found = [row for row in map(integer_multiple, echelon) if row is not None]
    return np.array(found, np.int64).reshape(len(found), rows.shape[1])


def _balanced(cores: _cores.Cores) -> list[Array]:
    """A multiple of a train, in which the largest entry of each channel is one."""
    result, scales = [], np.ones(1)
    for core in cores:
        core = core * (scales / (scales.max() or 1))[:, None]
        scales = np.abs(core).max(axis=(0, 1))
        result.append(core / np.where(scales, scales, 1))
    return result


def _joint_cores(operators: Sequence[Sequence[Packed]]) -> list[Packed]:
    """One train with independent channels, in which one more mode chooses among the operators."""
    patterns = [union([core.positions for core in mode]) for mode in zip(*operators)]
    trains: list[list[Array]] = []
    for cores, choice in zip(operators, np.eye(len(operators))):
        trains.append([])
        for core, pattern in zip(cores, patterns):
            values = np.zeros((len(pattern), *core.values.shape[1:]), core.values.dtype)
            values[np.searchsorted(pattern, core.positions)] = core.values
            trains[-1].append(values)
        trains[-1] = [*_balanced(trains[-1]), choice[:, None, None]]
    joint = _cores.add(trains)
    for _ in range(2):
        joint = _cores.mirror(_cores.independent(joint, ABOVE_NOISE))
    sizes = [*(core.size for core in operators[0]), len(operators)]
    patterns.append(np.arange(len(operators)) * (len(operators) + 1))
    return list(map(Packed, sizes, patterns, joint))


def _graph(size: int, starts: Array, ends: Array) -> scipy.sparse.csr_array:
    edges = starts.astype(np.int32), ends.astype(np.int32)
    return scipy.sparse.csr_array((np.ones(len(starts)), edges), (size, size))


def _components(size: int, starts: Array, ends: Array) -> Array:
    return connected_components(_graph(size, starts, ends), directed=False)[1]


def _integrated(components: Array, rows: Array, columns: Array, steps: Array) -> Array:
    """The q (n, c) with q(i) − q(j) = `steps` along a spanning tree of the edges (i, j)."""
    size = len(components)
    # One more vertex joins the first index of each component, where q is zero.
    firsts = np.unique(components, return_index=True)[1]
    edges = np.append(rows, np.full(len(firsts), size)), np.append(columns, firsts)
    parents = breadth_first_order(_graph(size + 1, *edges), size, directed=False)[1]
    parents[size] = size
    charges = np.zeros((size + 1, steps.shape[1]))
    for child, parent, sign in (rows, columns, 1), (columns, rows, -1):
        in_tree = parents[child] == parent
        charges[child[in_tree]] = sign * steps[in_tree]
    # Each round doubles the stretch towards the root that has been summed.
    while (parents != size).any():
        charges, parents = charges + charges[parents], parents[parents]
    return charges[:size]


class _Mode:
    """One core. `charges` (c, n) spans the q that the classes and the cycles of the mode allow.

    `basis` (s, R, R') holds independent W_p, and `steps` (c, s) their Δ for each of those q.
    """

    def __init__(self, core: Packed) -> None:
        checkpoint()
        flat = core.values.reshape(len(core.positions), -1)
        sizes = row_norms(flat)
        noise = ABOVE_NOISE * sizes.max()
        is_present = sizes > noise
        flat, sizes = flat[is_present], sizes[is_present]
        rows, columns = np.divmod(core.positions[is_present], core.size)

        kept, mixing = column_basis(flat.T, ABOVE_NOISE)
        shares = np.abs(mixing) * sizes[kept, None]
        # Each position is linked with the members of the basis that it needs.
        members, positions = np.nonzero(shares > noise)
        classes = _components(len(flat), kept[members], positions)
        steps = np.eye(classes.max() + 1)[classes]
        charges = _integrated(_components(core.size, rows, columns), rows, columns, steps)
        allowed = null_space((charges[rows] - charges[columns] - steps).T, math.sqrt(EPSILON))
        self.charges = integer_basis(allowed) @ charges.T
        self.basis = flat[kept].reshape(-1, *core.values.shape[1:])
        self.steps = self.charges[:, rows[kept]] - self.charges[:, columns[kept]]


def _solutions(modes: Sequence[_Mode]) -> Array:
    """Orthonormal rows for the combinations of all modes' `charges` that commute."""
    solutions, bonds = np.zeros((0, 0)), np.zeros((0, 1, 1))
    for number, mode in enumerate(modes, 1):
        solutions = scipy.linalg.block_diag(solutions, np.eye(len(mode.charges)))
        images = np.concatenate(
            [bonds[:, None] @ mode.basis, mode.steps[:, :, None, None] * mode.basis]
        ).reshape(len(solutions), *unfold(mode.basis).shape)
        bonds = np.zeros((len(solutions), *[mode.basis.shape[2]] * 2))
        if not len(solutions):
            continue
        if number < len(modes):
            axes, triangle = np.linalg.qr(unfold(mode.basis))
            bonds = np.linalg.solve(triangle, adjoint(axes) @ images)
        misfits = (images - unfold(mode.basis) @ bonds).reshape(len(solutions), -1)
        kept = null_space(misfits, ABOVE_NOISE * max(row_norms(unfold(images)).max(), 1) * 10)
        solutions, bonds = kept @ solutions, np.tensordot(kept, bonds, 1)
    return solutions


def _exchanged(operators: Sequence[Sequence[Packed]]) -> list[Array]:
    known: dict[tuple[Any, ...], _Mode] = {}
    modes = []
    for core in _joint_cores(operators):
        key = core.size, core.values.shape, core.positions.tobytes(), core.values.tobytes()
        modes.append(known.get(key) or known.setdefault(key, _Mode(core)))
    factors = integer_basis(_solutions(modes))
    ends = np.cumsum([len(mode.charges) for mode in modes])
    charges = [
        np.rint(own @ mode.charges).astype(np.int64)
        for own, mode in zip(np.split(factors, ends[:-1], axis=1), modes[:-1])
    ]
    # The sign of a charge is free. Its first nonzero entry is made positive.
    whole = np.hstack(charges)
    signs = np.sign(whole[np.arange(len(whole)), (whole != 0).argmax(axis=1)])[:, None]
    return [signs * own for own in charges]


def _is_symmetric(core: Packed) -> bool:
    rows, columns = np.divmod(core.positions, core.size)
    order = np.argsort(mirrored := columns * core.size + rows, kind="stable")
    is_same = np.array_equal(mirrored[order], core.positions)
    return is_same and np.array_equal(core.values[order], core.values)


def exchanged_charges(operators: Sequence[Sequence[Table | Array]]) -> list[Array]:
    """The m charges that move between indices, and commute with each of these nonzero operators.

    Each mode has an array (m, n) of integers.
    """
    cores = [once_each(lambda _, part: packed(part), parts) for parts in operators]
    # Symmetric blocks take each step both ways, so that Δ = −Δ. Most operators end here.
    if all(all(once_each(lambda _, core: _is_symmetric(core), own)) for own in cores):
        return [np.zeros((0, core.size), np.int64) for core in cores[0]]
    return _exchanged(cores)


def mode_components(operators: Sequence[Sequence[Table | Array]]) -> list[Array]:
    """For each index of each mode, the number of its component, which is conserved too."""
    known: dict[tuple[int, ...], Array] = {}
    for parts in zip(*operators):
        if (key := tuple(map(id, parts))) not in known:
            cores = list(map(packed, parts))
            edges = np.divmod(union([core.positions for core in cores]), cores[0].size)
            known[key] = _components(cores[0].size, *edges)
    return [known[tuple(map(id, parts))] for parts in zip(*operators)]
