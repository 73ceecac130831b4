"""The size and the symmetry of an operator, and a scaling of it that cannot overflow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .._checks import Array, common_dtype
from .._linalg import EPSILON, MODERATE_BITS, is_complex, ldexp, norm, row_norms, triangular_factor
from ..formats import _cores
from ..formats._cores import ABSENT
from ._blocks import TINY, Block, union
from ._dense import once_each
from ._dense_tables import DenseTables, parts
from ._table import Table, shared

# ‖A − Aᴴ‖ / ‖A‖ up to the first value is rounding noise, and above the second it never is. In
# between it is compared with the operator's own rounding error, times a margin.
SURELY_HERMITIAN = 1e-11
_SURELY_NOT_HERMITIAN = 1e-6
_NOISE_MARGIN = 10
# Cancellation of this many bits leaves no digit of a float; more need not be counted.
_ALL_BITS = 60
# Bounds that exceed the size of the operator by this many bits say nothing about its channels.
_USELESS_BOUND_BITS = 100


def on_common_pattern(blocks: Sequence[Block]) -> tuple[Array, Array]:
    """The positions where any block is nonzero, and the (K, positions) values of the blocks."""
    positions = union([block.positions for block in blocks])
    dtype = np.result_type(*{block.values.dtype for block in blocks})
    values = np.zeros((len(blocks), len(positions)), dtype)
    for row, block in zip(values, blocks):
        row[np.searchsorted(positions, block.positions)] = block.values
    return positions, values


def _coordinates(blocks: tuple[Block, ...]) -> tuple[Array, int]:
    """The blocks in a basis of real matrices that is orthonormal under trace(AᴴB)/n, and how many
    of the coordinates belong to symmetric matrices; the others belong to skew ones."""
    values = on_common_pattern([*blocks, *(block.transposed for block in blocks)])[1]
    plain, transposed = np.split(values / (2 * math.sqrt(blocks[0].size)), 2)
    halves = [_in_real_basis(plain + transposed)]
    if not np.array_equal(plain, transposed):
        halves.append(_in_real_basis(plain - transposed))
    return np.hstack(halves), halves[0].shape[1]


def _in_real_basis(rows: Array) -> Array:
    """The coordinates of the rows in an orthonormal basis of real vectors."""
    if not is_complex(rows):
        return triangular_factor(rows.T).T
    real, imaginary = np.split(_in_real_basis(np.vstack([rows.real, rows.imag])), 2)
    return real + 1j * imaginary


def _as_train(tables: Sequence[Table]) -> tuple[list[Array], list[int]]:
    """The operator as a train over the `_coordinates` of each mode, and the symmetric counts."""
    coordinates = cache(_coordinates)
    as_core = cache(lambda table: table.collapsed(coordinates(table.blocks)[0]))
    cores = common_dtype([as_core(table) for table in tables])
    return cores, [coordinates(t.blocks)[1] for t in tables]


def channel_sizes(cores: _cores.Cores) -> list[Array]:
    """For each of the d + 1 bonds, log₂ of the root mean square size left of each channel."""
    factor = np.ones((1, 1))
    levels = [np.zeros(1)]
    for core in cores:
        factor = triangular_factor(_cores.unfold(factor @ core))
        levels.append(np.log2(row_norms(factor.T) + TINY))
    return levels


def precision(operator: ScaledOperator) -> float:
    """The relative rounding error of the operator, which is larger where its terms cancel."""
    cores = _as_train(operator.tables)[0]
    lefts, rights = channel_sizes(cores), channel_sizes(_cores.mirror(cores))[::-1]
    largest = max(
        float((left[:, None] + np.log2(np.abs(core).max(axis=0) + TINY) + right).max())
        for left, core, right in zip(lefts, cores, rights[1:])
    )
    cancelled_bits = max(largest - float(lefts[-1][0]), 0)
    return EPSILON * math.sqrt(len(cores)) * 2.0 ** min(cancelled_bits, _ALL_BITS)


def channel_bounds(tables: Sequence[Table]) -> list[Array]:
    """For each of the d + 1 bonds, log₂ of a bound on the spectral norm left of each channel."""
    levels = [np.zeros(1)]
    with np.errstate(divide="ignore"):
        for table in tables:
            bounds = np.array([block.bound for block in table.blocks])
            terms = np.log2(np.abs(table.weights)) + np.log2(bounds)[table.which]
            level = np.full(table.shape[1], -np.inf)
            np.logaddexp2.at(level, table.right, levels[-1][table.left] + terms)
            levels.append(level)
    return levels


class ScaledOperator(NamedTuple):
    """A = 2^exponent · tables, where the tables have the root mean square singular value `size`."""

    tables: Sequence[Table]
    exponent: int
    size: float
    hermitian: bool


def _asymmetry(cores: list[Array], splits: list[int], exponent: int) -> float:
    """The size of A − Aᴴ over 2^exponent, for the results of `_as_train`."""
    has_skew_part = any(split < len(core) for split, core in zip(splits, cores))
    if not has_skew_part and not is_complex(cores[0]):
        return 0.0
    adjoint = [np.concatenate([core[:k], -core[k:]]).conj() for k, core in zip(splits, cores)]
    mantissa, level = _cores.scaled_norm(_cores.add([cores, [-adjoint[0], *adjoint[1:]]]))
    return math.ldexp(mantissa, level - exponent)


def scale_tables(tables: Sequence[Table]) -> ScaledOperator:
    """Scale the channels by powers of two so that no partial product leaves the range of floats.

    A channel is scaled by its bound, which also holds on sharply localized tensors. Where
    channels cancel, as in a generic gauge, the bounds grow exponentially with the order, and the
    root mean square serves instead.
    """
    cores, splits = _as_train(tables)
    mantissa, exponent = _cores.scaled_norm(cores)
    if not mantissa:
        return ScaledOperator(tuple(tables), 0, 0.0, True)
    size, shift = math.frexp(mantissa)
    exponent += shift

    bounds = channel_bounds(tables)
    if bounds[-1][0] - exponent < _USELESS_BOUND_BITS:
        levels = [np.rint(np.maximum(level, ABSENT)).astype(np.int64) for level in bounds]
    else:
        levels = _cores.bond_exponents(cores)
    levels[-1] = np.array([exponent])
    scaled = []
    for table, before, after in zip(tables, levels, levels[1:]):
        shifts = np.where(
            before[table.left] < ABSENT // 2, ABSENT, before[table.left] - after[table.right]
        )
        scaled.append(table.weighted(ldexp(table.weights, shifts.astype(np.int32))))
    asymmetry = _asymmetry(cores, splits, exponent)
    result = ScaledOperator(shared(scaled), exponent, size, asymmetry <= SURELY_HERMITIAN)
    if not result.hermitian and asymmetry < _SURELY_NOT_HERMITIAN:
        return result._replace(hermitian=asymmetry <= _NOISE_MARGIN * precision(result))
    return result


def scale_dense(cores: Sequence[Array]) -> ScaledOperator | None:
    """`scale_tables` for small dense cores, by one QR sweep over A and Aᴴ side by side.

    Only the last core is scaled. The result is None for the few operators that need more: those
    with channels of extreme size, and those that are nearly but not surely Hermitian.
    """
    factor, sizes = np.ones((1, 2)), []
    with np.errstate(all="ignore"):
        for core in cores:
            channels, size, _, following = core.shape
            flat = core.reshape(channels, -1)
            both = np.empty((len(factor), size, size, 2, following), core.dtype)
            shape = len(factor), size, size, following
            both[:, :, :, 0] = factor[:, :channels].dot(flat).reshape(shape)
            both[:, :, :, 1] = factor[:, channels:].dot(flat.conj()).reshape(shape).swapaxes(1, 2)
            factor = triangular_factor(both.reshape(-1, 2 * following)) / math.sqrt(size)
            sizes.append(np.abs(factor).max(axis=0))
        if not np.all(np.abs(np.log2(np.concatenate(sizes))) < MODERATE_BITS):
            return None
    total = norm(factor[:, 0])
    asymmetry = norm(factor[:, 0] - factor[:, 1]) / total
    if SURELY_HERMITIAN < asymmetry < _SURELY_NOT_HERMITIAN:
        return None
    size, exponent = math.frexp(total)
    tables = DenseTables([*cores[:-1], ldexp(cores[-1], -exponent)])
    return ScaledOperator(tables, exponent, size, asymmetry <= SURELY_HERMITIAN)


def _mean_diagonal(part: Table | Array) -> Array:
    if not isinstance(part, Table):
        return part.trace(axis1=1, axis2=2) / part.shape[1]
    sums = [block.values[block.positions % (block.size + 1) == 0].sum() for block in part.blocks]
    return part.collapsed(np.array(sums) / part.size)


def mean_eigenvalue(operator: ScaledOperator) -> complex:
    """The trace of the tables over their dimension."""
    trace = np.ones(1)
    for link in once_each(lambda _, part: _mean_diagonal(part), parts(operator.tables)):
        trace = trace.dot(link)
    return trace.item()


def sign_of_trace(operator: ScaledOperator) -> float:
    """−1 if the real part of the trace is negative, and else 1."""
    return -1.0 if mean_eigenvalue(operator).real < 0 else 1.0
