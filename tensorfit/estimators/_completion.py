"""A tensor of low rank from some of its entries."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .. import _checks
from .._checks import Array
from .._linalg import norm
from ..formats._indexing import index_rows
from ..manifolds._geometry import TRAIN, TUCKER
from ..runs._budget import Budget
from ..runs._reasons import StopReason
from ..samples._design import Entries
from ..samples._run import SampleProblem
from ..samples._start import distinct_rows, entry_start
from ._estimator import documented_with
from ._sampled import ATTRIBUTES, PARAMETERS, SampleEstimator, root_mean_square


def _known_entries(array: Any) -> tuple[Array, Array, tuple[int, ...]]:
    """The indices and the values of the entries that are neither NaN nor masked, and the shape."""
    dense = np.asarray(array)
    if dense.dtype.kind not in "fc" and not np.ma.isMaskedArray(array):
        raise TypeError(
            "Without values, fit takes a dense array of floats with NaN for what is missing, got "
            f"the type {dense.dtype}. Call fit(indices, values), or convert the array."
        )
    known = ~(np.ma.getmaskarray(array) | np.isnan(dense))
    return np.argwhere(known), dense[known], dense.shape


def _checked_indices(indices: Any, shape: Any) -> tuple[Array, tuple[int, ...]]:
    """The rows of indices, and the shape: by default the least that holds them."""
    array = np.asarray(indices)
    if array.ndim != 2 or not array.size:
        raise ValueError(
            f"indices must have shape (m, d), with a row for each of at least one known entry, "
            f"got {array.shape}."
        )
    if array.dtype.kind not in "iu":
        raise TypeError(
            f"indices must be integers, got the type {array.dtype}. For points with real "
            "coordinates, use TTRegressor."
        )
    if shape is None:
        if array.min() < 0:
            raise IndexError("indices has negative entries, which count from the end: give shape.")
        shape = array.max(axis=0).astype(np.intp) + 1
    shape = _checks.integers(shape, "shape")
    return index_rows(array, shape), shape


def _checked_values(values: Any, count: int) -> Array:
    array = _checks.numeric_array(values, "values", 1)
    if len(array) != count:
        raise ValueError(f"indices has {count} rows, but there are {len(array)} values.")
    return array


def _empty_slices(indices: Array, shape: tuple[int, ...]) -> list[Array]:
    """For each mode, whether each slice is without a sample."""
    return [np.bincount(column, minlength=size) == 0 for column, size in zip(indices.T, shape)]


def _warn_of_empty_slices(indices: Array, shape: tuple[int, ...]) -> None:
    flags = _empty_slices(indices, shape)
    empty = {mode: np.flatnonzero(own) for mode, own in enumerate(flags) if own.any()}
    if empty:
        mode, slices = next(iter(empty.items()))
        _checks.warn(
            f"{sum(map(len, empty.values()))} slice(s) have no sample, the first at index "
            f"{slices[0]} of mode {mode}. Their entries are guessed from the other slices, and "
            "held_out_error_ says nothing of them. Add samples there.",
            UserWarning,
        )


@documented_with(parameters=PARAMETERS, attributes=ATTRIBUTES)
@dataclass(eq=False, repr=False)
class TensorCompletion(SampleEstimator):
    """Fit a train or a Tucker tensor to some of its entries, exact or noisy.

    Errors are relative to the root mean square of the values. See :doc:`/data`.

    Parameters
    ----------
    shape : sequence of int, optional
        The mode sizes. By default those of the dense array, or the least that hold the indices.
    format : {"tt", "tucker"}, default="tt"
        The format of the solution. Tucker suits three or four modes.
    smooth : bool or sequence of bool, default=True
        For each mode, whether neighbouring slices may be alike. How alike they are is measured
        from the data. With False, the order of the slices plays no role.
    {parameters}

    Attributes
    ----------
    solution_ : TensorTrain or TuckerTensor
        The completed tensor.
    {attributes}

    Examples
    --------
    A sum of five terms has rank two. Here it is found from 2% of its entries:

    >>> import numpy as np
    >>> from tensorfit import TensorCompletion
    >>> indices = np.random.default_rng(0).integers(10, size=(2000, 5))
    >>> model = TensorCompletion().fit(indices, np.sqrt(indices).sum(axis=1))
    >>> model.predict([[0, 1, 4, 9, 9]]).round(5)
    array([9.])
    """

    shape: Any = None
    _: KW_ONLY
    format: str = "tt"
    smooth: Any = True

    def fit(self, indices: Any, values: Any = None) -> TensorCompletion:
        """Fit the known entries.

        Ctrl-C leaves the best iterate so far in ``solution_``, and is then raised again.

        Parameters
        ----------
        indices : array_like of int, shape (m, d)
            One multi-index per row. Without `values`, this is instead the dense tensor, with NaN
            or a mask for what is missing.
        values : array_like of shape (m,), optional
            The entries, real or complex. The values of a repeated index are averaged, and the
            errors of the fit refer to their mean.

        Returns
        -------
        self
        """
        shape = self.shape
        if values is None:
            indices, values, shape = _known_entries(indices)
            if self.shape is not None and _checks.integers(self.shape, "shape") != shape:
                raise ValueError(f"The array has the shape {shape}, but shape={self.shape}.")
        indices, shape = _checked_indices(indices, shape)
        if len(shape) < 2:
            raise ValueError("Completion needs at least two modes: a vector has no low rank.")
        values = _checked_values(values, len(indices))
        self._fit_samples(partial(self._problem, indices, values, shape))
        _warn_of_empty_slices(indices, shape)
        self._warn_if_no_better_than_the_mean(values)
        return self

    def _smooth_modes(self, order: int) -> list[bool]:
        flags = [self.smooth] * order if np.ndim(self.smooth) == 0 else list(self.smooth)
        if len(flags) != order:
            raise ValueError(f"smooth must be one flag, or one for each of the {order} modes.")
        return [_checks.flag(flag, "smooth") for flag in flags]

    def _problem(
        self, indices: Array, values: Array, shape: tuple[int, ...], budget: Budget
    ) -> SampleProblem:
        _checks.option(self.format, "format", ("tt", "tucker"))
        geometry = TRAIN if self.format == "tt" else TUCKER
        smooth, rng = self._smooth_modes(len(shape)), self._generator()
        # A repeated index becomes one sample of more weight, so that it cannot be in both parts.
        indices, positions = distinct_rows(indices)
        weights = np.bincount(positions).astype(float)
        means = np.zeros(len(indices), values.dtype)
        np.add.at(means, positions, values / weights[positions])
        scale = root_mean_square(means, weights)

        def designs(rows: Any) -> list[Entries]:
            return [Entries(indices[rows, mode].copy(), size) for mode, size in enumerate(shape)]

        whole, training, held = self._split(designs, means / scale, weights, rng)
        return SampleProblem(
            whole,
            training,
            held,
            begin=lambda data: entry_start(
                data, geometry, smooth, _empty_slices(indices, shape), rng
            ),
            restore=lambda tensor: tensor * scale,
            limits=self._limits(geometry, shape),
            adaptive=isinstance(self.rank, str),
            tol=_checks.nonnegative(self.tol, "tol"),
            rng=rng,
            budget=budget,
        )

    def _warn_if_no_better_than_the_mean(self, values: Array) -> None:
        scaled = values / (np.abs(values).max() or 1)
        spread = norm(scaled - scaled.mean()) / (norm(scaled) or 1)
        # The held-out samples are few, so a useless fit can look a little better than the mean.
        error = max(self.held_out_error_, self.residual_)
        if self.stop_reason_ is StopReason.PLATEAU and error > 0.9 * spread > 0:
            _checks.warn(
                f"TensorCompletion ended at an error of {error:.2e}, little "
                f"better than the {spread:.2e} of the mean. There are too few samples, or the "
                "tensor has no low rank.",
                ConvergenceWarning,
            )

    def predict(self, indices: Any) -> Array:
        """The entries of ``solution_`` at the rows of `indices`, of shape (m, d)."""
        self._require_fitted("solution_")
        return self.solution_.entries(indices)

    def score(self, indices: Any, values: Any) -> float:
        """Minus the relative error ‖predicted − values‖ / ‖values‖, so that higher is better."""
        predicted = self.predict(indices)
        values = _checked_values(values, len(predicted))
        if not values.any():
            return -math.inf if predicted.any() else 0.0
        largest = np.abs(values).max()
        return -norm((predicted - values) / largest) / norm(values / largest)
