"""The size and the symmetry of an operator, and a scaling of it that cannot overflow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import EPSILON, row_norms, triangular_factor
from ..formats import _cores
from ..formats._cores import ABSENT
from ._blocks import Block
from ._table import Table, shared


def on_common_pattern(blocks: Sequence[Block]) -> tuple[Array, Array]:
    """The positions where any block is nonzero, and the (K, positions) values of the blocks."""
    positions = np.unique(np.concatenate([block.positions for block in blocks]))
    values = np.zeros((len(blocks), len(positions)))
    for row, block in zip(values, blocks):
        row[np.searchsorted(positions, block.positions)] = block.values
    return positions, values


def _coordinates(blocks: tuple[Block, ...]) -> tuple[Array, int]:
    """The blocks in a basis that is orthonormal under trace(AᵀB)/n, and how many of the
    coordinates belong to symmetric matrices; the others belong to skew ones."""
    values = on_common_pattern([*blocks, *(block.transposed for block in blocks)])[1]
    plain, transposed = np.split(values / (2 * math.sqrt(blocks[0].size)), 2)
    parts = [triangular_factor((plain + transposed).T).T]
    if not np.array_equal(plain, transposed):
        parts.append(triangular_factor((plain - transposed).T).T)
    return np.hstack(parts), parts[0].shape[1]


def _as_train(tables: Sequence[Table]) -> tuple[list[Array], list[int]]:
    """The operator as a train over the `_coordinates` of each mode, and the symmetric counts."""
    coordinates = cache(_coordinates)
    as_core = cache(lambda table: table.collapsed(coordinates(table.blocks)[0]))
    return [as_core(t) for t in tables], [coordinates(t.blocks)[1] for t in tables]


def _channel_sizes(cores: _cores.Cores) -> list[Array]:
    """For each of the d + 1 bonds, log₂ of the root mean square size left of each channel."""
    factor, levels = np.ones((1, 1)), [np.zeros(1)]
    for core in cores:
        factor = triangular_factor(_cores.unfold(factor @ core))
        levels.append(np.log2(row_norms(factor.T) + 1e-300))
    return levels


def precision(operator: Normalized) -> float:
    """The relative rounding error of the operator, which is larger where its terms cancel."""
    cores = _as_train(operator.tables)[0]
    lefts, rights = _channel_sizes(cores), _channel_sizes(_cores.mirror(cores))[::-1]
    largest = max(
        float((left[:, None] + np.log2(np.abs(core).max(axis=0) + 1e-300) + right).max())
        for left, core, right in zip(lefts, cores, rights[1:])
    )
    return EPSILON * math.sqrt(len(cores)) * 2.0 ** min(max(largest - float(lefts[-1][0]), 0), 60)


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


class Normalized(NamedTuple):
    """A = 2^exponent · tables, where the tables have the root mean square singular value `size`."""

    tables: tuple[Table, ...]
    exponent: int
    size: float
    symmetric: bool


def normalize(tables: Sequence[Table]) -> Normalized:
    """Scale the channels by powers of two so that no partial product leaves the range of floats.

    A channel is scaled by its bound, which also holds on sharply localized tensors. Where
    channels cancel, as in a generic gauge, the bounds grow exponentially with the order, and the
    root mean square serves instead.
    """
    cores, splits = _as_train(tables)
    mantissa, exponent = _cores.scaled_norm(cores)
    if not mantissa:
        return Normalized(tuple(tables), 0, 0.0, True)
    size, shift = math.frexp(mantissa)
    exponent += shift

    asymmetry = 0.0
    if any(split < len(core) for split, core in zip(splits, cores)):
        transpose = [np.concatenate([core[:k], -core[k:]]) for k, core in zip(splits, cores)]
        skew, level = _cores.scaled_norm(_cores.add([cores, [-transpose[0], *transpose[1:]]]))
        asymmetry = math.ldexp(skew, level - exponent)

    bounds = channel_bounds(tables)
    if bounds[-1][0] - exponent < 100:
        levels = [np.rint(np.maximum(level, ABSENT)).astype(np.int64) for level in bounds]
    else:
        levels = _cores.bond_exponents(cores)
    levels[-1] = np.array([exponent])
    scaled = []
    for table, before, after in zip(tables, levels, levels[1:]):
        shifts = np.where(
            before[table.left] < ABSENT // 2, ABSENT, before[table.left] - after[table.right]
        )
        scaled.append(table.weighted(np.ldexp(table.weights, shifts.astype(np.int32))))
    result = Normalized(shared(scaled), exponent, size, asymmetry <= 1e-11)
    if 1e-11 < asymmetry < 1e-6:
        return result._replace(symmetric=asymmetry <= 10 * precision(result))
    return result
