"""Neighbouring modes of an operator as one mode, in C order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from .._checks import Array
from ..formats._cores import mirror
from ..local._band_layout import band_layout
from ..operators._dense import once_each
from ..operators._frobenius import channel_sizes
from ..operators._packed import Packed
from ..operators._table import Table

Part = Table | Array

# Entries this far below the largest of the operator are what an SVD has left of zeros.
_NOISE = 1e-12
# A line ends where its nonzeros per row rise by this factor: there the next axis begins. The first
# modes of a line are too small to tell.
_JUMP = 1.1
_TELLING_SIZE = 8
# The largest mode that can be a digit of a quantized axis.
_LARGEST_DIGIT = 4
# The most nonzeros per row and half width, and the least and the largest size, of a line.
_WIDEST_STENCIL = 8
_SHORTEST_LINE = 32
_LONGEST_LINE = 2**13


def _dense(part: Part) -> Array:
    return part.to_dense() if isinstance(part, Table) else part


def _dense_product(first: Array, second: Array) -> Array:
    channels, size, _, inner = first.shape
    other = second.shape[1]
    product = first.reshape(-1, inner).dot(second.reshape(inner, -1))
    paired = product.reshape(channels, size, size, other, other, -1).swapaxes(2, 3)
    return paired.reshape(channels, size * other, size * other, -1)


def merge_dense(parts: Sequence[Part]) -> Array:
    """The dense core (R, N, N, R') of several modes."""
    return reduce(_dense_product, map(_dense, parts))


def _packed(part: Part) -> Packed:
    return Packed.from_table(part) if isinstance(part, Table) else Packed.from_dense(part)


def _sparse_product(first: Packed, second: Packed, weights: Array) -> Packed:
    """The product without noise. `weights` (R, R') are the sizes of what surrounds each slot."""
    size = first.size * second.size
    rows, columns = np.divmod(first.positions, first.size)
    inner_rows, inner_columns = np.divmod(second.positions, second.size)
    corners = (rows * size + columns) * second.size
    positions = np.add.outer(corners, inner_rows * size + inner_columns).ravel()
    values = np.tensordot(first.values, second.values, (2, 1)).swapaxes(1, 2)
    values = values.reshape(len(positions), *values.shape[2:])
    peaks = (np.abs(values) * weights).max(axis=(1, 2))
    kept = np.flatnonzero(peaks >= _NOISE * peaks.max())
    kept = kept[np.argsort(positions[kept])]
    return Packed(size, positions[kept], values[kept])


def _stencil(core: Packed) -> float:
    return len(core.positions) / core.size


def _line_from(
    cores: Sequence[Packed], start: int, lefts: Sequence[Array], rights: Sequence[Array]
) -> tuple[int, Packed]:
    """The end of the longest run of modes from `start` that has one stencil, and its core."""
    line, stop = cores[start], start + 1
    for following in cores[stop:]:
        is_quantized = max(cores[start].size, following.size) <= _LARGEST_DIGIT
        if not is_quantized or line.size * following.size > _LONGEST_LINE:
            break
        longer = _sparse_product(line, following, np.outer(lefts[start], rights[stop + 1]))
        jumps = line.size >= _TELLING_SIZE and _stencil(longer) > _JUMP * _stencil(line)
        if jumps or _stencil(longer) > _WIDEST_STENCIL:
            break
        line, stop = longer, stop + 1
    return stop, line


def find_lines(parts: Sequence[Part]) -> dict[range, Packed]:
    """The runs of small modes that together have sparse blocks, as a quantized axis has."""
    cores = once_each(lambda _, part: _packed(part), parts)
    train = [core.values / math.sqrt(core.size) for core in cores]
    lefts = [np.exp2(level - level.max()) for level in channel_sizes(train)]
    rights = [np.exp2(level - level.max()) for level in channel_sizes(mirror(train))][::-1]
    lines, start = {}, 0
    while start < len(cores):
        stop, line = _line_from(cores, start, lefts, rights)
        is_long = line.size >= _SHORTEST_LINE and stop > start + 1
        if is_long and band_layout(line.positions, line.size).width <= _WIDEST_STENCIL:
            lines[range(start, stop)] = line
            start = stop
        else:
            start += 1
    return lines
