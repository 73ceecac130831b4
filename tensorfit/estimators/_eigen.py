"""The lowest eigenpairs of A X = λ M X: the estimator, and the function."""

from __future__ import annotations

import re
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .. import _checks
from .._checks import Array, Seed
from ..eigen._run import Eigenpairs, EigenRun
from ..formats._train import TensorTrain
from ..operators._operator import TTOperator
from ..runs._budget import Budget
from ..runs._reasons import StopReason
from ..runs._record import Listener
from ._eigen_input import checked_problem
from ._estimator import Callback, Estimator, keeping_result, stopped_at
from ._progress import Reporter

# Where the words of a linear solve do not fit.
_REMEDIES = {
    StopReason.RANK_LIMIT: "The residual has levelled off, and max_rank or the memory limits the "
    "rank that the vectors share. Raise max_rank or tol, or lower k.",
    StopReason.ROUNDING_LEVEL: "tol is below the rounding level of this problem, about "
    "1e-16 ‖A‖ / (‖M‖ scale_), and the values may be wrong by as much. Raise tol; for a very fine "
    "grid, use QuantizedBox.eigenpairs.",
    StopReason.STALLED: "The residual has stopped falling, though the rank is not the limit. Raise "
    "k if it cuts through a tight cluster, or raise tol if the mass is badly conditioned.",
}


@dataclass(eq=False, repr=False)
class EigenSolver(Estimator):
    """The k lowest eigenpairs of A X = λ M X, for a Hermitian A and a positive definite M.

    The vectors are tensor trains that share all cores but one. Sweeps solve for one core after
    another, with a preconditioned block Davidson method, and adapt the ranks to `tol`.

    The residual of a pair is ‖A X − λ M X‖ / (s ‖M X‖). The scale s is the largest modulus of the
    k eigenvalues, but at least a tenth of the distance from the lowest to the levels just above
    the k, so that it does not vanish at λ = 0. A small residual proves that λ is close to an
    eigenvalue, not that this is among the lowest. So the solver then searches for lower levels from
    independent starts; see :doc:`/eigenpairs`.

    Parameters
    ----------
    k : int, default=1
        The number of pairs. A multiple eigenvalue counts as often as it occurs.
    max_rank : int or sequence of int, optional
        A limit on the ranks that the vectors share. Without it, memory is the limit.
    tol : float, default=1e-6
        The residual for all pairs to reach. The error of an eigenvalue is of the order of its
        square.
    value_tol : float, optional
        An absolute error of the eigenvalues to stop at, in place of `tol`. Unlike a residual, this
        error can only be estimated; expect it to be below 10 `value_tol`.
    max_iter : int, default=200
        The most sweeps. Each search for a lower level may take as many again.
    max_time : float, optional
        The seconds after which to stop, with the pairs of the last whole sweep. They are rounded
        to a lower rank if there is no time to check them as they are.
    warm_start : bool, default=False
        Start from the ``eigenvectors_`` of the previous fit, if there is one.
    random_state : int or numpy.random.Generator, optional
        The source of the samples that find new directions. None stands for the seed 0, so that a
        fit is repeatable by default.
    callback : callable, optional
        Called with a :class:`Progress` after the start and each sweep. Its ``residual`` is the
        largest, and its ``solution`` the list of vectors. Returning True stops. An exception stops
        too, and is raised again once the results are set.
    verbose : bool, default=False
        Show a progress bar with the residual and the rank.

    Attributes
    ----------
    eigenvalues_ : ndarray of shape (k,)
        In ascending order. Each is an upper bound on the exact one, up to rounding errors of about
        1e-16 ‖A‖.
    eigenvectors_ : list of TensorTrain
        M-orthonormal, whether the fit has converged or not.
    residuals_ : ndarray of shape (k,)
        The true residual of each pair. NaN if Ctrl-C or `max_time` left no time to compute it.
    residual_ : float
        The largest of them.
    residual_is_bound_ : bool
        Whether any of them is a bound from a random sketch: at most 25% too high, and too low with
        a chance under 10⁻⁶. That is only so where the true one would take as long as the sweeps.
    scale_ : float
        The scale s of the residuals.
    converged_ : bool
        Whether `tol` or `value_tol` is met, and the search for lower levels has found none. If
        not, a ``ConvergenceWarning`` has said why.
    stop_reason_ : StopReason
        Why the fit ended.
    n_iter_ : int
        The number of sweeps.
    history_ : dict of ndarray
        ``residual``, ``eigenvalue_sum``, ``inner_iterations``, ``rank`` and ``time``, for the start
        and for each sweep. NaN marks a residual that was not computed.

    See Also
    --------
    eigenpairs : The same in one call.

    Examples
    --------
    >>> from tensorfit import EigenSolver, problems
    >>> solver = EigenSolver(k=2).fit(problems.ising_chain(10))
    >>> solver.eigenvalues_.round(6)
    array([-12.38149, -12.08257])
    >>> solver.converged_
    True
    """

    k: int = 1
    _: KW_ONLY
    max_rank: Any = None
    tol: float = 1e-6
    value_tol: float | None = None
    max_iter: int = 200
    max_time: float | None = None
    warm_start: bool = False
    random_state: Seed = None
    callback: Callback | None = None
    verbose: bool = False

    def fit(
        self,
        operator: TTOperator,
        mass: TTOperator | None = None,
        x0: Any = None,
        *,
        sector: Any = None,
    ) -> EigenSolver:
        """Find the pairs.

        Ctrl-C leaves the pairs of the last whole sweep in the attributes, and is then raised again.

        Parameters
        ----------
        operator : TTOperator
            A: Hermitian, of any sign. Pass ``-A`` for the highest eigenvalues.
        mass : TTOperator, optional
            M: Hermitian and positive definite. By default the identity.
        x0 : tensor or sequence of tensors, optional
            Guesses of any number of the vectors, which join the solver's own start. They take
            precedence over `warm_start`. For a real problem, a complex guess counts as two.
        sector : list of pairs (charges, total), optional
            Look only among the entries (i₁, …, i_d) with Σ charges[k][i_k] = total, for each pair.
            `charges` is one vector per mode, or one for all modes. A and M must conserve them; see
            :func:`conserved_charges`.

        Returns
        -------
        self
        """
        name = "x0"
        if _checks.flag(self.warm_start, "warm_start") and x0 is None:
            x0 = getattr(self, "eigenvectors_", None)
            name = "the eigenvectors_ that warm_start reuses"

        def prepare(budget: Budget, listener: Listener) -> EigenRun:
            problem = checked_problem(
                operator,
                mass,
                self.k,
                self.tol,
                self.value_tol,
                self.max_rank,
                x0,
                name,
                sector,
                self._generator(),
                budget,
            )
            return EigenRun(problem, listener)

        reporter = Reporter(type(self).__name__, self.callback, self.verbose)
        outcome = self._conduct(prepare, reporter)
        if not self.converged_:
            _checks.warn(self._warning(outcome), ConvergenceWarning)
        return self

    def _warning(self, outcome: Eigenpairs) -> str:
        verdict, name = outcome.verdict, "tol" if self.value_tol is None else "value_tol"
        if outcome.are_accurate:
            doubt = "lower levels have not been ruled out"
            return f"The pairs meet {name}, but {doubt}. {verdict.message}"
        rank = max(max(vector.ranks) for vector in self.eigenvectors_)
        remedy = verdict.detail or _REMEDIES.get(verdict.reason, verdict.message)
        stop = stopped_at(self.residual_, float(self.tol))
        if self.value_tol is not None:
            stop = f"stopped before the values were within value_tol={self.value_tol:.1e}"
            remedy = re.sub(r"\btol\b", name, remedy).replace("(‖M‖ scale_)", "‖M‖")
        return f"The search for eigenpairs {stop}, at rank {rank}. {remedy}"

    def _store(self, outcome: Eigenpairs) -> None:
        if not np.isfinite(outcome.values).all():
            raise OverflowError("The eigenvalues are too large for a float. Rescale the operator.")
        self.eigenvalues_ = outcome.values
        self.eigenvectors_ = outcome.vectors
        self.residuals_ = outcome.residuals
        self.residual_ = float(outcome.residuals.max())
        self.residual_is_bound_ = outcome.has_bounds
        self.scale_ = outcome.scale
        self._store_ending(outcome.verdict.reason, outcome.rows)


