"""The states of one step, which share all cores but a small matrix."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._linalg import FLOAT_BITS, ldexp, row_norms
from ..formats import _cores
from ..formats._ranks import UNLIMITED
from ..formats._train import TensorTrain
from ..kernels._backend import Kernels
from ..sweeps._groups import unmerge
from ..sweeps._sector import Sector


class States(NamedTuple):
    """X_k = 2^`exponents`[k] U `coefficients`[k], for a frame U of s tensors and (m, s) numbers.

    The cores of the `frame` are left-orthogonal, and the last has the shape (n, r, s).
    """

    frame: list[Array]
    coefficients: Array
    exponents: Array

    @classmethod
    def of(cls, tensor: TensorTrain) -> States:
        """One train as a state."""
        train, exponent = _cores.orthogonalize([*tensor._slices, np.ones((1, 1, 1), tensor.dtype)])
        return cls(train.cores[:-1], train.cores[-1][:, :, 0], np.array([exponent]))

    def astype(self, dtype: np.dtype) -> States:
        """The same states, with all numbers of this type."""
        frame = [core.astype(dtype, copy=False) for core in self.frame]
        return States(frame, self.coefficients.astype(dtype, copy=False), self.exponents)

    def orthogonalized(self) -> States:
        """The same states, from a frame that need not be orthogonal."""
        *frame, last = _cores.truncate([*self.frame, self.coefficients[:, :, None]]).cores
        return States(frame, last[:, :, 0], self.exponents)

    def in_sector(self, sector: Sector) -> States:
        """The only state, without what a rounding or a restored total has left outside a sector."""
        if not self.coefficients.any() or (cores := sector.aligned(own := self.cores(0))) is own:
            return self
        size = row_norms(cores[-1].reshape(1, -1)).astype(self.coefficients.dtype)
        return States([*cores[:-1], cores[-1] / size], size[:, None], self.exponents)

    def normalized(self) -> States:
        """The same states, with coefficients whose norms are near one, or zero."""
        shifts = np.frexp(np.abs(self.coefficients).max(axis=1))[1]
        coefficients = ldexp(self.coefficients, -shifts[:, None])
        return States(self.frame, coefficients, self.exponents + shifts)

    def selected(self, rows: slice) -> States:
        """Some of the states."""
        return States(self.frame, self.coefficients[rows], self.exponents[rows])

    def cores(self, index: int) -> list[Array]:
        """The cores of one state, without its exponent."""
        return [*self.frame[:-1], _cores.times(self.frame[-1], self.coefficients[index][:, None])]

    def log_norms(self) -> Array:
        """The natural logarithm of each norm; that of 1e-300 for zero."""
        return np.log(row_norms(self.coefficients) + 1e-300) + self.exponents * math.log(2)

    def rounded(
        self, tol: float, limits: Sequence[int] | None, shape: Sequence[int] | None = None
    ) -> States:
        """States with a relative error of at most `tol` each, unless the rank `limits` bind.

        Merged modes are split into those of `shape`, if that is given.
        """
        sizes = row_norms(self.coefficients)
        sizes[sizes == 0] = 1
        # The index of the states is one more mode, and each of them has norm one in it.
        cores = [*self.frame, (self.coefficients / sizes[:, None])[:, :, None]]
        modes = [*(shape or map(len, self.frame)), len(sizes)]
        bonds = len(modes) - 1
        thresholds = [tol / math.sqrt(bonds)] * bonds
        ranks = [UNLIMITED] * bonds if limits is None else [*limits, len(sizes)]
        train = unmerge(Kernels(cores[-1].dtype), cores, False, modes, thresholds, ranks)
        *frame, last = _cores.truncate_back(train).cores
        return States(frame, last[:, :, 0] * sizes[:, None], self.exponents)

    def exceeds(self, limits: Sequence[int] | None) -> bool:
        """Whether a rank is above its limit."""
        ranks = _cores.bond_ranks(self.frame)
        return limits is not None and any(rank > limit for rank, limit in zip(ranks, limits))

    def train(self, index: int) -> TensorTrain:
        """One state. It is zero if it is too small for its cores to hold."""
        *first, last = cores = self.cores(index)
        exponent = int(self.exponents[index])
        if abs(exponent) <= FLOAT_BITS:
            return TensorTrain._from_slices([*first, last * 2.0**exponent])
        if exponent < -1020 * len(cores):
            return TensorTrain._from_slices([*first, np.zeros_like(last)])
        return TensorTrain._from_slices(_cores.spread(cores, exponent))
