"""The checks of the terms that a user gives to `TTOperator.from_terms`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .. import _checks
from ._blocks import FEW_ENTRIES, Term, term_from_matrix
from ._terms import Product


class _Matrices:
    """Converts each matrix once, however often it is given."""

    def __init__(self) -> None:
        # The matrix is kept beside its term, so that no other object can take its id.
        self.known: dict[Any, tuple[Term, Any]] = {}

    def term(self, matrix: Any, number: int, mode: int) -> Term:
        key: Any = id(matrix)
        is_plain = type(matrix) is np.ndarray and matrix.dtype.kind in "biufc"
        # A small array is recognized by its bytes, which is faster than reading it.
        if is_plain and matrix.size <= FEW_ENTRIES:
            key = matrix.shape, matrix.dtype, matrix.tobytes()
        if key not in self.known:
            name = f"the matrix of terms[{number}] (mode {mode})"
            self.known[key] = term_from_matrix(matrix, name), matrix
        return self.known[key][0]


def read_terms(sizes: Sequence[int], terms: Any) -> Iterator[Product]:
    """The terms, each a dict {mode: matrix} or a pair (coefficient, dict), checked."""
    if isinstance(terms, Mapping | str) or not isinstance(terms, Iterable):
        raise TypeError(
            f"terms must be a list of terms, got {type(terms).__name__}. Put one term in a list."
        )
    matrices = _Matrices()
    for number, term in enumerate(terms):
        coefficient: complex = 1.0
        if isinstance(term, tuple | list) and len(term) == 2 and isinstance(term[1], Mapping):
            coefficient = _checks.number(term[0], f"the coefficient of terms[{number}]")
            term = term[1]
        if not isinstance(term, Mapping):
            raise TypeError(
                f"terms[{number}] must be a dict {{mode: matrix}} or a pair (coefficient, dict), "
                f"got {type(term).__name__}."
            )
        factors = {}
        for key, matrix in term.items():
            mode = _mode(key, number, len(sizes))
            if mode in factors:
                raise ValueError(f"terms[{number}] names mode {mode} twice; multiply the matrices.")
            if matrix is None:
                continue
            weight, block = matrices.term(matrix, number, mode)
            if block.size != sizes[mode]:
                raise ValueError(
                    f"terms[{number}] has size {block.size} in mode {mode} but mode_sizes has size "
                    f"{sizes[mode]}; build both on the same grid."
                )
            factors[mode] = mode, weight, block
        yield Product(coefficient, tuple(factors[mode] for mode in sorted(factors)))


def _mode(key: Any, number: int, order: int) -> int:
    """The mode that a key names; a negative one counts from the end."""
    mode = _checks.integer(key, f"a mode of terms[{number}]", -order)
    if mode >= order:
        raise ValueError(
            f"terms[{number}] names mode {mode}, but mode_sizes has only modes 0 to {order - 1}."
        )
    return mode % order
