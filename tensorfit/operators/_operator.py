"""The operator class: arithmetic and conversions over a tuple of tables."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..formats._tensor import Tensor, abbreviate
from ..formats._train import TensorTrain
from ..formats._tucker import TuckerTensor
from ._application import apply_to_array, apply_to_train, apply_to_tucker
from ._blocks import identity_block, term_from_matrix
from ._compression import add_tables
from ._table import Table, shared


class TTOperator:
    """A linear operator on tensors, in the TT format. Every operator is one.

    A[(i₁, …, i_d), (j₁, …, j_d)] = G₁[:, i₁, j₁, :] ⋯ G_d[:, i_d, j_d, :]. The zero, identity,
    diagonal and banded blocks in the cores are found, and only nonzeros are stored.

    Operators are immutable. ``A + B``, ``A - B``, ``c * A`` and ``A / c`` give operators, and sums
    are compressed exactly. ``A @ x`` takes a tensor in either format or a dense array, and returns
    the same kind.

    Parameters
    ----------
    cores : sequence of array_like
        Core μ has shape (R_μ, n_μ, n_μ, R_{μ+1}), indexed (rank, row, column, rank), and the first
        and last rank are 1.

    Examples
    --------
    >>> from tensorfit import TTOperator, problems
    >>> cores = problems.anisotropic_diffusion(d=4, n=10).to_cores()
    >>> TTOperator(cores).ranks
    (1, 3, 3, 3, 1)
    """

    __array_ufunc__ = None

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        tables = []
        for mode, core in enumerate(_checks.chained_cores(cores, 4, "(r, n, n, r')")):
            rows, size, _, columns = core.shape
            entries = [
                (a, b, *term_from_matrix(core[a, :, :, b], f"each block of cores[{mode}]"))
                for a, b in np.ndindex(rows, columns)
            ]
            tables.append(Table.build(size, (rows, columns), entries))
        self._set(tables)

    def _set(self, tables: Iterable[Table], unsized: Iterable[int] = ()) -> None:
        self._tables = shared(tables)
        # Modes that hold only identities of a size not yet known; their tables have size 1.
        self._unsized = frozenset(unsized)
        # What the layers above have worked out about this operator, kept for the next solve.
        self._cache: dict[Any, Any] = {}

    @staticmethod
    def _from_tables(tables: Iterable[Table], unsized: Iterable[int] = ()) -> TTOperator:
        operator = TTOperator.__new__(TTOperator)
        operator._set(tables, unsized)
        return operator

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}}

    @property
    def mode_sizes(self) -> tuple[Any, ...]:
        """The size of each mode; None where only identities of unstated size have been given."""
        return tuple(None if m in self._unsized else t.size for m, t in enumerate(self._tables))

    @property
    def ranks(self) -> tuple[int, ...]:
        """The d + 1 TT ranks of the operator."""
        return (1, *(table.shape[1] for table in self._tables))

    @property
    def T(self) -> TTOperator:
        """The transpose."""
        return self._from_tables((table.transposed for table in self._tables), self._unsized)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the entries: float64 or complex128."""
        return np.result_type(*{table.dtype for table in self._tables})

    def conj(self) -> TTOperator:
        """The complex conjugate."""
        return self._from_tables((table.conjugated for table in self._tables), self._unsized)

    @property
    def H(self) -> TTOperator:
        """The adjoint: the conjugate transpose."""
        return self.T.conj()

    def _sized(self, sizes: Sequence[int | None]) -> TTOperator:
        """This operator with its open mode sizes taken from `sizes`, where those are known."""
        known = {mode: size for mode in self._unsized if (size := sizes[mode]) is not None}
        if not known:
            return self
        if (key := ("sized", *sorted(known.items()))) not in self._cache:
            tables = list(self._tables)
            for mode, size in known.items():
                entries = [(a, b, weight, identity_block(size)) for a, b, weight, _ in tables[mode]]
                tables[mode] = Table.build(size, tables[mode].shape, entries)
            self._cache[key] = self._from_tables(tables, self._unsized - set(known))
        return self._cache[key]

    def _known_sizes(self) -> tuple[int, ...]:
        if self._unsized:
            raise ValueError(
                f"The size of mode {min(self._unsized)} is not known, since its matrix was given "
                "as None. Pass mode_sizes= to KroneckerProduct."
            )
        return self.mode_sizes

    def __add__(self, other: TTOperator) -> TTOperator:
        if _checks.is_scalar(other):
            raise TypeError(
                "A number cannot be added to an operator; add c * identity(A.mode_sizes)."
            )
        if not isinstance(other, TTOperator):
            return NotImplemented
        _checks.same_sizes(other.mode_sizes, "the right operand", self.mode_sizes, "the left one")
        first, second = self._sized(other.mode_sizes), other._sized(self.mode_sizes)
        return self._from_tables(add_tables(first._tables, second._tables), first._unsized)

    def __radd__(self, other: Any) -> TTOperator:
        # The built-in sum starts from 0.
        return self if isinstance(other, int) and other == 0 else self.__add__(other)

    def __sub__(self, other: TTOperator) -> TTOperator:
        return self + -other

    def __neg__(self) -> TTOperator:
        return self * -1.0

    def __mul__(self, other: complex) -> TTOperator:
        if not _checks.is_scalar(other):
            return NotImplemented
        factor, last = _checks.number(other, "the factor"), self._tables[-1]
        entries = [(a, b, factor * weight, block) for a, b, weight, block in last]
        if factor and any(old and abs(factor * old) < 1e-307 for old in last.weights.tolist()):
            raise OverflowError("The entries of the operator underflow; rescale it.")
        scaled = Table.build(last.size, last.shape, entries)
        return self._from_tables([*self._tables[:-1], scaled], self._unsized)

    __rmul__ = __mul__

    def __truediv__(self, other: complex) -> TTOperator:
        return self * (1 / _checks.number(other, "the divisor"))

    def __matmul__(self, x: Any) -> Any:
        if isinstance(x, TTOperator):
            return NotImplemented
        if not isinstance(x, Tensor):
            x = _checks.numeric_array(x, "x")
            flat = x.ndim == 1 and len(self._tables) > 1
            if flat and len(x) == math.prod(sizes := self._known_sizes()):
                return apply_to_array(self._tables, x.reshape(sizes)).ravel()
        _checks.same_sizes(x.shape, "x", self.mode_sizes, "the operator")
        tables = self._sized(x.shape)._tables
        if isinstance(x, TensorTrain):
            return apply_to_train(tables, x)
        if isinstance(x, TuckerTensor):
            return apply_to_tucker(tables, x)
        return apply_to_array(tables, x)

    def to_cores(self) -> list[Array]:
        """New dense cores, each of shape (R, n, n, R')."""
        self._known_sizes()
        entries = sum(table.size**2 * math.prod(table.shape) for table in self._tables)
        _checks.require_memory(entries, "The dense cores", "Keep the operator as it is.")
        return _checks.common_dtype([table.to_dense() for table in self._tables])

    def to_dense(self) -> Array:
        """The N × N matrix that acts on tensors flattened in C order; refused if too large."""
        sizes = self._known_sizes()
        _checks.require_memory(
            2 * math.prod(sizes) ** 2,
            f"The dense form of an operator on shape {abbreviate(sizes)}",
            "Apply it with @ instead.",
        )
        cores = [core.reshape(len(core), -1, core.shape[3]) for core in self.to_cores()]
        # Modes of size one are dropped, since NumPy limits the number of axes.
        squeezed = TensorTrain(cores)[tuple(slice(None) if n > 1 else 0 for n in sizes)]
        paired = np.asarray(squeezed).reshape([n for n in sizes if n > 1 for _ in range(2)])
        axes = [*range(0, paired.ndim, 2), *range(1, paired.ndim, 2)]
        return paired.transpose(axes).reshape(math.prod(sizes), -1)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.to_dense(), dtype=dtype)

    def aslinearoperator(self) -> scipy.sparse.linalg.LinearOperator:
        """A SciPy view that acts on full vectors in C order, without forming the matrix."""
        total = math.prod(self._known_sizes())
        _checks.require_memory(total, "One full vector", "Apply the operator to low-rank tensors.")
        adjoint = self.H
        return scipy.sparse.linalg.LinearOperator(
            (total, total),
            matvec=lambda vector: self @ np.ravel(vector),
            rmatvec=lambda vector: adjoint @ np.ravel(vector),
            dtype=self.dtype,
        )

    def __repr__(self) -> str:
        kinds = Counter(block.kind for table in self._tables for *_, block in table)
        blocks = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common()) or "none"
        return (
            f"{type(self).__name__}(order={len(self._tables)}, "
            f"mode_sizes={abbreviate(self.mode_sizes)}, ranks={abbreviate(self.ranks)}, "
            f"blocks: {blocks})"
        )


def check_operator(operator: Any) -> TTOperator:
    """Refuse anything but an operator."""
    if not isinstance(operator, TTOperator):
        raise TypeError(
            f"operator must be a tensorfit operator, got {type(operator).__name__}. Build one with "
            "KroneckerSum, KroneckerProduct, DiagonalOperator or TTOperator(cores)."
        )
    return operator
