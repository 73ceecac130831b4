"""The steady state of a master, Fokker–Planck or Lindblad equation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .. import _checks
from .._checks import Array, Seed
from .._linalg import is_complex, norm
from .._threads import single_blas_thread
from ..evolution._steady import NullProblem
from ..evolution._steady_run import SteadyRun
from ..formats._coercion import as_tensor
from ..formats._train import TensorTrain
from ..manifolds._geometry import TRAIN
from ..operators._operator import TTOperator, check_operator
from ..operators._system import scaled_operator
from ..runs._budget import Budget
from ..runs._guard import Guard
from ..runs._limits import rank_limits
from ..sweeps._sector import Sector, TooManyLabelsError
from ._estimator import checked_budget, keeping_result
from ._evolution_arguments import checked_weights


def steady_state(
    operator: TTOperator,
    *,
    weights: Any = None,
    tol: float = 1e-6,
    x0: Any = None,
    max_rank: Any = None,
    max_iter: int = 100,
    max_time: float | None = None,
    random_state: Seed = None,
) -> TensorTrain:
    """The X with A X = 0 and ``X.sum(weights=weights)`` = 1.

    It is the limit of X' + A X = 0 for a Markov generator, a Fokker–Planck or a Lindblad operator,
    of either sign. A second, coarser search from another start tests whether it is unique.

    Parameters
    ----------
    operator : TTOperator
        A.
    weights : sequence of array_like, optional
        One vector per mode; ones by default. For a density, the weights of a quadrature. For a
        density matrix, the vectors that give its trace.
    tol : float, default=1e-6
        The bound on the estimated relative error of X, and on the true residual
        ‖A X‖ / (‖A‖ ‖X‖). Here ‖A‖ is the root mean square of the singular values.
    x0 : TensorTrain, TuckerTensor or array_like, optional
        A start. By default the product of the weights. If it has one value of a charge that A
        conserves, such as a number of molecules, the result has that value too.
    max_rank : int or sequence of int, optional
        A limit on the ranks.
    max_iter : int, default=100
        The most iterations of a search, of two passes over the cores each.
    max_time : float, optional
        The seconds after which to stop.
    random_state : int or numpy.random.Generator, optional
        The source of the second start, and of the samples that find new directions. None stands
        for the seed 0.

    Returns
    -------
    TensorTrain
        X. If there is no steady state, the mode that decays most slowly.

    Warns
    -----
    sklearn.exceptions.ConvergenceWarning
        If X misses `tol`, if there is no steady state with such a sum, or if there are several.

    Notes
    -----
    Ctrl-C, or any other exception, carries the last iterate in its attribute ``partial_result``.
    Pass that as `x0` to go on.

    Examples
    --------
    The first protein is made at the rate 0.7 and decays at the rate 0.07:

    >>> import numpy as np
    >>> from tensorfit import problems, steady_state
    >>> p = steady_state(problems.signalling_cascade(d=2, n=40))
    >>> round(p.sum(weights=[np.arange(40), np.ones(40)]), 3)
    10.0
    """
    stored: list[tuple[TensorTrain, str]] = []
    with (
        keeping_result(lambda: stored[-1][0]),
        Guard(checked_budget(max_iter, max_time)) as guard,
        single_blas_thread(),
    ):
        rng = _checks.generator(0 if random_state is None else random_state)
        run = _checked_run(operator, weights, tol, x0, max_rank, rng, guard.budget)
        state, complaint = guard.conduct(run, stored.append)
    if complaint:
        _checks.warn(f"steady_state {complaint}", ConvergenceWarning)
    return state


def _checked_run(
    operator: Any, weights: Any, tol: Any, x0: Any, max_rank: Any, rng: Any, budget: Budget
) -> SteadyRun:
    tol = _checks.nonnegative(tol, "tol")
    start = None if x0 is None else as_tensor(x0, "x0", check_operator(operator).mode_sizes).to_tt()
    shape = check_operator(operator)._known_sizes() if start is None else start.shape
    operator = operator._sized(shape)
    vectors = [np.ones(n) for n in shape] if weights is None else checked_weights(weights, shape)
    starts = [TensorTrain.rank_one([vector.conj() for vector in vectors]), _point(vectors, rng)]
    if start is not None:
        if start.log_norm() == -math.inf:
            raise ValueError("x0 is zero, which is no start. Leave it out.")
        starts.insert(0, start)
    in_complex = any(map(is_complex, [operator, *starts]))
    limits = rank_limits(TRAIN, shape, None, max_rank, max(operator.ranks) + 1, in_complex).ranks
    scaled = scaled_operator(operator)
    if not scaled.size:
        raise ValueError("operator is zero, so every tensor is a steady state.")
    problem = NullProblem(
        scaled, vectors, complex if in_complex else float, limits, rng, budget, start
    )
    if problem.sector is not None:
        del starts[1:]
        with suppress(TooManyLabelsError):
            starts.append(_point_in(problem.sector, rng))
    return SteadyRun(problem, [x.round(max_rank=limits or None) for x in starts], tol)


def _point_in(sector: Sector, rng: np.random.Generator) -> TensorTrain:
    """A random point mass in a sector."""
    return TensorTrain._from_slices([np.abs(c) for c in sector.random_block(1, 0, float, rng)])


def _point(weights: Sequence[Array], rng: np.random.Generator) -> TensorTrain:
    """A random point mass. It lies in one closed class of a Markov chain, and an even start in all.

    Entries without weight, such as coherences, are random.
    """
    vectors = []
    for vector in weights:
        chosen = rng.choice(len(vector), p=(np.abs(vector) / norm(vector)) ** 2)
        entries = (vector == 0) * rng.uniform(0, 0.5, len(vector))
        entries[chosen] = 1
        vectors.append(entries)
    return TensorTrain.rank_one(vectors)
