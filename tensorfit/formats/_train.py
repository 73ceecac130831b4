"""The tensor train format."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import _checks
from .._checks import Array, Seed
from .._linalg import gaussian, is_complex, ldexp, norm, split_number
from .._threads import single_blas_thread
from . import _cores, _reshaping
from ._arguments import dense_array, mode_vectors, rounding_tolerance
from ._cores import Canonical, Cores
from ._cross import cross_approximation
from ._multilinear import can_absorb, split_exponent
from ._ranks import Ranks, train_ranks
from ._sampling import GridFunction, grid_coordinates
from ._tensor import Tensor


def require_train(shape: Sequence[int], ranks: Sequence[int], copies: int = 1) -> None:
    """Refuse a train with these inner ranks if `copies` of it cannot be held."""
    bonds = (1, *ranks, 1)
    entries = sum(size * left * right for size, left, right in zip(shape, bonds, bonds[1:]))
    _checks.require_memory(copies * entries, f"A train of rank {max(bonds)}", "Lower the rank.")


class TensorTrain(Tensor, format="tt"):
    """A tensor in the tensor train (TT) format: X[i₁, …, i_d] = G₁[:, i₁, :] ⋯ G_d[:, i_d, :].

    The value is immutable. ``+``, ``-`` and ``*`` with a number or, entry by entry, with another
    tensor are exact and let the ranks grow; :meth:`round` lowers them. :meth:`multiply`,
    :meth:`map` and ``**`` round as they go. The entries are float64 or complex128.

    Parameters
    ----------
    cores : sequence of array_like
        Core μ has shape (r_μ, n_μ, r_{μ+1}), and the first and last rank are 1. They are copied.

    Examples
    --------
    >>> from tensorfit import TensorTrain
    >>> x = TensorTrain.random((4, 5, 6), rank=2, random_state=0)
    >>> (x + x).ranks
    (1, 4, 4, 1)
    >>> (x + x).round(tol=1e-12)
    TensorTrain(order=3, shape=(4, 5, 6), ranks=(1, 2, 2, 1), norm=2)
    """

    _slices: tuple[Array, ...]
    _known_canonical: Canonical | None = None

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        checked = _checks.chained_cores(cores, 3, "(r, n, r')")
        self._slices = tuple(_checks.frozen(core).transpose(1, 0, 2) for core in checked)

    @classmethod
    def _from_slices(cls, slices: Cores) -> TensorTrain:
        """Wrap cores of shape (n, r, r') that nobody will change, without checks or copies."""
        tensor = cls.__new__(cls)
        tensor._slices = tuple(_checks.common_dtype(slices))
        return tensor

    @classmethod
    def _from_canonical(cls, train: Canonical) -> TensorTrain:
        tensor = cls._from_slices(train.forward)
        tensor._known_canonical = train
        return tensor

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.cores,)

    @property
    def cores(self) -> list[Array]:
        """The cores, read-only, each of shape (r, n, r')."""
        return [_checks.frozen(core.transpose(1, 0, 2)) for core in self._slices]

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return tuple(len(core) for core in self._slices)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The d + 1 ranks (1, r₁, …, r_{d-1}, 1)."""
        return (1, *_cores.bond_ranks(self._slices), 1)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the entries: float64 or complex128."""
        return self._slices[0].dtype

    @classmethod
    def rank_one(cls, vectors: Sequence[ArrayLike]) -> TensorTrain:
        """The outer product of one vector per mode."""
        return cls._from_slices([v[:, None, None] for v in mode_vectors(vectors, "vectors")])

    @classmethod
    def random(
        cls,
        shape: Sequence[int],
        rank: Any = 1,
        random_state: Seed = None,
        *,
        dtype: DTypeLike = float,
    ) -> TensorTrain:
        """A train of norm one with normally distributed cores.

        Parameters
        ----------
        shape : sequence of int
            The mode sizes.
        rank : int or sequence of int
            The ranks; those above the feasible ones are lowered.
        random_state : int or numpy.random.Generator, optional
            The source of the entries.
        dtype : float or complex
            The type of the entries.
        """
        sizes, rng = _checks.integers(shape, "shape"), _checks.generator(random_state)
        dtype = _checks.value_dtype(dtype)
        bonds = (1, *train_ranks(rank, sizes), 1)
        require_train(sizes, bonds[1:-1])
        cores = [gaussian(rng, size, dtype) for size in zip(sizes, bonds, bonds[1:])]
        return cls._from_slices(cores)._unit()

    @classmethod
    def from_dense(
        cls, array: ArrayLike, tol: float | None = None, max_rank: Any = None
    ) -> TensorTrain:
        """The TT-SVD of a full array, with `tol` and `max_rank` as in :meth:`round`."""
        full, exponent = split_exponent(dense_array(array, "array"))
        threshold = rounding_tolerance(tol) * norm(full) / math.sqrt(max(full.ndim - 1, 1))
        ranks = cls._rank_limits(max_rank, full.shape)
        train = _cores.from_dense(full, threshold, ranks)
        return cls._from_slices(_cores.spread(train.cores, exponent))

    @classmethod
    def from_function(
        cls,
        f: Callable[[Array], ArrayLike],
        grids: Sequence[ArrayLike],
        tol: float = 1e-8,
        *,
        max_rank: int = 100,
        random_state: Seed = 0,
    ) -> TensorTrain:
        """The values of a function on a grid, by cross approximation.

        The error is estimated on fresh sample points, and a ``ConvergenceWarning`` tells when it
        is above `tol`. Like any sampling method, it can miss a feature that few points show.

        Parameters
        ----------
        f : callable
            Takes an (m, d) array of points and returns m values, real or complex.
        grids : sequence of array_like
            The coordinates, one vector per mode. If all are integers, so are the points, and `f`
            can index with them. It gets floats if a trial shows that integer arithmetic fails in
            it or changes its values.
        tol : float
            The relative error in the Frobenius norm to reach.
        max_rank : int
            The largest rank to try.
        random_state : int or numpy.random.Generator
            The source of the start and of the sample points.
        """
        points = grid_coordinates(f, grids)
        origin = np.array([[np.abs(grid).argmin() for grid in points]])
        cores = cross_approximation(
            GridFunction(f, points),
            origin,
            rounding_tolerance(tol),
            _checks.integer(max_rank, "max_rank"),
            _checks.generator(random_state),
            "from_function",
        )
        return cls._from_slices(cores)

    def round(self, tol: float | None = None, max_rank: Any = None) -> TensorTrain:
        """A train Y of lower rank with ‖X − Y‖ ≤ tol ‖X‖, by the TT-SVD.

        Parameters
        ----------
        tol : float, optional
            The relative error allowed. By default 1e-14, which drops rounding noise only.
        max_rank : int or sequence of int, optional
            A limit on the ranks. It takes precedence over `tol`.
        """
        ranks = self._rank_limits(max_rank, self.shape)
        train, exponent = self._canonical(rounding_tolerance(tol), ranks)
        return self._from_slices(_cores.spread(train.forward, exponent))

    def orthogonalize(self, mode: int = -1) -> TensorTrain:
        """The same tensor with left-orthogonal cores before `mode` and right-orthogonal ones after.

        Core `mode` then holds the norm, which must be a float.
        """
        if _checks.integer(mode, "mode", -self.ndim) >= self.ndim:
            raise ValueError(f"mode must be below the order {self.ndim}, got {mode}.")
        mode %= self.ndim
        train, exponent = _cores.orthogonalize(_cores.mirror(self._slices))
        right = _cores.mirror(train.cores)
        left = _cores.truncate(right[: mode + 1]).cores
        return self._from_slices(left[:-1] + _cores.spread(left[-1:], exponent) + right[mode + 1 :])

    def conj(self) -> TensorTrain:
        """The complex conjugate."""
        return self._from_slices([c.conj() for c in self._slices]) if is_complex(self) else self

    def _real_part(self) -> TensorTrain:
        # a + ib multiplies like the matrix [[a, b], [-b, a]], whose first entry is the real part.
        cores = [np.block([[c.real, c.imag], [-c.imag, c.real]]) for c in self._slices]
        cores[0] = cores[0][:, :1]
        cores[-1] = cores[-1][:, :, :1]
        return self._from_slices(cores)

    def to_tt(self) -> TensorTrain:
        """This train itself."""
        return self

    def _canonical(
        self, tol: float = 0.0, ranks: Sequence[int] | None = None
    ) -> tuple[Canonical, int]:
        """The TT-SVD to relative accuracy `tol` and inner `ranks`, and its exponent."""
        train, exponent = self._known_canonical, 0
        if train is not None and not tol and ranks is None:
            return train, 0
        if train is None and (known := _cores.rank_one_canonical(self._slices)):
            return known
        with single_blas_thread():
            if train is None:
                train, exponent = _cores.orthogonalize(self._slices)
            bonds = self.ndim - 1
            thresholds = [tol * train.norm / math.sqrt(bonds or 1)] * bonds if tol else None
            return _cores.truncate_back(train, thresholds, ranks), exponent

    def _unit(self) -> TensorTrain:
        """This train, which must not be zero, divided by its norm."""
        cores = _cores.balance(self._slices)[0]
        mantissa, exponent = _cores.scaled_norm(cores)
        return self._from_slices([*cores[:-1], ldexp(cores[-1] / mantissa, -exponent)])

    def _scaled_norm(self) -> tuple[float, int]:
        return (
            super()._scaled_norm()
            if self._known_canonical is None
            else (self._known_canonical.norm, 0)
        )

    @property
    def _parts(self) -> Cores:
        return self._slices

    def _train_cores(self) -> Cores:
        return self._slices

    @classmethod
    def _from_train_cores(
        cls, cores: Cores, exponent: int, tol: float, ranks: Ranks | None
    ) -> TensorTrain:
        train, shift = cls._from_slices(cores)._canonical(tol, ranks)
        return cls._from_slices(_cores.spread(train.forward, exponent + shift))

    @staticmethod
    def _rank_limits(max_rank: Any, shape: Sequence[int]) -> Ranks | None:
        return None if max_rank is None else train_ranks(max_rank, shape, "max_rank")

    @staticmethod
    def _largest_train_rank(ranks: Ranks) -> int:
        return max(ranks, default=1)

    @classmethod
    def _converted(cls, other: Tensor) -> TensorTrain:
        return other.to_tt()

    def _padded(self, order: int) -> TensorTrain:
        return self._from_slices([np.ones((1, 1, 1))] * (order - self.ndim) + list(self._slices))

    def _kronecker(self, other: TensorTrain) -> TensorTrain:
        shape = [a * b for a, b in zip(self.shape, other.shape)]
        require_train(shape, [a * b for a, b in zip(self.ranks, other.ranks)][1:-1])
        first, exponent = _cores.balance(self._slices)
        second, shift = _cores.balance(other._slices)
        return self._from_slices(_cores.spread(list(map(np.kron, first, second)), exponent + shift))

    def _transposed(self, axes: Sequence[int], tol: float) -> TensorTrain:
        cores, exponent = _reshaping.transpose(self._slices, axes, tol / 2)
        return self._from_train_cores(cores, exponent, tol / 2, None)

    def _added(self, other: TensorTrain) -> TensorTrain:
        return self._from_slices(_cores.add([self._slices, other._slices]))

    def _multiplied(self, other: TensorTrain) -> TensorTrain:
        require_train(self.shape, [a * b for a, b in zip(self.ranks, other.ranks)][1:-1])
        first, exponent = _cores.balance(self._slices)
        second, shift = _cores.balance(other._slices)
        cores = [
            np.einsum("iab,icd->iacbd", a, b).reshape(len(a), a.shape[1] * b.shape[1], -1)
            for a, b in zip(first, second)
        ]
        return self._from_slices(_cores.spread(cores, exponent + shift))

    def _scaled(self, factor: complex, exponent: int = 0) -> TensorTrain:
        factor, level = split_number(factor)
        *first, last = self._slices
        if not factor:
            return self._from_slices([*first, factor * np.zeros_like(last)])
        if can_absorb(last, level + exponent, 64):
            return self._from_slices([*first, factor * ldexp(last, level + exponent)])
        (*first, last), shift = _cores.balance(self._slices)
        return self._from_slices(_cores.spread([*first, factor * last], level + exponent + shift))

    def _selected(self, rows: Sequence[slice | Array], sums: Mapping[int, Array]) -> TensorTrain:
        cores, exponent = _cores.balance(
            [
                np.tensordot(sums[mode], core, 1)[None] if mode in sums else core[rows[mode]]
                for mode, core in enumerate(self._slices)
            ]
        )
        kept, carry = [], np.ones((1, 1))
        for mode, core in enumerate(cores):
            if mode in sums:
                carry = carry @ core[0]
            else:
                kept.append(carry @ core)
                carry = np.eye(core.shape[2])
        return self._from_slices(_cores.spread([*kept[:-1], kept[-1] @ carry], exponent))

    def _dense(self) -> Array:
        cores, exponent = _cores.balance(self._slices)
        full = _cores.to_dense(cores)
        return ldexp(full, exponent, out=full)
