"""What the two formats share: arithmetic, norms, and reading entries and sums."""

from __future__ import annotations

import cmath
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from sklearn.exceptions import ConvergenceWarning

from .. import _checks
from .._checks import Array, Seed
from .._linalg import NOISE, is_complex, ldexp, norm, split_number
from .._threads import single_blas_thread
from . import _cores, _cross, _indexing, _products, _reshaping, _ufuncs
from ._arguments import rounding_tolerance
from ._cores import Cores
from ._display import abbreviate, bytes_text, html_table, magnitude_text
from ._multilinear import split_exponent
from ._ranks import UNLIMITED, Ranks
from ._sampling import MappedTrain

Self = TypeVar("Self", bound="Tensor")

# Up to this many entries, `map` visits them all: that is certain, and as cheap as sampling.
_FEW_ENTRIES = 2**18
# Without `max_rank`, `map` samples up to this rank. A sweep costs its square in evaluations.
_SAMPLED_RANK = 100


def to_float(mantissa: complex, exponent: int, what: str) -> Any:
    """mantissa · 2^exponent, with a warning where that is no float."""
    with np.errstate(all="ignore"):
        value = ldexp(np.asarray(mantissa), exponent).item()
    if mantissa and (value == 0 or cmath.isinf(value)):
        digits = (math.log2(abs(mantissa)) + exponent) * math.log10(2)
        _checks.warn(
            f"The {what} is about 1e{digits:+.0f}, outside the range of floats. "
            "Use log_norm(), or rescale the tensor.",
            RuntimeWarning,
        )
    return value


def _warn_of_miss(what: str, error: float, tol: float) -> None:
    """Warn if the limit on the ranks left a relative `error` above `tol` and above noise."""
    if error > max(tol, NOISE):
        _checks.warn(
            f"{what} has a relative error of about {error:.1e}, above tol={tol:.1e}, because "
            "max_rank limits it. Raise max_rank or tol.",
            ConvergenceWarning,
        )


