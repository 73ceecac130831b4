"""The Tucker format, and its conversion to and from trains."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import _checks
from .._checks import Array, Seed
from .._linalg import (
    NOISE,
    gaussian,
    is_complex,
    ldexp,
    magnitudes,
    norm,
    row_norms,
    split_number,
    svd_split,
    truncation_rank,
)
from . import _cores
from ._arguments import dense_array, mode_vectors, rounding_tolerance
from ._cores import Cores
from ._multilinear import can_absorb, hosvd, mode_products, require_core, split_exponent
from ._ranks import Ranks, enclosing_train_ranks, tucker_ranks
from ._tensor import Tensor
from ._train import TensorTrain


class TuckerTensor(Tensor, format="tucker"):
    """A tensor in the Tucker format: X = S ×₁ U₁ ×₂ U₂ ⋯ ×_d U_d.

    The value is immutable, and has the same arithmetic as a :class:`TensorTrain`.

    Parameters
    ----------
    core : array_like of shape (r₁, …, r_d)
        The core S. It is copied.
    factors : sequence of array_like
        Factor μ has shape (n_μ, r_μ), and need not be orthonormal. They are copied.

    Examples
    --------
    >>> from tensorfit import TuckerTensor
    >>> x = TuckerTensor.random((4, 5, 6), rank=(2, 3, 2), random_state=0)
    >>> (x + x).round(tol=1e-12)
    TuckerTensor(order=3, shape=(4, 5, 6), ranks=(2, 3, 2), norm=2)
    """

    def __init__(self, core: ArrayLike, factors: Sequence[ArrayLike]) -> None:
        listed = _checks.items(factors, "factors")
        parts = [dense_array(core, "core")]
        parts += [_checks.numeric_array(item, f"factors[{k}]", 2) for k, item in enumerate(listed)]
        parts = [_checks.frozen(part) for part in _checks.common_dtype(parts)]
        self._core = parts[0]
        self._factors = tuple(parts[1:])
        if len(listed) != self._core.ndim:
            raise ValueError(
                f"factors has {len(listed)} matrices but core has {self._core.ndim} modes; "
                "give one factor per mode."
            )
        for mode, (factor, rank) in enumerate(zip(self._factors, self._core.shape)):
            if factor.shape[1] != rank or not len(factor):
                raise ValueError(
                    f"factors[{mode}] has shape {factor.shape} but core has size {rank} in mode "
                    f"{mode}; the factor must have shape (n, {rank})."
                )

    @classmethod
    def _from_parts(cls, core: Array, factors: Sequence[Array], exponent: int = 0) -> TuckerTensor:
        """Wrap arrays that nobody will change, times 2^exponent, without checks."""
        if abs(exponent) > 400:
            core, *factors = _cores.spread([core, *factors], exponent)
        elif exponent:
            core = ldexp(core, exponent)
        core, *factors = _checks.common_dtype([core, *factors])
        tensor = cls.__new__(cls)
        tensor._core, tensor._factors = core, tuple(factors)
        return tensor

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._core, self._factors)

    @property
    def core(self) -> Array:
        """The core, read-only."""
        return _checks.frozen(self._core.view())

    @property
    def factors(self) -> list[Array]:
        """The factors, read-only, each of shape (n, r)."""
        return [_checks.frozen(factor.view()) for factor in self._factors]

    @property
    def shape(self) -> tuple[int, ...]:
        """The mode sizes."""
        return tuple(len(factor) for factor in self._factors)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The d multilinear ranks: the shape of the core."""
        return self._core.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the entries: float64 or complex128."""
        return self._core.dtype

    @classmethod
    def rank_one(cls, vectors: Sequence[ArrayLike]) -> TuckerTensor:
        """The outer product of one vector per mode."""
        factors = [vector[:, None] for vector in mode_vectors(vectors, "vectors")]
        require_core([1] * len(factors))
        return cls._from_parts(np.ones([1] * len(factors)), factors)

    @classmethod
    def random(
        cls,
        shape: Sequence[int],
        rank: Any = 1,
        random_state: Seed = None,
        *,
        dtype: DTypeLike = float,
    ) -> TuckerTensor:
        """A random tensor of norm one, with arguments as in :meth:`TensorTrain.random`."""
        sizes, rng = _checks.integers(shape, "shape"), _checks.generator(random_state)
        ranks = tucker_ranks(rank, sizes)
        require_core(ranks)
        dtype = _checks.value_dtype(dtype)
        core = gaussian(rng, ranks, dtype)
        factors = [svd_split(gaussian(rng, size, dtype))[0] for size in zip(sizes, ranks)]
        return cls._from_parts(core / norm(core), factors)

    @classmethod
    def from_dense(
        cls, array: ArrayLike, tol: float | None = None, max_rank: Any = None
    ) -> TuckerTensor:
        """The truncated HOSVD of a full array, with `tol` and `max_rank` as in :meth:`round`."""
        full, exponent = split_exponent(dense_array(array, "array"))
        ranks = cls._rank_limits(max_rank, full.shape)
        return cls._from_parts(*_truncated(full, rounding_tolerance(tol), ranks), exponent)

    @classmethod
    def from_function(
        cls,
        f: Callable[[Array], ArrayLike],
        grids: Sequence[ArrayLike],
        tol: float = 1e-8,
        *,
        max_rank: int = 100,
        random_state: Seed = 0,
    ) -> TuckerTensor:
        """The values of a function on a grid, through :meth:`TensorTrain.from_function`."""
        # The warning for a tol of one or more is given once, here.
        half = min(rounding_tolerance(tol), 1.0) / 2
        train = TensorTrain.from_function(
            f, grids, half, max_rank=max_rank, random_state=random_state
        )
        return tucker_from_train(train, half)

    def round(self, tol: float | None = None, max_rank: Any = None) -> TuckerTensor:
        """A tensor Y of lower rank with ‖X − Y‖ ≤ tol ‖X‖, by the sequentially truncated HOSVD.

        Parameters
        ----------
        tol : float, optional
            The relative error allowed. By default 1e-14, which drops rounding noise only.
        max_rank : int or sequence of int, optional
            A limit on the ranks. It takes precedence over `tol`.

        Returns
        -------
        TuckerTensor
            With orthogonal columns in its factors.
        """
        return self._rounded(rounding_tolerance(tol), self._rank_limits(max_rank, self.shape))

    def _rounded(self, tol: float, ranks: Ranks | None) -> TuckerTensor:
        core, bases, exponent = self._orthonormal()
        core, factors = _truncated(core, tol, ranks)
        return self._from_parts(core, [a @ b for a, b in zip(bases, factors)], exponent)

    def conj(self) -> TuckerTensor:
        """The complex conjugate."""
        if not is_complex(self):
            return self
        return self._from_parts(self._core.conj(), [factor.conj() for factor in self._factors])

    def _real_part(self) -> TuckerTensor:
        # U = [Re U, Im U] [I; iI]: the factors become real, and the core takes the rest.
        require_core([2 * rank for rank in self.ranks], copies=3)
        core, factors, exponent = self._balanced()
        core = mode_products(core, [np.vstack([np.eye(r), 1j * np.eye(r)]) for r in self.ranks])
        factors = [np.hstack([factor.real, factor.imag]) for factor in factors]
        return self._from_parts(core.real.copy(), factors, exponent)

    def to_tt(self) -> TensorTrain:
        """The same tensor as a :class:`TensorTrain`."""
        core, bases, exponent = self._orthonormal()
        moderate = abs(exponent) < 64
        small = _cores.from_dense(ldexp(core, exponent) if moderate else core, 0.0)
        cores = [np.tensordot(basis, part, 1) for basis, part in zip(bases, small.cores)]
        if moderate:
            return TensorTrain._from_canonical(small._replace(cores=cores))
        return TensorTrain._from_slices(_cores.spread(cores, exponent))

    def _balanced(self) -> tuple[Array, list[Array], int]:
        """A core and factors whose columns have entries of order one, and the exponent."""
        levels = np.frexp(magnitudes(self._core))[1]
        mantissas = ldexp(self._core, -levels)
        factors = []
        for mode, factor in enumerate(self._factors):
            peaks, shifts = np.frexp(magnitudes(factor).max(axis=0))
            factors.append(ldexp(factor, -shifts))
            along = (-1,) + (1,) * (self.ndim - mode - 1)
            mantissas = mantissas * (peaks > 0).reshape(along)
            levels = levels + shifts.reshape(along)
        exponent = int(levels[mantissas != 0].max()) if mantissas.any() else 0
        return ldexp(mantissas, levels - exponent), factors, exponent

    def _orthonormal(self) -> tuple[Array, list[Array], int]:
        """A core of moderate norm, orthonormal factors, and the exponent."""
        core, factors, exponent = self._balanced()
        bases, carries = zip(*map(svd_split, factors))
        return mode_products(core, carries), list(bases), exponent

    def _scaled_norm(self) -> tuple[float, int]:
        core, _, exponent = self._orthonormal()
        return norm(core), exponent

    @property
    def _parts(self) -> Sequence[Array]:
        return self._core, *self._factors

    def _train_cores(self) -> Cores:
        return self.to_tt()._slices

    @classmethod
    def _from_train_cores(
        cls, cores: Cores, exponent: int, tol: float, ranks: Ranks | None
    ) -> TuckerTensor:
        return tucker_from_train(
            TensorTrain._from_slices(_cores.spread(cores, exponent)), tol, ranks
        )

    @staticmethod
    def _rank_limits(max_rank: Any, shape: Sequence[int]) -> Ranks | None:
        return None if max_rank is None else tucker_ranks(max_rank, shape, "max_rank")

    @staticmethod
    def _largest_train_rank(ranks: Ranks) -> int:
        return max(enclosing_train_ranks(ranks), default=1)

    @classmethod
    def _converted(cls, other: Tensor) -> TuckerTensor:
        return other if isinstance(other, TuckerTensor) else tucker_from_train(other.to_tt(), NOISE)

    def _padded(self, order: int) -> TuckerTensor:
        count = order - self.ndim
        core = self._core.reshape((1,) * count + self.ranks)
        return self._from_parts(core, [np.ones((1, 1))] * count + list(self._factors))

    def _kronecker(self, other: TuckerTensor) -> TuckerTensor:
        entries = sum(a.size * b.size for a, b in zip(self._factors, other._factors))
        _checks.require_memory(entries, "The Kronecker product", "Round the factors first.")
        return self._paired(other, np.kron)

    def _transposed(self, axes: Sequence[int], tol: float) -> TuckerTensor:
        factors = [self._factors[mode] for mode in axes]
        return self._from_parts(self._core.transpose(axes).copy(), factors)._rounded(tol, None)

    def _added(self, other: TuckerTensor) -> TuckerTensor:
        ranks = [a + b for a, b in zip(self.ranks, other.ranks)]
        require_core(ranks)
        core = np.zeros(ranks, np.result_type(self.dtype, other.dtype))
        core[tuple(slice(rank) for rank in self.ranks)] = self._core
        core[tuple(slice(rank, None) for rank in self.ranks)] = other._core
        return self._from_parts(core, [np.hstack(p) for p in zip(self._factors, other._factors)])

    def _multiplied(self, other: TuckerTensor) -> TuckerTensor:
        return self._paired(other, lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1))

    def _paired(self, other: TuckerTensor, pair: Callable[[Array, Array], Array]) -> TuckerTensor:
        """The Kronecker product of the two cores, with `pair` of the two factors in each mode."""
        require_core([a * b for a, b in zip(self.ranks, other.ranks)])
        core, first, exponent = self._balanced()
        another, second, shift = other._balanced()
        factors = list(map(pair, first, second))
        return self._from_parts(np.kron(core, another), factors, exponent + shift)

    def _scaled(self, factor: complex, exponent: int = 0) -> TuckerTensor:
        factor, level = split_number(factor)
        if not factor:
            return self._from_parts(factor * np.zeros_like(self._core), self._factors)
        if can_absorb(self._core, level + exponent, 400):
            return self._from_parts(factor * ldexp(self._core, level + exponent), self._factors)
        core, factors, shift = self._balanced()
        return self._from_parts(factor * core, factors, level + exponent + shift)

    def _selected(self, rows: Sequence[slice | Array], sums: Mapping[int, Array]) -> TuckerTensor:
        core, factors, exponent = self._balanced()
        summed = [sums[m][None] @ factor if m in sums else None for m, factor in enumerate(factors)]
        kept = [factor[rows[mode]] for mode, factor in enumerate(factors) if mode not in sums]
        return self._from_parts(mode_products(core, summed).squeeze(tuple(sums)), kept, exponent)

    def _dense(self) -> Array:
        core, factors, exponent = self._balanced()
        full = mode_products(core, factors)
        return ldexp(full, exponent, out=full)


def _truncated(array: Array, tol: float, ranks: Ranks | None) -> tuple[Array, list[Array]]:
    return hosvd(array, tol * norm(array) / math.sqrt(array.ndim), ranks)


def tucker_from_train(
    train: TensorTrain, tol: float, ranks: Sequence[int] | None = None
) -> TuckerTensor:
    """The truncated HOSVD of a train, to relative accuracy `tol` and at most `ranks`."""
    canonical, exponent = train._canonical()
    step = 1 if canonical.mirrored else -1
    cores = _cores.mirror(canonical.cores)
    threshold = tol * canonical.norm / math.sqrt(len(cores))
    factors, reduced, carry = [], [], np.ones((1, 1))
    for position, core in enumerate(cores):
        centre = carry @ core
        basis, rest = _cores.dominant_columns(centre.reshape(len(centre), -1))
        rank = truncation_rank(row_norms(rest), threshold)
        rank = rank if ranks is None else min(rank, ranks[::step][position])
        factors.append(basis[:, :rank].copy())
        left, carry = svd_split(rest[:rank].reshape(-1, centre.shape[2]))
        reduced.append(left.reshape(rank, centre.shape[1], -1))
    require_core([len(core) for core in reduced], copies=2)
    full = _cores.to_dense(reduced) * carry[0, 0]
    full = full if canonical.mirrored else np.ascontiguousarray(full.T)
    return TuckerTensor._from_parts(full, factors[::step], exponent)
