"""The operator class: the public face of the algebra in the other modules of this folder."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._threads import single_blas_thread
from ..formats._arguments import rounding_tolerance
from ..formats._display import abbreviate, bytes_text, html_table
from ..formats._reshaping import new_shape, permutation
from ..formats._tensor import Self, Tensor
from ..formats._train import TensorTrain, require_train
from ..formats._tucker import TuckerTensor
from . import _application, _composition, _dense, _reshaping
from ._display import blocks_text, stored_bytes
from ._packed import Packed
from ._reading import read_terms
from ._rounding import Coordinates, permuted, rounded
from ._storage import StoredOperator, prefer_dense
from ._terms import tables_from_products


class TTOperator(StoredOperator):
    """A linear operator on tensors, in the TT format. Every operator is one.

    A[(i₁, …, i_d), (j₁, …, j_d)] = G₁[:, i₁, j₁, :] ⋯ G_d[:, i_d, j_d, :]. The entries are real
    or complex. The zero, identity, diagonal and banded blocks in the cores are found, and only
    nonzeros are stored; but cores whose modes are all of size 16 or less stay dense.

    Operators are immutable. ``A + B``, ``A - B``, ``A @ B``, ``c * A`` and ``A / c`` give
    operators; sums and products are exact, and compressed as far as their blocks allow. ``A @ x``
    takes a tensor in either format or a dense array, and returns the same kind.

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
        self._set(_dense.read_cores(cores))

    @staticmethod
    def _from_parts(parts: Iterable[Any], unsized: Iterable[int] = ()) -> TTOperator:
        """Wrap tables, or small dense cores that nobody will change, without checks."""
        operator = TTOperator.__new__(TTOperator)
        operator._set(parts, unsized)
        return operator

    _from_tables = _from_parts

    @staticmethod
    def from_terms(mode_sizes: Sequence[int], terms: Iterable[Any]) -> TTOperator:
        """A sum of Kronecker products, built in one pass.

        The ranks are as low as shared factors and couplings of low rank allow. Matrices count as
        shared when they are equal or proportional.

        Parameters
        ----------
        mode_sizes : sequence of int
            The size of each mode.
        terms : iterable
            Each term is a dict ``{mode: matrix}``, or a pair ``(coefficient, dict)``. A matrix is
            dense or sparse, and modes that a term leaves out hold the identity.

        Examples
        --------
        >>> import numpy as np
        >>> from tensorfit import TTOperator
        >>> q = np.diag([0, 1, 2])
        >>> pairs = [(0.5 ** (j - i), {i: q, j: q}) for j in range(6) for i in range(j)]
        >>> TTOperator.from_terms([3] * 6, pairs).ranks
        (1, 2, 3, 3, 3, 2, 1)
        """
        sizes = _checks.integers(mode_sizes, "mode_sizes")
        return TTOperator._from_parts(tables_from_products(sizes, read_terms(sizes, terms)))

    @staticmethod
    def from_dense(
        matrix: Any, mode_sizes: Sequence[int], tol: float | None = None, max_rank: Any = None
    ) -> TTOperator:
        """The operator whose :meth:`to_dense` is `matrix`. A sparse matrix is never made dense.

        Parameters
        ----------
        matrix : array_like or sparse array, shape (N, N)
            The matrix that acts on tensors flattened in C order.
        mode_sizes : sequence of int
            The sizes, whose product is N. The first mode is the most significant digit.
        tol, max_rank : optional
            As in :meth:`round`.

        Examples
        --------
        >>> import scipy.sparse
        >>> from tensorfit import TTOperator
        >>> stencil = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(64, 64))
        >>> TTOperator.from_dense(stencil, (2,) * 6).ranks
        (1, 3, 3, 3, 3, 3, 1)
        """
        sizes = _checks.integers(mode_sizes, "mode_sizes")
        with single_blas_thread():
            parts = _reshaping.from_matrix(matrix, sizes, rounding_tolerance(tol), max_rank)
        return TTOperator._from_parts(parts)

    @staticmethod
    def from_tensor(x: Tensor) -> TTOperator:
        """The inverse of :meth:`to_tensor`, for a tensor whose mode sizes are squares."""
        _require_tensor(x)
        for mode, size in enumerate(x.shape):
            if math.isqrt(size) ** 2 != size:
                raise ValueError(
                    f"x has size {size} in mode {mode}, which is no square. Each mode must hold a "
                    "row and a column index, as to_tensor() gives them."
                )
        return TTOperator(_dense.as_cores(x.to_tt()._slices))

    @property
    def mode_sizes(self) -> tuple[Any, ...]:
        """The size of each mode; None where only identities of unstated size have been given."""
        return self._sizes

    @property
    def ranks(self) -> tuple[int, ...]:
        """The d + 1 TT ranks of the operator."""
        return (1, *(part.shape[-1] for part in self._parts))

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the entries: float64 or complex128."""
        return np.result_type(*{part.dtype for part in self._parts})

    @property
    def T(self) -> TTOperator:
        """The transpose."""
        if cores := self._dense_cores:
            return self._from_parts(core.swapaxes(1, 2) for core in cores)
        return self._from_parts((table.transposed for table in self._tables), self._unsized)

    def conj(self) -> TTOperator:
        """The complex conjugate."""
        if cores := self._dense_cores:
            return self._from_parts(core.conj() for core in cores)
        return self._from_parts((table.conjugated for table in self._tables), self._unsized)

    @property
    def H(self) -> TTOperator:
        """The adjoint: the conjugate transpose."""
        return self.T.conj()

    def _sized(self, sizes: Sequence[int | None]) -> TTOperator:
        """This operator with its open mode sizes taken from `sizes`, where those are known."""
        known = {mode: size for mode in self._unsized if (size := sizes[mode]) is not None}
        if not known:
            return self
        key = "sized", *sorted(known.items())
        if key not in self._cache:
            tables = self._tables_of_sizes(sizes)
            self._cache[key] = self._from_parts(tables, self._unsized - set(known))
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
        total = TTOperator.__new__(TTOperator)
        total._set_sum(self, other)
        return total

    def __radd__(self, other: Any) -> TTOperator:
        # The built-in sum starts from 0.
        return self if isinstance(other, int) and other == 0 else self.__add__(other)

    def __sub__(self, other: TTOperator) -> TTOperator:
        return self + -other

    def __neg__(self) -> TTOperator:
        return self * -1.0

    def __mul__(self, other: complex) -> TTOperator:
        if isinstance(other, Tensor | TTOperator) or (isinstance(other, np.ndarray) and other.ndim):
            raise TypeError(
                "* multiplies an operator by a number only. Use A @ x to apply it to a tensor, and "
                "A @ B for the product of two operators."
            )
        if not _checks.is_scalar(other):
            return NotImplemented
        factor = _checks.number(other, "the factor")
        *first, last = self._parts
        last = _dense.scaled(last, factor) if self._dense_cores else last.scaled(factor)
        return self._from_parts([*first, last], self._unsized)

    __rmul__ = __mul__

    def __truediv__(self, other: complex) -> TTOperator:
        return self * (1 / _checks.number(other, "the divisor"))

    def __matmul__(self, x: Any) -> Any:
        if isinstance(x, TTOperator):
            return self._composed(x)
        if not isinstance(x, Tensor):
            x = _checks.numeric_array(x, "x")
            flat = x.ndim == 1 and len(self.mode_sizes) > 1
            if flat and len(x) == math.prod(sizes := self._known_sizes()):
                return (self @ x.reshape(sizes)).ravel()
        _checks.same_sizes(x.shape, "x", self.mode_sizes, "the operator")
        parts = self._sized(x.shape)._parts
        if isinstance(x, TensorTrain):
            return _application.apply_to_train(parts, x)
        if isinstance(x, TuckerTensor):
            return _application.apply_to_tucker(parts, x)
        if self._dense_cores:
            return _application.apply_cores_to_array(parts, x)
        return _application.apply_to_array(parts, x)

    def _composed(self, other: TTOperator) -> TTOperator:
        _checks.same_sizes(other.mode_sizes, "the right operand", self.mode_sizes, "the left one")
        first, second = self._sized(other.mode_sizes), other._sized(self.mode_sizes)
        sizes = first.mode_sizes
        if prefer_dense([first, second], sizes):
            factors = first._cores_of_sizes(sizes), second._cores_of_sizes(sizes)
            return self._from_parts(_composition.multiply_cores(*factors))
        tables = _composition.multiply_tables(first._tables, second._tables)
        return self._from_parts(tables, first._unsized)

    def apply(self, x: Self, tol: float | None = None, max_rank: Any = None) -> Self:
        """A X, rounded as it is formed.

        It gives what ``(A @ x).round(tol, max_rank)`` does, without ever holding cores whose ranks
        are the products of the ranks. The method is that of :meth:`TensorTrain.multiply`.

        Parameters
        ----------
        x : TensorTrain or TuckerTensor
            The tensor X. The result has its format.
        tol : float, optional
            The error allowed, relative to ‖A X‖. By default 1e-14.
        max_rank : int or sequence of int, optional
            A limit on the ranks. If it makes the result miss a given `tol`, a
            ``ConvergenceWarning`` tells by how much.
        """
        _require_tensor(x)
        _checks.same_sizes(x.shape, "x", self.mode_sizes, "the operator")
        operator = self._sized(x.shape)
        if "balanced" not in operator._cache:
            operator._cache["balanced"] = _application.balanced(operator._parts)
        parts, exponent = operator._cache["balanced"]
        return x._from_product(_application.implicit_product(parts, exponent, x), tol, max_rank)

    def round(self, tol: float | None = None, max_rank: Any = None) -> TTOperator:
        """An operator B of lower rank with ‖A − B‖ ≤ tol ‖A‖ in the Frobenius norm, by the TT-SVD.

        Bands never widen. Where dropping whole terms reaches the same ranks, the other terms stay
        exactly as they are. Solutions of an ill-conditioned A can change by much more than `tol`.

        Parameters
        ----------
        tol : float, optional
            The relative error allowed. By default 1e-14, which drops rounding noise only.
        max_rank : int or sequence of int, optional
            A limit on the ranks. It takes precedence over `tol`.
        """
        sizes = self._known_sizes()
        with single_blas_thread():
            return self._from_parts(rounded(self._parts, sizes, rounding_tolerance(tol), max_rank))

    def reshape(self, mode_sizes: Sequence[int], tol: float | None = None) -> TTOperator:
        """The same matrix with modes split and merged, as :meth:`TensorTrain.reshape` does it.

        Parameters
        ----------
        mode_sizes : sequence of int
            The new sizes, with the same product. One of them may be -1.
        tol : float, optional
            As in :meth:`round`.

        Examples
        --------
        >>> from tensorfit import problems
        >>> problems.laplace(d=2, n=8).reshape((2,) * 6).ranks
        (1, 3, 3, 2, 4, 3, 1)
        """
        sizes = new_shape(mode_sizes, self._known_sizes())
        pack: Any = Packed.from_dense if self._dense_cores else Packed.from_table
        with single_blas_thread():
            parts = _reshaping.reshaped([pack(part) for part in self._parts], sizes)
        return self._from_parts(parts).round(tol)

    def permute(self, axes: Sequence[int], tol: float | None = None) -> TTOperator:
        """The operator that acts on ``x.transpose(axes)`` as this one acts on x.

        Parameters
        ----------
        axes : sequence of int
            Mode k of the result is mode ``axes[k]`` of this operator. The ranks can grow a lot.
        tol : float, optional
            As in :meth:`round`.
        """
        sizes = self._known_sizes()
        modes = permutation(axes, len(sizes))
        with single_blas_thread():
            return self._from_parts(permuted(self, modes, rounding_tolerance(tol)))

    def norm(self) -> float:
        """The Frobenius norm. Accurate for differences of nearly equal operators too."""
        self._known_sizes()
        return Coordinates.of(self._parts).train.norm()

    def log_norm(self) -> float:
        """The natural logarithm of the norm, finite even where the norm is no float."""
        self._known_sizes()
        return Coordinates.of(self._parts).train.log_norm()

    def diagonal(self) -> TensorTrain:
        """The entries A[i, i], as a train of shape `mode_sizes`."""
        require_train(self._known_sizes(), self.ranks[1:-1])
        if cores := self._dense_cores:
            return TensorTrain._from_slices([np.einsum("aiib->iab", core) for core in cores])
        return TensorTrain._from_slices([table.diagonal() for table in self._tables])

    def trace(self) -> Any:
        """The sum of the diagonal: a float, or a complex number for a complex operator."""
        return self.diagonal().sum()

    def to_tensor(self) -> TensorTrain:
        """The entries as a train, in which mode μ has the size n_μ² and the index i_μ n_μ + j_μ.

        With :meth:`multiplier` and :meth:`from_tensor`, an operator can be the unknown of a solve.
        """
        return TensorTrain._from_slices(_dense.as_slices(self.to_cores()))

    def multiplier(self, side: str = "left") -> TTOperator:
        """The operator that takes ``X.to_tensor()`` to ``(A @ X).to_tensor()``.

        Parameters
        ----------
        side : {"left", "right"}
            Where A stands: "right" gives X ↦ X A.

        Examples
        --------
        >>> from tensorfit import TTOperator, identity, problems, solve
        >>> A, unit = problems.laplace(d=3, n=4), identity((4, 4, 4))
        >>> inverse = TTOperator.from_tensor(solve(A.multiplier(), unit.to_tensor(), tol=1e-8))
        >>> (A @ inverse - unit).norm() <= 1e-8 * unit.norm()
        True
        """
        _checks.option(side, "side", ["left", "right"])
        self._known_sizes()
        tables = _composition.on_matrices(self._tables, from_left=side == "left")
        if prefer_dense([self], [table.size for table in tables]):
            return self._from_parts(table.to_dense() for table in tables)
        return self._from_parts(tables)

    def to_cores(self) -> list[Array]:
        """New dense cores, each of shape (R, n, n, R')."""
        sizes, ranks = self._known_sizes(), self.ranks
        if cores := self._dense_cores:
            return [core.copy() for core in cores]
        entries = sum(size**2 * left * right for size, left, right in zip(sizes, ranks, ranks[1:]))
        floats = entries * self.dtype.itemsize // 8
        _checks.require_memory(floats, "The dense cores", "Keep the operator as it is.")
        return _checks.common_dtype([table.to_dense() for table in self._tables])

    def to_dense(self) -> Array:
        """The N × N matrix that acts on tensors flattened in C order; refused if too large."""
        sizes = self._known_sizes()
        _checks.require_memory(
            2 * math.prod(sizes) ** 2,
            f"The dense form of an operator on shape {abbreviate(sizes)}",
            "Apply it with @ instead.",
        )
        # Modes of size one are dropped, since NumPy limits the number of axes.
        squeezed = self.to_tensor()[tuple(slice(None) if n > 1 else 0 for n in sizes)]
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
        dtype = ", dtype=complex128" if self.dtype.kind == "c" else ""
        return (
            f"{type(self).__name__}(order={len(self.mode_sizes)}, "
            f"mode_sizes={abbreviate(self.mode_sizes)}, ranks={abbreviate(self.ranks)}{dtype}, "
            f"blocks: {blocks_text(self._tables)})"
        )

    def _repr_html_(self) -> str:
        rows = {
            "order": len(self.mode_sizes),
            "mode sizes": abbreviate(self.mode_sizes),
            "ranks": abbreviate(self.ranks),
            "dtype": self.dtype,
            "blocks": blocks_text(self._tables),
            "storage": bytes_text(stored_bytes(self._parts)),
        }
        return html_table(type(self).__name__, rows)


def _require_tensor(x: Any) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a TensorTrain or a TuckerTensor, got {type(x).__name__}.")


def check_operator(operator: Any) -> TTOperator:
    """Refuse anything but an operator."""
    if not isinstance(operator, TTOperator):
        raise TypeError(
            f"operator must be a tensorfit operator, got {type(operator).__name__}. Build one with "
            "KroneckerSum, KroneckerProduct, DiagonalOperator or TTOperator(cores), or with "
            "TTOperator.from_terms or TTOperator.from_dense."
        )
    return operator
