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

# A line ends where its nonzeros per row rise by this factor: there the next axis begins. The first
# modes of a line are too small to tell.
_JUMP = 1.1
_TELLING_SIZE = 8
# The most nonzeros per row and half width, and the least size, of a line.
_WIDEST_STENCIL = 8
_SHORTEST_LINE = 32
# Modes up to this size are taken for the digits of a quantized axis.
_LARGEST_DIGIT = 4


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


def _sparse_product(first: Packed, second: Packed, weights: Array, noise: float) -> Packed:
    """The product, without entries below `noise` times the largest.

    `weights` (R, R') are the sizes of what surrounds each slot.
    """
    size = first.size * second.size
    rows, columns = np.divmod(first.positions, first.size)
    inner_rows, inner_columns = np.divmod(second.positions, second.size)
    corners = (rows * size + columns) * second.size
    positions = np.add.outer(corners, inner_rows * size + inner_columns).ravel()
    values = np.tensordot(first.values, second.values, (2, 1)).swapaxes(1, 2)
    values = values.reshape(len(positions), *values.shape[2:])
    peaks = (np.abs(values) * weights).max(axis=(1, 2))
    kept = np.flatnonzero(peaks >= noise * peaks.max())
    kept = kept[np.argsort(positions[kept])]
    return Packed(size, positions[kept], values[kept])


def _stencil(core: Packed) -> float:
    return len(core.positions) / core.size


def _half_width(cores: Sequence[Packed]) -> int:
    return max(band_layout(core.positions, core.size).width for core in cores)


def _are_axes(cores: Sequence[Packed]) -> bool:
    """Whether these are the cores of an axis, and not of a few levels of a mesh.

    Where the digits of two axes alternate, N points have a band of half width √(N / 2) or more.
    """
    width = _half_width(cores)
    return width <= _WIDEST_STENCIL and 2 * width**2 < cores[0].size


class _DigitCores:
    """The cores of one operator, and the sizes of its channels left and right of each bond."""

    def __init__(self, parts: Sequence[Part], noise: float) -> None:
        self.noise = noise
        self.cores = once_each(lambda _, part: _packed(part), parts)
        train = [core.values / math.sqrt(core.size) for core in self.cores]
        self.lefts = [np.exp2(level - level.max()) for level in channel_sizes(train)]
        self.rights = [np.exp2(level - level.max()) for level in channel_sizes(mirror(train))][::-1]

    def extended(self, line: Packed, start: int, stop: int) -> Packed | None:
        """The line of the modes from `start` to `stop`, with the next; None if that is no digit."""
        following = self.cores[stop]
        if max(self.cores[start].size, following.size) > _LARGEST_DIGIT:
            return None
        weights = np.outer(self.lefts[start], self.rights[stop + 1])
        longer = _sparse_product(line, following, weights, self.noise)
        jumps = line.size >= _TELLING_SIZE and _stencil(longer) > _JUMP * _stencil(line)
        return None if jumps or _stencil(longer) > _WIDEST_STENCIL else longer


def find_lines(
    operators: Sequence[Sequence[Part]], noise: float, longest: int
) -> dict[range, list[Packed]]:
    """The runs of small modes in which all operators have sparse blocks, as in a quantized axis.

    Each comes with the merged core of each operator. Relative sizes below `noise` count as zero.
    An axis of more than `longest` points is cut into several lines.
    """
    digits = [_DigitCores(parts, noise) for parts in operators]
    order = len(operators[0])
    lines, start = {}, 0
    while start < order:
        cores, stop = [each.cores[start] for each in digits], start + 1
        while stop < order and cores[0].size * digits[0].cores[stop].size <= longest:
            tried = [each.extended(core, start, stop) for each, core in zip(digits, cores)]
            longer = [core for core in tried if core is not None]
            if len(longer) < len(digits):
                break
            cores, stop = longer, stop + 1
            # A chain of spins is sparse too, but soon has no band, and need not be followed on.
            is_worth_a_look = _SHORTEST_LINE < cores[0].size <= _SHORTEST_LINE * _LARGEST_DIGIT**2
            if is_worth_a_look and _half_width(cores) > _WIDEST_STENCIL:
                break
        is_long = cores[0].size >= _SHORTEST_LINE and stop > start + 1
        if is_long and _are_axes(cores):
            lines[range(start, stop)] = cores
            start = stop
        else:
            start += 1
    return lines
