"""The product with a local operator in a sector, one block at a time.

There a core (n r, r') is zero but for one block for each label, and so is its image. The products
with the two environments need only those blocks. Between them the channels are mixed as usual.
"""

from __future__ import annotations

import numpy as np

from .._checks import Array
from .._linalg import LinearMap
from .._parallel import matmul
from ..operators._blocks import multiply
from ._operator import LocalOperator

# Below this many operations for each block of the image, gathering them costs what they save.
_LEAST_OPERATIONS = 3e6


def labelled_product(operator: LocalOperator, rows: Array, columns: Array) -> LinearMap:
    """B, for cores that are zero unless the labels of their `rows` and `columns` agree."""
    size, rank, width = operator.shape
    labels, counts = np.unique(columns, return_counts=True)
    if operator.operations < _LEAST_OPERATIONS * size * len(labels):
        return operator
    # Sorted by label, the columns of the image in each block are a slice.
    order, ends = np.argsort(columns, kind="stable"), np.cumsum(counts)
    left, right = operator.frames[0], operator.frames[1][:, :, order]
    blocks = [
        (np.flatnonzero(rows == label), slice(end - count, end))
        for label, count, end in zip(labels, counts, ends)
    ]
    rights = [right[:, order[own]] for _, own in blocks]
    lefts = [
        (index, inside[inside // rank == index], own)
        for inside, own in blocks
        for index in np.unique(inside // rank)
    ]
    factors = [left[inside % rank] for _, inside, _ in lefts]

    def product(core: Array) -> Array:
        matrix = core.reshape(-1, width)
        absorbed = np.zeros((len(right), *matrix.shape), core.dtype)
        for (inside, own), factor in zip(blocks, rights):
            absorbed[:, inside] = matmul(matrix[np.ix_(inside, order[own])], factor)
        mixed = multiply(operator.core.plain_leftward, absorbed.reshape(-1, rank * width))
        mixed, image = mixed.reshape(size, -1, width), np.zeros_like(matrix)
        for (index, inside, own), factor in zip(lefts, factors):
            image[np.ix_(inside, order[own])] = matmul(factor, mixed[index, :, own])
        return image.reshape(core.shape)

    return product
