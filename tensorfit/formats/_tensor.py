"""What the two formats share: arithmetic, norms, and reading entries and sums."""

from __future__ import annotations

import cmath
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._linalg import is_complex, ldexp, split_number
from . import _cores, _indexing

if TYPE_CHECKING:
    from ._train import TensorTrain
    from ._tucker import TuckerTensor

Self = TypeVar("Self", bound="Tensor")


def to_float(mantissa: complex, exponent: int, what: str) -> Any:
    """mantissa · 2^exponent, with a warning where that is no float."""
    with np.errstate(all="ignore"):
        value = ldexp(np.asarray(mantissa), exponent).item()
    if mantissa and (value == 0 or cmath.isinf(value)):
        digits = (math.log2(abs(mantissa)) + exponent) * math.log10(2)
        warnings.warn(
            f"The {what} is about 1e{digits:+.0f}, outside the range of floats. "
            "Use log_norm(), or rescale the tensor.",
            RuntimeWarning,
            stacklevel=3,
        )
    return value


def abbreviate(sizes: Sequence[int | None]) -> str:
    """A short text for a long tuple of sizes or ranks."""
    if len(sizes) <= 8:
        return str(tuple(sizes))
    runs = [(size, len(list(run))) for size, run in groupby(sizes)]
    if len(runs) == 1:
        return f"({sizes[0]},) * {len(sizes)}"
    largest = max(size or 0 for size in sizes)
    return f"({sizes[0]}, {sizes[1]}, ..., {sizes[-2]}, {sizes[-1]}; largest {largest})"


