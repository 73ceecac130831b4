"""Regression with a train of polynomial coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import validation

from .. import _checks, stats
from .._checks import Array
from .._linalg import EPSILON
from ..formats._cores import unfold
from ..formats._train import TensorTrain
from ..manifolds._geometry import TRAIN
from ..runs._budget import Budget
from ..samples._basis import Basis
from ..samples._design import Features
from ..samples._relevance import additive_start
from ..samples._run import SampleOutcome, SampleProblem
from ..samples._start import distinct_rows
from ._estimator import documented_with
from ._sampled import ATTRIBUTES, PARAMETERS, SampleEstimator, root_mean_square


def _checked_weights(sample_weight: Any, count: int) -> Array:
    if sample_weight is None:
        return np.ones(count)
    weights = _checks.real_array(sample_weight, "sample_weight")
    if weights.shape not in ((), (count,)):
        raise ValueError(f"sample_weight must have shape ({count},), got {weights.shape}.")
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must have no negative weight, and one that is not zero.")
    # A power of two keeps their sum in range, and rounds nothing.
    weights = np.ldexp(weights, -np.frexp(weights.max())[1])
    # A weight that vanishes in the sum counts for nothing.
    return np.broadcast_to(weights * (weights > EPSILON**2), count)


@documented_with(parameters=PARAMETERS, attributes=ATTRIBUTES)
@dataclass(eq=False, repr=False, kw_only=True)
class TTRegressor(RegressorMixin, SampleEstimator):
    """A polynomial in all features, whose coefficients are a train of low rank.

    The model is f(x) = `intercept_` + Σ_k C[k₁, …, k_d] φ_k₁(x₁) ⋯ φ_k_d(x_d). The ranks, the
    degrees and the regularization come from the data. The features need no scaling. Errors are
    relative to the standard deviation of y. See :doc:`/data`.

    Parameters
    ----------
    max_degree : int, default=16
        The highest degree in any one feature. The degrees in use also limit the ranks.
    {parameters}

    Attributes
    ----------
    solution_ : TensorTrain
        C.
    intercept_ : float
        The mean of y.
    degrees_ : tuple of int
        The degree of the basis of each feature. The last coefficients are often negligible.
    bounds_ : ndarray of shape (d, 2)
        The range of each feature, widened by 5% at either end. Beyond it, f is constant in that
        feature.
    basis_means_ : ndarray of shape (d, max_degree + 1)
        φ_k is √(2k + 1) P_k less this number, with the Legendre polynomial P_k on the bounds.
    nodes_, weights_ : ndarray of shape (d, max_degree + 1)
        For each feature, the Gauss rule of its distribution in the training data.
    {attributes}
    n_features_in_ : int
        d.
    feature_names_in_ : ndarray of str
        The names of the columns, if X was a data frame with such names.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorfit import TTRegressor
    >>> X = np.random.default_rng(0).uniform(-1, 1, (300, 3))
    >>> model = TTRegressor().fit(X, X[:, 0] * X[:, 1] + 1)
    >>> model.predict([[0.5, 0.5, 0.0]]).round(5)
    array([1.25])
    """

    max_degree: int = 16

    def _validated(self, *arrays: Any, **options: Any) -> Any:
        # scikit-learn 1.6 has turned the method into a function.
        if hasattr(validation, "validate_data"):
            return validation.validate_data(self, *arrays, dtype=np.float64, **options)
        return self._validate_data(*arrays, dtype=np.float64, **options)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> TTRegressor:
        """Fit the model.

        Ctrl-C leaves the best iterate so far, and is then raised again.

        Parameters
        ----------
        X : array_like or DataFrame of shape (m, d)
            The points. Features that interact should be neighbours, which keeps the ranks low.
        y : array_like of shape (m,)
            The real values there.
        sample_weight : array_like of shape (m,), optional
            A weight of two counts as the same sample twice.

        Returns
        -------
        self
        """
        earlier = dict(vars(self))
        try:
            X, y = self._validated(X, y, y_numeric=True)
            weights = _checked_weights(sample_weight, len(y))
            # A repeated sample becomes one of more weight, so that it cannot be in both parts.
            table, positions = distinct_rows(np.column_stack([X, y])[weights > 0])
            weights = np.bincount(positions, weights[weights > 0])
            self._fit_samples(partial(self._problem, table[:, :-1], table[:, -1], weights))
        except BaseException:
            # The names and the basis must go on matching the coefficients of an earlier fit.
            if vars(self).get("solution_") is earlier.get("solution_"):
                self.__dict__ = earlier
            raise
        return self

    def _problem(self, X: Array, y: Array, weights: Array, budget: Budget) -> SampleProblem:
        degree, rng = _checks.integer(self.max_degree, "max_degree"), self._generator()
        tables = len(y) * X.shape[1] * (degree + 1)
        _checks.require_memory(4 * tables, "The basis at the samples", "Lower max_degree.")
        bases = [Basis.for_feature(feature, weights, degree) for feature in X.T]
        self._store_bases(bases, X, weights, degree + 1)
        self.intercept_ = float(weights / weights.sum() @ y)
        scale = root_mean_square(y - self.intercept_, weights)

        def basis_values(rows: Any) -> list[Array]:
            return [basis.at(feature[rows]) for basis, feature in zip(bases, X.T)]

        whole, training, held = self._split(
            basis_values, (y - self.intercept_) / scale, weights, rng
        )
        limits = self._limits(TRAIN, tuple(len(basis.means) for basis in bases))
        return SampleProblem(
            whole,
            training,
            held,
            begin=lambda data: additive_start(data, limits),
            restore=lambda tensor: tensor * scale,
            limits=limits,
            adaptive=isinstance(self.rank, str),
            tol=_checks.nonnegative(self.tol, "tol"),
            rng=rng,
            budget=budget,
        )

    def _store_bases(self, bases: Sequence[Basis], X: Array, weights: Array, size: int) -> None:
        """The bases and their Gauss rules, as arrays. Nodes that only fill a row have no weight."""

        def filled(rows: Any, mode: Any = "constant") -> Array:
            return np.array([np.pad(row, (0, size - len(row)), mode) for row in rows])

        nodes, masses = zip(*(basis.gauss_rule(x, weights) for basis, x in zip(bases, X.T)))
        self.bounds_ = np.array([(basis.low, basis.high) for basis in bases])
        self.basis_means_ = filled(basis.means for basis in bases)
        self.nodes_, self.weights_ = filled(nodes, "edge"), filled(masses)

    def _store(self, outcome: SampleOutcome) -> None:
        super()._store(outcome)
        self.degrees_ = tuple(size - 1 for size in outcome.solution.shape)

    def _bases(self) -> list[Basis]:
        self._require_fitted("solution_")
        rows = zip(self.bounds_, self.basis_means_, self.solution_.shape)
        return [Basis(low, high, means[:size]) for (low, high), means, size in rows]

    def predict(self, X: Any) -> Array:
        """The values of the model at the rows of `X`, of shape (m, d)."""
        bases = self._bases()
        X = self._validated(X, reset=False)
        left = np.ones((len(X), 1))
        for basis, core, feature in zip(bases, self.solution_.to_tt()._slices, X.T):
            left = Features(basis.at(feature)).spread(left) @ unfold(core)
        return left[:, 0] + self.intercept_

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² = 1 − ‖y − predicted‖² / ‖y − its mean‖², with the weights in both norms."""
        return float(super().score(X, y, sample_weight))

    def _varying_part(self, grids: Any) -> TensorTrain:
        """f less the intercept, on a grid."""
        bases, vectors = self._bases(), _checks.items(grids, "grids")
        if len(vectors) != len(bases):
            raise ValueError(f"grids must hold {len(bases)} vectors, got {len(vectors)}.")
        cores = [
            np.tensordot(basis.at(_checks.real_array(grid, f"grids[{mode}]", 1)), core, 1)
            for mode, (basis, grid, core) in enumerate(
                zip(bases, vectors, self.solution_.to_tt()._slices)
            )
        ]
        return TensorTrain._from_slices(cores)

    def on_grid(self, grids: Any) -> TensorTrain:
        """The model at all points of a grid, which is given by one vector per feature.

        With the weights of a quadrature, :mod:`tensorfit.stats` then serves any distribution.
        """
        return self._varying_part(grids) + self.intercept_

    def _at_nodes(self) -> TensorTrain:
        self._require_fitted("solution_")
        return self._varying_part(self.nodes_)

    def mean(self) -> float:
        """The mean of the model, for independent features that are distributed as in training."""
        return float(self._at_nodes().sum(weights=list(self.weights_))) + self.intercept_

    def variance(self) -> float:
        """The variance of the model under the same distribution. It does not include the noise."""
        values = self._at_nodes()
        centred = values - values.sum(weights=list(self.weights_))
        return (centred * TensorTrain.rank_one(list(np.sqrt(self.weights_)))).norm() ** 2

    def sobol_indices(self) -> tuple[Array, Array]:
        """The first-order and total Sobol indices of the features, under that distribution."""
        return stats.sobol_indices(self._at_nodes(), weights=self.weights_)
