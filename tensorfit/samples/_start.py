"""Starts of rank one for completion: the constant, and one from the spectrum of the samples.

Where the entries have a mean of zero, the constant is a saddle that no step leaves. Two samples
that share the second half of their index still show how the first halves are related. So the
leading eigenvector of M Mᴴ, for the sparse middle unfolding M, points to the leading term. Its
diagonal is left out, as in Montanari and Sun, "Spectral algorithms for tensor completion" (2018).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from .._checks import Array
from .._linalg import gaussian, norm
from ..formats._train import TensorTrain
from ..manifolds._geometry import Geometry, Point
from ._growth import clipped
from ._model import Data
from ._roughness import Roughness

_POWER_STEPS = 30


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The distinct rows of a matrix, sorted, and the position of each row among them."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])
    positions = np.empty(len(rows), np.intp)
    positions[order] = np.cumsum(is_new) - 1
    return ordered[is_new], positions


def _leading_term(
    indices: Array, values: Array, shape: Sequence[int], rng: np.random.Generator
) -> list[Array]:
    """One vector per mode, for a sparse tensor with distinct `indices`."""
    if len(shape) == 1:
        vector = np.zeros(shape[0], values.dtype)
        vector[indices[:, 0]] = values
        return [vector / norm(vector) if vector.any() else vector + 1 / math.sqrt(shape[0])]
    half = len(shape) // 2
    heads, rows = distinct_rows(indices[:, :half])
    tails, columns = distinct_rows(indices[:, half:])
    matrix = scipy.sparse.csr_array((values, (rows, columns)))
    diagonal = np.bincount(rows, np.abs(values) ** 2)
    head = gaussian(rng, (len(heads),), values.dtype)
    for _ in range(_POWER_STEPS):
        image = matrix @ (matrix.T @ head.conj()).conj() - diagonal * head
        # Without its diagonal the matrix is indefinite. The shift favours the positive end.
        head = image + head * (norm(image) / norm(head))
        if not head.any():
            break
        head /= norm(head)
    return [
        *_leading_term(heads, head, shape[:half], rng),
        *_leading_term(tails, matrix.T @ head.conj(), shape[half:], rng),
    ]


def entry_start(
    data: Data,
    geometry: Geometry,
    smooth: Sequence[bool],
    empty: Sequence[Array],
    rng: np.random.Generator,
) -> tuple[Roughness, Point]:
    """The first prior, and the best multiple of the start that fits the samples better."""
    shape = [design.size for design in data.inputs]
    constant = [np.full(size, size**-0.5, data.values.dtype) for size in shape]
    indices = np.stack([design.indices for design in data.inputs], axis=1)
    spectral = _leading_term(indices, clipped(data.values), shape, rng)
    starts = []
    for vectors in (constant, spectral):
        term = data.roots
        for design, vector in zip(data.inputs, vectors):
            term = term * design.at(vector)
        # A term that the samples hardly see must not get a huge multiple.
        multiple = np.vdot(term, data.values) / max(norm(term), norm(data.roots)) ** 2
        misfit = norm(multiple * term - data.values)
        starts.append((misfit, TensorTrain.rank_one(vectors) * multiple))
    best = min(starts, key=lambda start: start[0])[1]
    return Roughness.initial(smooth, empty, data), geometry.from_tensor(best)