class Tensor(ABC):
    """An immutable real or complex tensor in a low-rank format."""

    # NumPy scalars on the left of an operator must defer to this class, not densify it.
    __array_ufunc__ = None

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""

    @property
    @abstractmethod
    def ranks(self) -> tuple[int, ...]:
        """The ranks of this representation."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype[Any]:
        """The type of the entries: float64 or complex128."""

    @abstractmethod
    def conj(self: Self) -> Self:
        """The complex conjugate."""

    @abstractmethod
    def _real_part(self: Self) -> Self:
        """The real part of a complex tensor."""

    @abstractmethod
    def to_tt(self) -> TensorTrain:
        """The same tensor as a :class:`TensorTrain`."""

    @abstractmethod
    def to_tucker(self) -> TuckerTensor:
        """The same tensor as a :class:`TuckerTensor`."""

    @abstractmethod
    def round(self: Self, tol: float | None = None, max_rank: Any = None) -> Self:
        """An approximation of lower rank."""

    @abstractmethod
    def _converted(self: Self, other: Tensor) -> Self:
        """`other` in this tensor's format."""

    @abstractmethod
    def _added(self: Self, other: Self) -> Self: ...

    @abstractmethod
    def _multiplied(self: Self, other: Self) -> Self: ...

    @abstractmethod
    def _scaled(self: Self, factor: complex, exponent: int = 0) -> Self:
        """The tensor times factor · 2^exponent."""

    @abstractmethod
    def _selected(self: Self, rows: Sequence[slice | Array], sums: Mapping[int, Array]) -> Self:
        """Keep `rows[μ]` of each mode, but sum the modes in `sums`, not all, with these weights."""

    @abstractmethod
    def _dense(self) -> Array: ...

    @property
    def ndim(self) -> int:
        """The order d: the number of modes."""
        return len(self.shape)

    @property
    def real(self: Self) -> Self:
        """The real part, exactly. That of a complex tensor has twice its ranks."""
        return self._real_part() if is_complex(self) else self

    @property
    def imag(self: Self) -> Self:
        """The imaginary part, exactly. That of a complex tensor has twice its ranks."""
        return self._scaled(-1j)._real_part() if is_complex(self) else self._scaled(0.0)

    def to_dense(self) -> Array:
        """The full array, in C order. Refused, with its size, when it cannot fit in memory."""
        _checks.require_memory(
            math.prod(self.shape) * self.dtype.itemsize // 8,
            f"The dense form of a tensor of shape {abbreviate(self.shape)}",
            "Read entries, slices or sums of it instead.",
        )
        return self._dense()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("A low-rank tensor has no dense view; use to_dense().")
        return np.asarray(self.to_dense(), dtype=dtype)

    def _scaled_norm(self) -> tuple[float, int]:
        return _cores.scaled_norm(self.to_tt()._slices)

    def norm(self) -> float:
        """The Frobenius norm. Accurate for differences of nearly equal tensors too."""
        return to_float(*self._scaled_norm(), "norm")

    def log_norm(self) -> float:
        """The natural logarithm of the norm, finite even where the norm is no float."""
        mantissa, exponent = self._scaled_norm()
        return math.log(mantissa) + exponent * math.log(2) if mantissa else -math.inf

    def inner(self, y: Tensor) -> Any:
        """Σ conj(x[i]) y[i], as ``numpy.vdot``, for a `y` in either format."""
        if not isinstance(y, Tensor):
            raise TypeError(f"y must be a TensorTrain or a TuckerTensor, got {type(y).__name__}.")
        _checks.same_sizes(y.shape, "y", self.shape, "this tensor")
        product = _cores.scaled_inner(self.to_tt()._slices, y.to_tt()._slices)
        return to_float(*product, "inner product")

    def _operand(self: Self, other: Tensor) -> Self:
        _checks.same_sizes(other.shape, "the right operand", self.shape, "the left one")
        return self._converted(other)

    def __add__(self: Self, other: Tensor) -> Self:
        return self._added(self._operand(other)) if isinstance(other, Tensor) else NotImplemented

    def __radd__(self: Self, other: int) -> Self:
        # The built-in sum starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __sub__(self: Self, other: Tensor) -> Self:
        return self + -other if isinstance(other, Tensor) else NotImplemented

    def __neg__(self: Self) -> Self:
        return self._scaled(-1.0)

    def __mul__(self: Self, other: complex | Tensor) -> Self:
        if isinstance(other, Tensor):
            return self._multiplied(self._operand(other))
        if not _checks.is_scalar(other):
            return NotImplemented
        return self._scaled(*split_number(_checks.number(other, "the factor")))

    __rmul__ = __mul__

    def __truediv__(self: Self, other: complex) -> Self:
        if not _checks.is_scalar(other):
            return NotImplemented
        mantissa, exponent = split_number(_checks.number(other, "the divisor"))
        return self._scaled(1 / mantissa, -exponent)

    def __getitem__(self, key: Any) -> Any:
        """An entry, a batch of entries or a slice, by NumPy's rules and without densifying."""
        keys = _indexing.expand_key(key, self.shape)
        arrays = [item for item in keys if isinstance(item, np.ndarray)]
        if not any(isinstance(item, slice) for item in keys):
            indices = np.stack(np.broadcast_arrays(*arrays), axis=-1)
            values = self.entries(indices.reshape(-1, self.ndim)).reshape(indices.shape[:-1])
            return values if values.ndim else values.item()
        sums = {
            mode: np.eye(1, self.shape[mode], int(item))[0]
            for mode, item in enumerate(keys)
            if isinstance(item, np.ndarray) and item.ndim == 0
        }
        return self._selected(keys, sums)

    def __iter__(self) -> Any:
        raise TypeError(f"A {type(self).__name__} is not iterable; index it, or use its cores.")

    def entries(self, indices: ArrayLike) -> Array:
        """The entries at a batch of indices.

        Parameters
        ----------
        indices : array_like of int, shape (m, d)
            One multi-index per row. Negative indices count from the end.

        Returns
        -------
        ndarray of shape (m,)
        """
        return _indexing.entries(self.to_tt()._slices, _indexing.index_rows(indices, self.shape))

    def sum(
        self, modes: int | Sequence[int] | None = None, weights: Sequence[ArrayLike] | None = None
    ) -> Any:
        """Sum over some modes, with weights: an integral or a marginal.

        Parameters
        ----------
        modes : int or sequence of int, optional
            The modes to sum over; all by default.
        weights : sequence of array_like, optional
            One vector per summed mode, in the order of `modes`; ones by default.

        Returns
        -------
        float or tensor
            A float when no mode is left, else a tensor of this format over the other modes.

        Examples
        --------
        >>> from tensorfit import TensorTrain
        >>> x = TensorTrain.rank_one([[1, 2], [1, 1, 1]])
        >>> x.sum()
        9.0
        >>> x.sum(modes=[1], weights=[[0.5, 0.5, 1]]).to_dense()
        array([2., 4.])
        """
        sums = _indexing.mode_weights(modes, weights, self.shape)
        if len(sums) < self.ndim:
            return self._selected([slice(None)] * self.ndim, sums)
        vectors = [sums[mode][:, None, None] for mode in range(self.ndim)]
        conjugates = [vector.conj() for vector in vectors]
        return to_float(*_cores.scaled_inner(conjugates, self.to_tt()._slices), "sum")

    def __repr__(self) -> str:
        digits = self.log_norm() / math.log(10)
        size = (
            f"{10**digits:.4g}" if digits == -math.inf or abs(digits) < 300 else f"10**{digits:.2f}"
        )
        dtype = ", dtype=complex128" if is_complex(self) else ""
        return (
            f"{type(self).__name__}(order={self.ndim}, shape={abbreviate(self.shape)}, "
            f"ranks={abbreviate(self.ranks)}, norm={size}{dtype})"
        )


def rounding_tolerance(tol: float | None) -> float:
    """The relative accuracy of a rounding; by default only rounding noise is dropped."""
    return 1e-14 if tol is None else _checks.nonnegative(tol, "tol")


def dense_array(array: ArrayLike, name: str) -> Array:
    """A checked copy of a full tensor."""
    result = _checks.numeric_array(array, name)
    if result.ndim == 0 or result.size == 0:
        raise ValueError(f"{name} has shape {result.shape}; it needs a mode, and none of size 0.")
    return result


def mode_vectors(vectors: Any, name: str) -> list[Array]:
    """Checked copies of one vector per mode."""
    listed = _checks.items(vectors, name)
    result = [_checks.numeric_array(item, f"{name}[{mode}]", 1) for mode, item in enumerate(listed)]
    for mode, vector in enumerate(result):
        if not vector.size:
            raise ValueError(f"{name}[{mode}] is empty; mode {mode} needs at least one entry.")
    return result
