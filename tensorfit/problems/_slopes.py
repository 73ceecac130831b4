"""Linear elements on 2^L cells in the basis of their slopes, level by level.

A piecewise linear u on (0, 1) is given by its slope w_i on each cell and by u(0). One axis has
L + 1 binary modes. The first is the *slot*: slot 0 holds w, and the mean of slot 1 is u(0). The
others are the bits of the cell, the most significant first. In this basis ∫ a u′ v′ is the diagonal
matrix of a, and every other term integrates instead of taking differences. So nothing cancels,
however small the cells are. Several axes take the tensor product. The idea of unknowns that are
integrated is that of Chertkov, Oseledets and Rakhuba, "Robust discretization in quantized tensor
train format for elliptic problems in two dimensions" (2016); here it is a Galerkin method.

A `Reading` gets u(x) or u′(x) from the coefficients. It passes the bits of x, and halves the
interval at each. Its states are functionals of the coefficients w on the interval that is left,
with the coordinate ξ in (0, 1) there:

    value:  ∫₀^ξ w,  mean(w),  ξ mean(w)          slope:  w(ξ),  mean(w)

The boundary conditions are linear in the two numbers (mean slope, u(0)). A 2 × 2 orthogonal
projector on that pair gives the projector Q on the functions that meet them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import NOISE
from ..formats._cores import independent, mirror

# Operator cores have shape (R, 2, 2, R'), and those of a train (r, 2, r').
Cores = list[Array]

# u(0) and u(1) from (mean slope, u(0)).
_END_VALUES = np.array([[0.0, 1.0], [1.0, 1.0]])
# The projectors on the pairs that meet zero boundary data.
PROJECTORS = {
    ("dirichlet", "dirichlet"): np.zeros((2, 2)),
    ("dirichlet", "neumann"): np.diag([1.0, 0.0]),
    ("neumann", "dirichlet"): np.array([[0.5, -0.5], [-0.5, 0.5]]),
    ("neumann", "neumann"): np.eye(2),
    ("periodic", "periodic"): np.diag([0.0, 1.0]),
}
# The integrals of 1, ξ and ξ² over a cell, as the Gram matrix of (1, ξ).
_CELL_GRAM = np.array([[1, 1 / 2], [1 / 2, 1 / 3]])


class Reading(NamedTuple):
    """How to read a function at a point from its coefficients.

    `start` is indexed (slot, state), `step` (state, bit of the point, bit of the coefficient, next
    state), and `stop` (state, power of ξ) in the point's cell.
    """

    start: Array
    step: Array
    stop: Array


def value(projector: Array) -> Reading:
    """u(x), after the projection."""
    integral, mean, ramp = range(3)
    step = np.zeros((3, 2, 2, 3))
    step[integral, :, :, integral] = np.eye(2) / 2
    step[integral, 1, 0, mean] = 1 / 2
    step[mean, :, :, mean] = 1 / 2
    step[ramp, :, :, ramp] = 1 / 4
    step[ramp, 1, :, mean] = 1 / 4
    start = np.zeros((2, 3))
    start[0, integral] = 1
    start[:, mean] = projector[1]
    start[:, ramp] = projector[0] - [1, 0]
    return Reading(start, step, np.array([[0.0, 1.0], [1.0, 0.0], [0.0, 1.0]]))


def slope(projector: Array) -> Reading:
    """u′(x), after the projection."""
    own, mean = range(2)
    step = np.zeros((2, 2, 2, 2))
    step[own, :, :, own] = np.eye(2)
    step[mean, :, :, mean] = 1 / 2
    start = np.zeros((2, 2))
    start[0, own] = 1
    start[:, mean] = projector[0] - [1, 0]
    return Reading(start, step, np.array([[1.0, 0.0], [1.0, 0.0]]))


# The function 1, which has no coefficients. A form with it as the trial function is a load.
ONE = Reading(np.ones((1, 1)), np.ones((1, 2, 1, 1)), np.array([[1.0, 0.0]]))


def form(test: Reading, trial: Reading, weight: Cores, side: int | None = None) -> Cores:
    """The L + 1 cores of 2^L ∫ c · test · trial on one axis, with the bonds of c left open.

    `weight` has the L cores of c, which is constant on each cell. If `side` is given, the product
    is taken at that end of a cell and not integrated over it.
    """
    rank = len(weight[0])
    first = np.einsum("ia,jb,rs->rijabs", test.start, trial.start, np.eye(rank))
    cores = [first.reshape(*first.shape[:3], -1)]
    steps = np.einsum("axic,bxjd->xabijcd", test.step, trial.step)
    for core in weight:
        product = np.einsum("xabijcd,rxs->abrijcds", steps, core)
        cores.append(product.reshape(cores[-1].shape[-1], *product.shape[3:5], -1))
    gram = _CELL_GRAM if side is None else np.outer([1, side], [1, side])
    closing = (test.stop @ gram @ trial.stop.T).reshape(-1, 1)
    cores[-1] = cores[-1] @ np.kron(closing, np.eye(weight[-1].shape[-1]))
    return cores


def projection(projector: Array | None, levels: int) -> Cores:
    """The cores of Q on one axis. For None, those of the identity."""
    same = np.eye(2)
    if projector is None:
        return [same[None, :, :, None]] * (levels + 1)
    slopes = np.diag([1.0, 0.0])
    step = np.zeros((2, 2, 2, 2))
    step[0, :, :, 0] = same
    step[1, :, :, 1] = 1 / 2
    first = np.stack([slopes, projector - slopes], axis=-1)[None]
    return [first, *[step] * (levels - 1), step.sum(axis=-1, keepdims=True)]


def end_function(ends: tuple[str, str], side: int) -> Array:
    """The two slots of a line that is 1 at this Dirichlet end, and 0 at the other if it is one.

    It is orthogonal to the range of Q.
    """
    sides = [k for k in (0, 1) if ends[k] == "dirichlet"]
    rows = _END_VALUES[sides]
    return rows.T @ np.linalg.inv(rows @ rows.T)[:, sides.index(side)]


def scaled(cores: Cores, factor: complex) -> Cores:
    """The operator times a number."""
    return [factor * cores[0], *cores[1:]]


def added(terms: Sequence[Cores]) -> Cores:
    """The sum of operators, without the channels that depend on others.

    Rounding in the Frobenius norm would not do. The identity on n unknowns has the norm √n there,
    and the mean has the norm 1, though both count the same in a solve. Here each core is looked at
    alone, and the channels that stay are left as they are.
    """
    cores = []
    for parts in zip(*terms):
        ends = np.cumsum([(0, 0)] + [(len(part), part.shape[3]) for part in parts], axis=0)
        core = np.zeros((ends[-1, 0], *parts[0].shape[1:3], ends[-1, 1]), np.result_type(*parts))
        for part, (row, column), (rows, columns) in zip(parts, ends, ends[1:]):
            core[row:rows, :, :, column:columns] = part
        cores.append(core)
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1].sum(axis=3, keepdims=True)
    train = [core.reshape(len(core), -1, core.shape[3]).swapaxes(0, 1) for core in cores]
    # Three passes: channels that the second removes as unreachable hide dependences from the first.
    for _ in range(3):
        train = independent(mirror(train), NOISE)
    return [
        flat.swapaxes(0, 1).reshape(flat.shape[1], *core.shape[1:3], -1)
        for flat, core in zip(mirror(train), cores)
    ]


def bits(fractions: Array, levels: int) -> tuple[Array, Array]:
    """The bits of the cell of each coordinate in [0, 1], shape (levels, m), and its ξ there."""
    rest = fractions.copy()
    result = np.empty((levels, len(rest)), dtype=np.intp)
    for level in range(levels):
        result[level] = rest >= 0.5
        rest = 2 * rest - result[level]
    return result, rest


def read_at(cores: Cores, levels: int, fractions: Array) -> Array:
    """The function with these coefficients at points of the unit cube, shape (m, d)."""
    reading = value(np.eye(2))
    count = len(fractions)
    rows = np.ones((count, 1))
    for mode, x in enumerate(fractions.T):
        first, *others = _read_cores(reading, cores[mode * (levels + 1) :][: levels + 1])
        cell, rest = bits(x, levels)
        rows = rows @ first
        for core, bit in zip(others, cell):
            rows = np.where(bit[:, None], rows @ core[:, 1], rows @ core[:, 0])
        weights = reading.stop[:, 0] + np.outer(rest, reading.stop[:, 1])
        rows = np.einsum("ms,msr->mr", weights, rows.reshape(count, 3, rows.shape[1] // 3))
    return rows[:, 0]


def read_cells(cores: Cores, levels: int, position: float) -> Cores:
    """The train of the values at ξ = `position` in every cell, with `levels` modes per axis."""
    reading = value(np.eye(2))
    closing = (reading.stop @ [1, position])[:, None]
    result = []
    for start in range(0, len(cores), levels + 1):
        first, *others = _read_cores(reading, cores[start : start + levels + 1])
        others[0] = np.tensordot(first, others[0], 1)
        others[-1] = others[-1] @ np.kron(closing, np.eye(cores[start + levels].shape[2]))
        result += others
    return result


def _read_cores(reading: Reading, cores: Cores) -> Cores:
    """A matrix for the slot of one axis, then a core per bit of the point; bonds (state, rank)."""
    result = [np.einsum("ia,ris->ras", reading.start, cores[0]).reshape(len(cores[0]), -1)]
    for core in cores[1:]:
        product = np.einsum("axib,ris->arxbs", reading.step, core)
        result.append(product.reshape(result[-1].shape[-1], 2, -1))
    return result
