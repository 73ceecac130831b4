"""What the estimators that fit samples share: parameters, the held-out split and results."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .. import _checks
from .._checks import Array, Seed
from .._linalg import norm
from ..formats._ranks import Ranks
from ..manifolds._geometry import Geometry
from ..runs._budget import Budget
from ..runs._limits import rank_limits
from ..runs._reasons import StopReason
from ..runs._record import Listener
from ..samples._model import Data
from ..samples._run import SampleOutcome, SampleProblem, SampleRun
from ._estimator import Callback, Estimator, auto_or
from ._progress import Reporter, SampleReporter

PARAMETERS = """rank : int, sequence of int or "auto", default="auto"
        The ranks; those above the feasible ones are lowered. With "auto" they grow, bond by bond,
        for as long as the held-out error falls.
    max_rank : int or sequence of int, optional
        A limit on the ranks.
    tol : float, default=1e-8
        The error at which to stop, on the held-out samples and the others. Noisy data end above
        it, without a warning.
    validation_fraction : float, default=0.1
        The share of the samples that is held out to choose the ranks. The last steps fit them too.
    max_iter : int, default=500
        The most steps.
    max_time : float, optional
        The seconds after which to stop, with the best iterate so far.
    random_state : int or numpy.random.Generator, optional
        The source of the held-out split and of new directions. None stands for the seed 0.
    callback : callable, optional
        Called with a :class:`Progress` after the start and each step. Returning True stops. An
        exception stops too, and is raised again once the results are set.
    verbose : bool, default=False
        Show a progress bar with the held-out error and the rank."""

ATTRIBUTES = """ranks_ : tuple of int
        The ranks of ``solution_``.
    held_out_error_ : float
        The relative error on the held-out samples, before the last steps fitted them too. The
        ranks were chosen by it, so with few samples it is somewhat too low.
    residual_ : float
        The relative error on the samples that were fitted.
    stop_reason_ : StopReason
        Why the fit ended. ``PLATEAU`` is the usual end for data with noise.
    converged_ : bool
        Whether both errors have reached `tol`.
    n_iter_ : int
        The number of steps.
    history_ : dict of ndarray
        ``residual``, ``held_out_error``, ``rank``, ``step``, ``inner_iterations`` and ``time``,
        for the start and for each step. The last steps have no held-out error."""

_REMEDIES = {
    StopReason.MAX_ITER: "It ran out of iterations. Raise max_iter.",
    StopReason.MAX_TIME: "It ran out of time. Raise max_time.",
    StopReason.RANK_LIMIT: "A higher rank does not fit in memory. Set max_rank.",
}


def root_mean_square(values: Array, weights: Array) -> float:
    """The weighted root mean square, or 1 if that is zero."""
    # Squares of the values themselves could leave the range of floats.
    largest = float(np.abs(values).max()) or 1.0
    return largest * norm(np.sqrt(weights / weights.sum()) * (values / largest)) or 1.0


@dataclass(eq=False, repr=False, kw_only=True)
class SampleEstimator(Estimator):
    """The base of `TensorCompletion` and `TTRegressor`."""

    rank: Any = "auto"
    max_rank: Any = None
    tol: float = 1e-8
    validation_fraction: float = 0.1
    max_iter: int = 500
    max_time: float | None = None
    random_state: Seed = None
    callback: Callback | None = None
    verbose: bool = False

    def _limits(self, geometry: Geometry, shape: tuple[int, ...]) -> Ranks:
        return rank_limits(geometry, shape, auto_or(self.rank, "rank"), self.max_rank, 1).ranks

    def _split(
        self,
        inputs_of: Callable[[Any], list[Any]],
        values: Array,
        weights: Array,
        rng: np.random.Generator,
    ) -> tuple[Data, Data, Data]:
        """All samples, the training ones and the held-out ones, with weights of mean one."""
        fraction = _checks.real_number(self.validation_fraction, "validation_fraction")
        if not 0 < fraction < 1:
            raise ValueError(f"validation_fraction must lie between 0 and 1, got {fraction}.")
        if len(values) < 2:
            raise ValueError(
                "There is only 1 sample, repeats aside. One more is needed to hold out."
            )
        order = rng.permutation(len(values))
        count = min(int(np.ceil(fraction * len(values))), len(values) - 1)
        parts = slice(None), np.sort(order[count:]), np.sort(order[:count])
        roots = np.sqrt(weights / weights.mean())
        whole, training, held = (
            Data(inputs_of(rows), roots[rows], (roots * values)[rows]) for rows in parts
        )
        return whole, training, held

    def _fit_samples(self, pose: Callable[[Budget], SampleProblem]) -> None:
        """Fit the problem that `pose` makes of the arguments, and warn if a budget ended that."""

        def prepare(budget: Budget, listener: Listener) -> SampleRun:
            return SampleRun(pose(budget), listener)

        name = type(self).__name__
        reporter: Reporter = SampleReporter(name, self.callback, self.verbose)
        self._conduct(prepare, reporter)
        if self.stop_reason_ in _REMEDIES:
            _checks.warn(
                f"{name} stopped at a held-out error of {self.held_out_error_:.2e}, which may "
                f"still have been falling. {_REMEDIES[self.stop_reason_]}",
                ConvergenceWarning,
            )

    def _store(self, outcome: SampleOutcome) -> None:
        self.solution_ = outcome.solution
        self.ranks_ = outcome.solution.ranks
        self.residual_ = outcome.residual
        self.held_out_error_ = outcome.held_out_error
        self._store_ending(outcome.verdict.reason, outcome.rows)