class Tensor(ABC):
    """An immutable real or complex tensor in a low-rank format."""

    # Each format enters itself here, so that a conversion need not import its target.
    _formats: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls, format: str | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if format is not None:
            cls._formats[format] = cls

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

    @classmethod
    @abstractmethod
    def rank_one(cls: type[Self], vectors: Sequence[ArrayLike]) -> Self:
        """The outer product of one vector per mode."""

    @abstractmethod
    def to_tt(self) -> Any:
        """The same tensor as a :class:`TensorTrain`."""

    @abstractmethod
    def round(self: Self, tol: float | None = None, max_rank: Any = None) -> Self:
        """An approximation of lower rank."""

    @property
    @abstractmethod
    def _parts(self) -> Sequence[Array]:
        """The arrays that are stored."""

    @abstractmethod
    def _train_cores(self) -> Cores:
        """The cores (n, r, r') of the same tensor as a train."""

    @classmethod
    @abstractmethod
    def _from_train_cores(
        cls: type[Self], cores: Cores, exponent: int, tol: float, ranks: Ranks | None
    ) -> Self:
        """2^exponent times a train, rounded in this format to `tol` and at most `ranks`."""

    @staticmethod
    @abstractmethod
    def _rank_limits(max_rank: Any, shape: Sequence[int]) -> Ranks | None:
        """The checked argument `max_rank`, as one limit for each free rank."""

    @staticmethod
    @abstractmethod
    def _largest_train_rank(ranks: Ranks) -> int:
        """The largest TT rank that a tensor with these free ranks can have."""

    @classmethod
    @abstractmethod
    def _converted(cls: type[Self], other: Tensor) -> Self:
        """`other` in this format."""

    @abstractmethod
    def _kronecker(self: Self, other: Self) -> Self:
        """The Kronecker product with a tensor of the same order."""

    @abstractmethod
    def _padded(self: Self, order: int) -> Self:
        """The tensor with modes of size one in front, up to `order`."""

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
    def _transposed(self: Self, axes: Sequence[int], tol: float) -> Self: ...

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

    @classmethod
    def ones(cls: type[Self], shape: Sequence[int], dtype: DTypeLike = float) -> Self:
        """The tensor of rank one whose entries are all 1; `dtype` is float or complex."""
        sizes = _checks.integers([shape] if _checks.is_scalar(shape) else shape, "shape")
        _checks.require_memory(2 * sum(sizes), "A tensor of rank one", "Split its largest mode.")
        return cls.rank_one([np.ones(size, _checks.value_dtype(dtype)) for size in sizes])

    @classmethod
    def zeros(cls: type[Self], shape: Sequence[int], dtype: DTypeLike = float) -> Self:
        """The tensor of rank one whose entries are all 0; `dtype` is float or complex."""
        return cls.ones(shape, dtype)._scaled(0.0)

    def to_tucker(self) -> Any:
        """The same tensor as a :class:`TuckerTensor`. Refused if its core cannot fit in memory."""
        return self._formats["tucker"]._converted(self)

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

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufuncs.deferred(self, ufunc, method, inputs, options)

    def __abs__(self) -> NoReturn:
        raise _ufuncs.needs_map("abs")

    def _scaled_norm(self) -> tuple[float, int]:
        return _cores.scaled_norm(self._train_cores())

    def norm(self) -> float:
        """The Frobenius norm. Accurate for differences of nearly equal tensors too."""
        return to_float(*self._scaled_norm(), "norm")

    def log_norm(self) -> float:
        """The natural logarithm of the norm, finite even where the norm is no float."""
        mantissa, exponent = self._scaled_norm()
        return math.log(mantissa) + exponent * math.log(2) if mantissa else -math.inf

    def inner(self, y: Tensor) -> Any:
        """Σ conj(x[i]) y[i], as ``numpy.vdot``, for a `y` in either format."""
        self._require_partner(y)
        product = _cores.scaled_inner(self._train_cores(), y._train_cores())
        return to_float(*product, "inner product")

    def _require_partner(self, y: Tensor) -> None:
        if not isinstance(y, Tensor):
            raise TypeError(f"y must be a TensorTrain or a TuckerTensor, got {type(y).__name__}.")
        _checks.same_sizes(y.shape, "y", self.shape, "this tensor")

    def _operand(self: Self, other: Tensor) -> Self:
        _checks.same_sizes(other.shape, "the right operand", self.shape, "the left one")
        return self._converted(other)

    def __add__(self: Self, other: complex | Tensor) -> Self:
        if isinstance(other, Tensor):
            return self._added(self._operand(other))
        if not _checks.is_scalar(other):
            return NotImplemented
        constant = _checks.number(other, "the constant")
        # The built-in sum starts from 0, which must not raise the ranks.
        if isinstance(constant, float) and constant == 0:
            return self
        return self._added(self.ones(self.shape) * constant)

    __radd__ = __add__

    def __sub__(self: Self, other: complex | Tensor) -> Self:
        if isinstance(other, Tensor):
            return self + -other
        if not _checks.is_scalar(other):
            return NotImplemented
        return self + -_checks.number(other, "the constant")

    def __rsub__(self: Self, other: complex) -> Self:
        return -self + other if _checks.is_scalar(other) else NotImplemented

    def __neg__(self: Self) -> Self:
        return self._scaled(-1.0)

    def __mul__(self: Self, other: complex | Tensor) -> Self:
        if isinstance(other, Tensor):
            return self._multiplied(self._operand(other))
        if not _checks.is_scalar(other):
            return NotImplemented
        return self._scaled(*split_number(_checks.number(other, "the factor")))

    __rmul__ = __mul__

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise _ufuncs.needs_reciprocal()

    def __truediv__(self: Self, other: complex) -> Self:
        if isinstance(other, Tensor):
            raise _ufuncs.needs_reciprocal()
        if not _checks.is_scalar(other):
            return NotImplemented
        mantissa, exponent = split_number(_checks.number(other, "the divisor"))
        return self._scaled(1 / mantissa, -exponent)

    def __pow__(self: Self, exponent: complex) -> Self:
        """The entrywise power: to rounding error for 0, 1, 2, …, and else as by :meth:`map`."""
        if not _checks.is_scalar(exponent):
            return NotImplemented
        power = _checks.number(exponent, "the exponent")
        if isinstance(power, complex) or power < 0 or not power.is_integer():
            return self.map(lambda values: values**power)
        if power == 0:
            return self.ones(self.shape, self.dtype)
        result = self
        for digit in f"{int(power):b}"[1:]:
            result = result.multiply(result)
            if digit == "1":
                result = result.multiply(self)
        return result

    def multiply(self: Self, y: Tensor, tol: float | None = None, max_rank: Any = None) -> Self:
        """The entrywise product, rounded as it is formed.

        It gives what ``(x * y).round(tol, max_rank)`` does, without ever holding cores whose ranks
        are the products of the ranks. The method is randomized, with a fixed seed, and checks its
        own error on independent samples.

        Parameters
        ----------
        y : TensorTrain or TuckerTensor
            The other factor, of the same shape. The result has the format of this tensor.
        tol : float, optional
            The relative error allowed. By default 1e-14, which drops rounding noise only.
        max_rank : int or sequence of int, optional
            A limit on the ranks. If it makes the result miss a given `tol`, a
            ``ConvergenceWarning`` tells by how much.

        Examples
        --------
        >>> from tensorfit import TensorTrain
        >>> x = TensorTrain.random((4, 5, 6), rank=2, random_state=0)
        >>> (x * x).ranks, x.multiply(x, tol=1e-10).ranks
        ((1, 4, 4, 1), (1, 3, 3, 1))
        """
        self._require_partner(y)
        first, exponent = _cores.balance(self._train_cores())
        second, shift = (first, exponent) if y is self else _cores.balance(y._train_cores())
        product = _products.entrywise(first, second, exponent + shift)
        return self._from_product(product, tol, max_rank)

    @classmethod
    def _from_product(
        cls: type[Self], product: _products.ImplicitTrain, tol: float | None, max_rank: Any
    ) -> Self:
        """An implicit `product` in this format, with the arguments and warning of `multiply`."""
        allowed = rounding_tolerance(tol)
        ranks = cls._rank_limits(max_rank, [core.shape[0] for core in product.forward])
        largest = UNLIMITED if ranks is None else cls._largest_train_rank(ranks)
        with single_blas_thread():
            found = _products.approximate(product, allowed, largest)
            remaining = max(allowed - found.bound, allowed / 2)
            result = cls._from_train_cores(found.cores, found.exponent, remaining, ranks)
            if tol is not None and ranks is not None:
                cut = _cores.distance(
                    _cores.spread(found.cores, found.exponent), result._train_cores()
                )
                _warn_of_miss("The product", math.hypot(cut, found.error), allowed)
        return result

    def map(
        self: Self,
        f: Callable[[Array], ArrayLike],
        tol: float = 1e-8,
        max_rank: Any = None,
        *,
        random_state: Seed = 0,
    ) -> Self:
        """A function of each entry, by cross approximation; a small tensor is evaluated in full.

        The error is estimated on fresh entries, and a ``ConvergenceWarning`` tells when it is above
        `tol`. Like any sampling method, it can miss a feature that few entries show.

        Parameters
        ----------
        f : callable
            Takes a vector of entries and returns as many values, real or complex.
        tol : float
            The relative error in the Frobenius norm to reach.
        max_rank : int or sequence of int, optional
            A limit on the ranks. By default, sampling stops at rank 100.
        random_state : int or numpy.random.Generator
            The source of the samples.

        Examples
        --------
        >>> import numpy as np
        >>> from tensorfit import TensorTrain
        >>> x = TensorTrain.rank_one([[1, 4], [1, 9]])
        >>> x.map(np.sqrt).to_dense()
        array([[1., 3.],
               [2., 6.]])
        """
        source = MappedTrain(f, self._train_cores())
        allowed = min(rounding_tolerance(tol), 1.0)
        ranks = self._rank_limits(max_rank, self.shape)
        rng = _checks.generator(random_state)
        if self.ndim == 1 or math.prod(self.shape) <= _FEW_ENTRIES:
            full, exponent = split_exponent(source.dense())
            cores = _cores.from_dense(full, allowed / 2 * norm(full) / self.ndim).cores
        else:
            largest = _SAMPLED_RANK if ranks is None else self._largest_train_rank(ranks)
            hints = _cross.heavy_indices(source.cores, rng)
            cores = _cross.cross_approximation(source, hints, allowed / 2, largest, rng, "map")
            exponent = 0
        with single_blas_thread():
            result = self._from_train_cores(cores, exponent, allowed / 2, ranks)
        if ranks is not None:
            cut = _cores.distance(_cores.spread(cores, exponent), result._train_cores())
            _warn_of_miss("The result of map", cut, allowed)
        return result

    def reshape(self: Self, shape: Any, *more: int, tol: float | None = None) -> Self:
        """The same entries in C order with other mode sizes, as ``numpy.reshape`` gives them.

        Modes are split and merged; the full array is not formed.

        Parameters
        ----------
        shape : sequence of int
            The new sizes, which may also be passed one by one. One of them may be -1.
        tol : float, optional
            The relative error allowed. By default 1e-14, which drops rounding noise only.

        Examples
        --------
        >>> import numpy as np
        >>> from tensorfit import TensorTrain
        >>> wave = TensorTrain.rank_one([np.sin(np.arange(64) / 10)])
        >>> wave.reshape((2,) * 6, tol=1e-12).ranks
        (1, 2, 2, 2, 2, 2, 1)
        """
        sizes = _reshaping.new_shape((shape, *more) if more else shape, self.shape)
        half = rounding_tolerance(tol) / 2
        with single_blas_thread():
            cores, exponent = _reshaping.reshape(self._train_cores(), sizes, half)
            return self._from_train_cores(cores, exponent, half, None)

    def transpose(self: Self, axes: Any = None, *more: int, tol: float | None = None) -> Self:
        """The tensor whose mode k is mode ``axes[k]`` of this one, as in ``numpy.transpose``.

        The ranks of a train depend on the order of its modes, and can grow a lot.

        Parameters
        ----------
        axes : sequence of int, optional
            A permutation of the modes, which may also be passed one by one. By default the modes
            are reversed.
        tol : float, optional
            The relative error allowed. By default only rounding noise is dropped.
        """
        modes = _reshaping.permutation((axes, *more) if more else axes, self.ndim)
        with single_blas_thread():
            return self._transposed(modes, rounding_tolerance(tol))

    def _kron(self: Self, other: Tensor) -> Self:
        """``numpy.kron``, exactly and in this format: sizes multiply mode by mode, as ranks do."""
        order = max(self.ndim, other.ndim)
        return self._padded(order)._kronecker(self._converted(other)._padded(order))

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
        return _indexing.entries(self._train_cores(), _indexing.index_rows(indices, self.shape))

    def sum(
        self,
        modes: int | Sequence[int] | None = None,
        weights: Sequence[ArrayLike | None] | None = None,
        *,
        axis: int | Sequence[int] | None = None,
    ) -> Any:
        """Sum over some modes, with weights: an integral or a marginal.

        Parameters
        ----------
        modes : int or sequence of int, optional
            The modes to sum over; all by default.
        weights : sequence of array_like, optional
            One vector per summed mode, in the order of `modes`. None, for all or for one,
            stands for ones.
        axis : int or sequence of int, optional
            NumPy's name for `modes`.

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
        if axis is not None and modes is not None:
            raise TypeError("axis is another name for modes; give only one of them.")
        sums = _indexing.mode_weights(modes if axis is None else axis, weights, self.shape)
        if len(sums) < self.ndim:
            return self._selected([slice(None)] * self.ndim, sums)
        # Each core is summed before the train is balanced. With many modes, a part of x can have a
        # negligible norm and still carry the sum.
        vectors, exponents = zip(*(split_exponent(sums[mode]) for mode in range(self.ndim)))
        summed = [np.tensordot(v, core, 1)[None] for v, core in zip(vectors, self._train_cores())]
        total, exponent = _cores.scaled_inner([np.ones((1, 1, 1))] * self.ndim, summed)
        return to_float(total, exponent + sum(exponents), "sum")

    def __repr__(self) -> str:
        dtype = ", dtype=complex128" if is_complex(self) else ""
        return (
            f"{type(self).__name__}(order={self.ndim}, shape={abbreviate(self.shape)}, "
            f"ranks={abbreviate(self.ranks)}, norm={magnitude_text(self.log_norm())}{dtype})"
        )

    def _repr_html_(self) -> str:
        numbers = sum(part.size for part in self._parts)
        storage = (
            f"{bytes_text(numbers * self.dtype.itemsize)}: {numbers} numbers for "
            f"{_checks.count_text(math.prod(self.shape))} entries"
        )
        rows = {
            "order": self.ndim,
            "shape": abbreviate(self.shape),
            "ranks": abbreviate(self.ranks),
            "dtype": self.dtype,
            "norm": magnitude_text(self.log_norm()),
            "storage": storage,
        }
        return html_table(type(self).__name__, rows)