def eigenpairs(
    operator: TTOperator,
    k: int = 1,
    *,
    mass: TTOperator | None = None,
    sector: Any = None,
    tol: float = 1e-6,
    value_tol: float | None = None,
    max_rank: Any = None,
    max_iter: int = 200,
    max_time: float | None = None,
    x0: Any = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> tuple[Array, list[TensorTrain]]:
    """The k lowest eigenpairs of A X = λ M X, with ranks that are found from `tol`.

    Parameters
    ----------
    operator : TTOperator
        A: Hermitian, of any sign. Pass ``-A`` for the highest eigenvalues.
    k : int, default=1
        The number of pairs. A multiple eigenvalue counts as often as it occurs.
    mass : TTOperator, optional
        M: Hermitian and positive definite. By default the identity.
    sector : list of pairs (charges, total), optional
        Look only among the entries with these totals of conserved charges, as in
        :meth:`EigenSolver.fit`. For spins, ``[([0.5, -0.5], 1)]`` is the sector S_z = 1.
    tol : float, default=1e-6
        The residual ‖A X − λ M X‖ / (s ‖M X‖) for all pairs to reach. The scale s is the largest
        modulus of the k eigenvalues, or a tenth of the distance to the next levels if that is more.
    value_tol : float, optional
        An absolute error of the eigenvalues to stop at, in place of `tol`. It is estimated.
    max_rank, max_iter, max_time, random_state, verbose
        As for :class:`EigenSolver`.
    x0 : tensor or sequence of tensors, optional
        Guesses of any number of the vectors.

    Returns
    -------
    values : ndarray of shape (k,)
        In ascending order.
    vectors : list of TensorTrain
        M-orthonormal.

    Warns
    -----
    ConvergenceWarning
        If a residual is above `tol`, with the cause and the remedy.

    See Also
    --------
    EigenSolver : The same with the residuals, a history and a callback.

    Examples
    --------
    The lowest tone of a cube is 3 π², and the next, 6 π², is threefold:

    >>> import numpy as np
    >>> from tensorfit import eigenpairs
    >>> from tensorfit.problems import Axis, Box
    >>> box = Box([Axis.uniform(0, 1, 200, method="elements")] * 3)
    >>> values, vectors = eigenpairs(box.diffusion(), k=4, mass=box.mass())
    >>> (values / np.pi**2).round(2)
    array([3., 6., 6., 6.])
    """
    solver = EigenSolver(
        k,
        max_rank=max_rank,
        tol=tol,
        value_tol=value_tol,
        max_iter=max_iter,
        max_time=max_time,
        random_state=random_state,
        verbose=verbose,
    )
    with keeping_result(lambda: (solver.eigenvalues_, solver.eigenvectors_)):
        solver.fit(operator, mass, x0, sector=sector)
    return solver.eigenvalues_, solver.eigenvectors_
